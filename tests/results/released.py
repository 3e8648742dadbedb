"""Results that between them use every part of the file format.

`python -m tests.results.released` saves them for a new format version, once on each ArviZ
generation. The files of a released version are never rewritten.
"""

import json

import dask.dataframe as dd
import numpy as np
from scipy import stats

import pymc_mdp as mdp
from pymc_mdp.results.migrate import FORMAT_VERSION
from tests.helpers import DATA, OLD_ARVIZ, frame, quiet, quiet_fit

ROWS = frame(40).assign(w=np.linspace(1, 2, 40), n=[1, 2] * 20, firm=np.arange(40) % 8)
ROWS["pair"] = np.arange(40) % 10
EVENTS = ROWS.assign(
    k=np.arange(40) % 5 * (ROWS["g"] != "w"), answer=["no", "yes", "yes", "no"] * 10
)
NEW = ROWS.head(3).assign(**{f"z{k}": np.cos(k * np.arange(3)) for k in range(1, 9)})
WIDE = frame(8).assign(**{f"z{k}": np.sin(k * np.arange(8)) for k in range(1, 9)})
SMALL = {"draws": 10, "chains": 2}

CASES = {
    "formula": lambda: quiet_fit(
        "y ~ a + bs(b, df=4) + C(g)", data=ROWS, weights="w", cluster="firm",
        correction="small_sample", alpha=stats.gamma(2), **SMALL,
    ),
    "resampled": lambda: quiet_fit(
        ROWS[["a", "b", "y", "n"]], "y", counts="n", method="polya", alpha=2,
        baseline=mdp.NormalBaseline([0, 0, 0], np.eye(3)), **SMALL,
    ),
    "wide": lambda: quiet_fit(WIDE, "y", **SMALL),
    "dask": lambda: quiet_fit(
        "y ~ a + g + I(b > 1.9)", data=dd.from_pandas(ROWS, npartitions=2),
        correction="small_sample", baseline=mdp.ImaginaryData(frame(9), "y"), alpha=0.01, **SMALL,
    ),
}  # fmt: skip
SINCE_FORMAT_2 = {
    "logistic": lambda: quiet_fit(
        "answer ~ a + I(b.fillna(0) > 1) + offset(b / 4)", EVENTS, family="bernoulli", weights="w",
        cluster="firm", correction="small_sample", **SMALL,
    ),
    "separated": lambda: quiet_fit(
        "k ~ a + g", EVENTS, family="poisson", offset="b", method="dirichlet",
        baseline=mdp.ImaginaryData(EVENTS[:12], np.ones(12)), **SMALL,
    ),
    "dask_counts": lambda: quiet_fit(
        "k ~ a + offset(b)", dd.from_pandas(EVENTS, npartitions=2), family="poisson", **SMALL
    ),
    "loo": lambda: quiet_fit("y ~ a + g + offset(b)", ROWS, alpha="loo", **SMALL),
    "panel": lambda: quiet_fit(
        "y ~ a + b + n | firm + g", ROWS, weights="w", cluster=["firm", "g"],
        correction="small_sample", **SMALL,
    ),
    "dask_panel": lambda: quiet_fit(
        "k ~ a + b | firm", dd.from_pandas(EVENTS, npartitions=2), family="poisson",
        cluster="firm", **SMALL,
    ),
}  # fmt: skip
SINCE_FORMAT_3 = {
    "series": lambda: quiet_fit("y ~ a + b | g", ROWS, time=np.arange(40), alpha=1, **SMALL),
    "panel_in_time": lambda: quiet_fit(
        "y ~ a + b + I(2 * firm) | firm", ROWS, time=np.arange(40) // 8, cluster="firm", alpha=1,
        **SMALL,
    ),
    "lags": lambda: quiet_fit(
        "k ~ a + g", EVENTS, family="poisson", exposure="w", time="w", lags=2, **SMALL
    ),
    "survey": lambda: quiet_fit(
        "k ~ a + b + I(a + b)", EVENTS.assign(tries=6), family="binomial", trials="tries",
        strata="n", cluster="firm", weights="w", **SMALL,
    ),
}  # fmt: skip
SINCE_FORMAT_4 = {
    "default": lambda: quiet_fit("y ~ a + b + I(b > 2.9)", ROWS, **SMALL),
    "assumed_clusters": lambda: quiet_fit("y ~ a + b | pair", ROWS, **SMALL),
    "overdispersed": lambda: quiet_fit(
        "I(9 * k) ~ a", EVENTS.assign(tries=36), family="binomial", trials="tries", **SMALL
    ),
    "dask_clusters": lambda: quiet_fit(
        "y ~ a + b", dd.from_pandas(ROWS, npartitions=2), weights="w", cluster="firm", **SMALL
    ),
}  # fmt: skip
CASES_BY_FORMAT = {1: CASES, 2: CASES | SINCE_FORMAT_2, 3: SINCE_FORMAT_3}
CASES_BY_FORMAT[3] |= {case: CASES_BY_FORMAT[2][case] for case in ("wide", "separated", "dask")}
CASES_BY_FORMAT[4] = SINCE_FORMAT_4 | {
    case: CASES_BY_FORMAT[3][case] for case in ("panel_in_time", "survey", "wide")
}


def figures(idata):
    """Numbers from every function that reads a result."""
    with quiet():
        predicted = mdp.predict(idata, NEW)
        other = "b" if "absorbed" in idata["fit"].attrs else "Intercept"
        tables = [mdp.summary(idata), mdp.contrast(idata, f"a - {other}"), mdp.summary(predicted)]
        tables.append(mdp.compare(idata, {"itself": idata})[["shift", "overlap"]])
        if "constant_data" in idata:
            tables.append(mdp.diagnose(idata).coefficients[["sd", "dof", "prior_shift"]])
        if "constant_data" in idata and idata["fit"].attrs.get("family", "gaussian") == "gaussian":
            tables.append(mdp.vibration(idata, "a").select_dtypes(float).iloc[::500])
            tables.append(mdp.hidden_bias(idata, "a", gamma=1, imbalance=0.5))
            if idata["fit"].attrs["n"] > 8:
                tables.append(mdp.robustness(idata, "a").robustness_value)
    return np.concatenate([np.ravel(table) for table in tables]).tolist()


if __name__ == "__main__":
    folder, writer = DATA / f"format_{FORMAT_VERSION}", "arviz0" if OLD_ARVIZ else "arviz1"
    folder.mkdir(exist_ok=True)
    results = {case: make() for case, make in CASES_BY_FORMAT[FORMAT_VERSION].items()}
    with (folder / f"figures_{writer}.json").open("x") as file:
        json.dump({case: figures(idata) for case, idata in results.items()}, file)
    for case, idata in results.items():
        idata.to_netcdf(str(folder / f"{case}_{writer}.nc"))
