"""Results of `robustify`, `sample` and `bootstrap` that use every part of their file formats.

`python -m tests.results.released_robustified` saves them for a new format version, once on each
ArviZ generation. The files of a released version are never rewritten.
"""

import numpy as np

import pymc_mdp as mdp
from pymc_mdp.results.migrate import FORMAT_VERSION
from tests.exact_draws import SAMPLE, edited, linear, quiet_robustify
from tests.helpers import DATA, OLD_ARVIZ, frame, quiet


def example():
    schools = [f"<b>${k}$</b>" for k in np.arange(40) % 8]
    effects = (*SAMPLE, "school"), np.random.default_rng(0).normal(size=(2, 100, 8))
    idata = edited(
        linear(n=40, draws=100),
        posterior=lambda x: x.assign(
            u=effects, u_sd=x["sigma"] / 2, count=(9 * x["sigma"]).astype(int)
        ),
    )
    return quiet_robustify(idata, [schools, np.arange(40) // 4])


def figures(robust):
    """The text of every table that is read from a result."""
    report = mdp.diagnose(robust)
    tables = [mdp.summary(robust), report.coefficients, report.rows, report.influence]
    return "\n".join(table.to_csv(float_format="%.6g", lineterminator="\n") for table in tables)


def other_ways_in():
    import pymc as pm

    rows, group = frame(60), np.arange(60) % 12
    small = {"draws": 50, "chains": 2, "random_seed": 1, "progressbar": False}
    with quiet(), pm.Model():
        effects = pm.Normal("u", pm.Normal("level", 0, 5), pm.HalfNormal("u_sd"), shape=12)
        pm.Normal("y", effects[group], pm.HalfNormal("sigma", 2), observed=rows["y"] + group / 4)
        return {
            "sample": mdp.sample(**small),
            "bootstrap": mdp.bootstrap(rows["y"], by=rows["g"], cluster=group, **small),
        }


def table_and_findings(result):
    table = mdp.summary(result).to_csv(float_format="%.6g", lineterminator="\n")
    return table + "\n".join(mdp.diagnose(result).findings["topic"])


if __name__ == "__main__":
    folder, writer = DATA / f"format_{FORMAT_VERSION}", "arviz0" if OLD_ARVIZ else "arviz1"
    folder.mkdir(exist_ok=True)
    with (folder / f"robustified_{writer}.txt").open("x") as file:
        file.write(figures(example()))
    example().to_netcdf(str(folder / f"robustified_{writer}.nc"))
    (folder / "ways_in").mkdir(exist_ok=True)
    for name, result in other_ways_in().items():
        path = folder / "ways_in" / f"{name}_{writer}.nc"
        with path.with_suffix(".txt").open("x") as file:
            file.write(table_and_findings(result))
        result.to_netcdf(str(path))
