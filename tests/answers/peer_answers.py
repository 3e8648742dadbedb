"""Freeze the answers of the marginaleffects package, which the tests do not install.

Run `python -m tests.answers.peer_answers`, with polars below 2, which that package needs.
"""

import json
from importlib.metadata import version

import numpy as np  # noqa: F401 (a formula calls it)
import statsmodels.api as sm
import statsmodels.formula.api as smf

from tests.families.data import PEERS, PEOPLE
from tests.helpers import DATA

ANSWERS = DATA / "marginaleffects_answers.json"
ROWS = PEOPLE.assign(g=PEOPLE["years"].map({1: "a", 2: "b", 3: "c"}).astype("category"))
ROWS = ROWS.astype({"idp": float})
# The peer steps beyond the data, and would find new knots in the rows that it has moved.
SPLINE = "bs(disea, knots=[11], lower_bound=-1, upper_bound=60)"
# The family, the formula, and the options of effects.
CASES = {
    "interactions": ("gaussian", "mdvis ~ disea * g + lncoins * idp + I(disea**2)", {}),
    "spline": ("bernoulli", f"visited ~ {SPLINE} + idp * g", {}),
    "logarithm": ("poisson", "mdvis ~ np.log(disea + 1) * idp + g", {}),
    "by": ("bernoulli", "visited ~ disea * g + idp", {"by": "g"}),
}


def answer(family, formula, options):
    import marginaleffects
    from marginaleffects.sanitize import sanitize_model

    link = PEERS.get(family, sm.families.Gaussian())
    fitted = smf.glm(formula, ROWS, family=link).fit(cov_type="HC0", tol=1e-13)
    fitted = sanitize_model(fitted)
    fitted.set_variable_type("disea", "numeric")  # the peer misses it inside bs()
    # Its default step in the coefficients leaves rounding errors of 0.2% in a slope's se.
    slopes = marginaleffects.avg_slopes(fitted, eps_vcov=1e-6, eps=1e-3, **options)
    return [
        {
            "effect": row["term"] + ("" if row["contrast"] == "dY/dX" else f"[{row['contrast']}]"),
            "group": row.get(options.get("by")),
            "estimate": row["estimate"],
            "se": row["std_error"],
        }
        for row in slopes.iter_rows(named=True)
    ]


if __name__ == "__main__":
    versions = {name: version(name) for name in ("marginaleffects", "statsmodels", "numpy")}
    answers = {name: answer(*case) for name, case in CASES.items()}
    ANSWERS.write_text(json.dumps({"versions": versions} | answers) + "\n")
