"""Robust Bayesian intervals for regressions, PyMC and Bambi models, and any statistic.

The names in `__all__`, and those of `models` and `datasets`, are public. All else is private.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from . import datasets
from .answers.effects.effects import effects
from .answers.joint_test import joint_test
from .answers.predict import predict
from .answers.summary import contrast, summary
from .bootstrap import bootstrap
from .comparison.compare import align, compare
from .core.prior.priors import CauchyPrior, UniformPrior
from .diagnostics.diagnose import diagnose
from .diagnostics.predictive import add_predictive
from .fit import fit
from .inputs.baselines import ImaginaryData, NormalBaseline, RidgeBaseline
from .reporting.report import report
from .reporting.table import table
from .robustify import robustify
from .sample import sample
from .sensitivity.confounding import hidden_bias, robustness
from .sensitivity.fragility import fragility
from .sensitivity.vibration import vibration
from .support.messages import MDPWarning

if TYPE_CHECKING:
    from . import models
    from .plots import (
        plot_alpha,
        plot_diagnostics,
        plot_fit,
        plot_forest,
        plot_fragility,
        plot_hidden_bias,
        plot_vibration,
    )

__version__ = version("pymc-mdp")

__all__ = [
    "CauchyPrior",
    "ImaginaryData",
    "MDPWarning",
    "NormalBaseline",
    "RidgeBaseline",
    "UniformPrior",
    "add_predictive",
    "align",
    "bootstrap",
    "compare",
    "contrast",
    "datasets",
    "diagnose",
    "effects",
    "fit",
    "fragility",
    "hidden_bias",
    "joint_test",
    "models",
    "plot_alpha",
    "plot_diagnostics",
    "plot_fit",
    "plot_forest",
    "plot_fragility",
    "plot_hidden_bias",
    "plot_vibration",
    "predict",
    "report",
    "robustify",
    "robustness",
    "sample",
    "summary",
    "table",
    "vibration",
]


def __getattr__(name: str) -> Any:
    """Load PyMC and matplotlib only when they are first needed."""
    if name == "models":
        return import_module(".models", __name__)
    if name in __all__:
        return getattr(import_module(".plots", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
