"""What the answers and the small-sample interval cost, in fits of the same model."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import pymc_mdp as mdp

from .measure import in_new_process, in_turns
from .report import duration, markdown

FIVE, TWENTY = (" + ".join(f"x{k}" for k in range(size)) for size in (5, 20))
FAMILIES = {"y": "gaussian", "yes": "bernoulli", "count": "poisson"}


class Model(NamedTuple):
    formula: str
    cluster: str | None = None
    by: Any = None
    levels: int = 50


ANSWERED = {
    "logistic, a 50-level factor": Model(f"yes ~ {FIVE} + g"),
    "Poisson, an interaction, by group, clusters of 100": Model(
        f"count ~ {FIVE} + h * x0", "hundreds", "h"
    ),
    "linear, 20 covariates": Model(f"y ~ {TWENTY}"),
    "linear, interactions": Model("y ~ x0 * x1 + h * x2 + x3"),
    "linear, a square": Model("y ~ x0 + I(x0**2) + x1"),
    "linear, a spline and a polynomial": Model("y ~ bs(x0, df=5) + poly(x1, 3) + x2 + x3"),
}
SMALL_ROWS, MANY_LEVELS = 6000, Model(f"yes ~ {FIVE} + g", levels=100)
CORRECTED = {
    "logistic, clusters of 100": Model(f"yes ~ {FIVE}", "hundreds"),
    "logistic, 20 clusters": Model(f"yes ~ {FIVE}", "few"),
    "Poisson, clusters of 10": Model(f"count ~ {FIVE}", "worker"),
    "linear, clusters of 100": Model(f"y ~ {FIVE}", "hundreds"),
    "linear, workers and years absorbed": Model(f"y ~ {FIVE} | worker + year", "worker"),
}


def data(rows: int, levels: int) -> pd.DataFrame:
    rng, row = np.random.default_rng(0), np.arange(rows)
    frame = pd.DataFrame(rng.normal(size=(20, rows)).T).add_prefix("x")
    g = rng.integers(levels, size=rows)
    eta = 0.5 * frame["x0"] - 0.3 * frame["x1"] + rng.normal(0, 0.3, levels)[g]
    return frame.assign(
        y=eta + rng.normal(size=rows),
        yes=rng.binomial(1, special.expit(eta)),
        count=rng.poisson(np.exp(eta)),
        g=pd.Categorical(g),
        h=pd.Categorical(rng.integers(5, size=rows)),
        hundreds=rng.integers(rows // 100, size=rows),
        few=rng.integers(20, size=rows),
        worker=row // 10,
        year=row % 10,
    )


def _fit(model: Model, frame: pd.DataFrame) -> partial[Any]:
    family = FAMILIES[model.formula.split()[0]]
    return partial(mdp.fit, model.formula, frame, family=family, cluster=model.cluster)


def _answers(model: Model, frame: pd.DataFrame, rounds: int) -> dict[str, float]:
    fit = _fit(model, frame)
    idata = fit()
    calls = {name: partial(getattr(mdp, name), idata) for name in ("diagnose", "joint_test")}
    effects = partial(mdp.effects, idata, by=model.by)
    return in_turns({"fit": fit, "effects": effects} | calls, rounds)


def _corrected(model: Model, frame: pd.DataFrame, rounds: int) -> dict[str, float]:
    fit = _fit(model, frame)
    fit()
    return in_turns(
        {str(name): partial(fit, correction=name) for name in (None, "small_sample")}, rounds
    )


def timed(rows: int, rounds: int) -> list[dict[tuple[str, int], dict[str, float]]]:
    """The first model of each table is also timed on a tenth of the rows."""
    small, large = data(rows // 10, 50), data(rows, 50)
    tables = []
    for measure, models in ((_answers, ANSWERED), (_corrected, CORRECTED)):
        name, first = next(iter(models.items()))
        tables.append({(name, len(small)): measure(first, small, rounds)})
        tables[-1] |= {(name, rows): measure(own, large, rounds) for name, own in models.items()}
    wide = data(SMALL_ROWS, MANY_LEVELS.levels)
    tables[0]["logistic, a 100-level factor", SMALL_ROWS] = _answers(MANY_LEVELS, wide, rounds)
    return tables


def table(rows: int, rounds: int) -> str:
    headers = {
        "Answers, in fits": ["`effects`", "`diagnose`", "`joint_test`"],
        "The small-sample interval, in fits with `correction=None`": ['`"small_sample"`'],
    }
    parts = []
    for (title, header), own in zip(
        headers.items(), in_new_process(timed, rows, rounds), strict=True
    ):
        lines = []
        for (name, size), seconds in own.items():
            fit, *others = seconds.values()
            lines.append([name, f"{size:,}", duration(fit), *(f"{t / fit:.1f}" for t in others)])
        parts.append(markdown(title, ["model", "rows", "fit", *header], lines))
    return "\n".join(parts)


if __name__ == "__main__":
    print(table(10**6, 1))
