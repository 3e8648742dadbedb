"""A heteroscedasticity-robust Bayesian posterior for linear regression, without MCMC.

The names in `__all__`, and those of `models` and `datasets`, are public. All else is private.
"""

from . import datasets
from .analysis.predict import predict
from .analysis.summary import contrast, summary
from .core.priors import CauchyPrior, UniformPrior
from .fit import fit
from .inputs.baselines import ImaginaryData, NormalBaseline, RidgeBaseline
from .support.messages import MDPWarning
