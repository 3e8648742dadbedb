"""A damaged or crafted result ends in an answer or a ValueError, in every function that reads one.

`python -m tests.results.test_validation SECONDS [SEED]` tries random damage at length.
"""

import json
import random
import resource
import sys
import time
import traceback
import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import pymc_mdp as mdp
from pymc_mdp.results.container import groups_of, make_container
from tests.helpers import DATA, load, quiet, quiet_fit, reloaded
from tests.results.released import NEW

pytestmark = pytest.mark.slow

FILES = [
    f"{path.parent.name}/{path.name}"
    for path in sorted(DATA.glob("format_?/*_arviz1.nc"))
    if "robustified" not in path.name
]
FEW_FILES = [
    f"format_{case}_arviz1.nc" for case in ("1/dask", "2/formula", "3/series", "3/survey", "3/lags")
]
ATTRIBUTES = [-1, 0, 1, 7, 10**9, 2**62, 0.5, 1e300, np.nan, np.inf, "", "text", np.arange(3)]
TABLES = {
    "summary": mdp.summary,
    "contrast": lambda idata: mdp.contrast(idata, "2 * a"),
    "predict": lambda idata: mdp.summary(mdp.predict(idata, NEW)),
    "effects": lambda idata: mdp.effects(idata, "a"),
    "joint_test": lambda idata: mdp.joint_test(idata, "a"),
    "table": lambda idata: mdp.table({"fit": idata}),
    "diagnose": lambda idata: str(mdp.diagnose(idata)),
    "add_predictive": mdp.add_predictive,
    "compare": lambda idata: mdp.compare(idata, {"itself": idata}),
    "align": lambda idata: mdp.align({"fit": idata, "itself": idata}),
    "robustness": lambda idata: mdp.robustness(idata, "a"),
    "hidden_bias": lambda idata: mdp.hidden_bias(idata, "a", gamma=1, imbalance=0.5),
}
SLOWER = {
    "report": lambda idata: str(mdp.report(idata)),
    "vibration": lambda idata: mdp.vibration(idata, "a"),
    "plot_fit": lambda idata: mdp.plot_fit(idata, "a"),
    "plot_alpha": lambda idata: mdp.plot_alpha(idata),
    "plot_forest": lambda idata: mdp.plot_forest(idata),
    "plot_diagnostics": lambda idata: mdp.plot_diagnostics(idata),
}


@cache
def saved(file, is_prediction=False):
    idata = load(DATA / file)
    with quiet():
        return groups_of(mdp.predict(idata, NEW) if is_prediction else idata)


def copied(file, is_prediction=False):
    return {name: group.copy() for name, group in saved(file, is_prediction).items()}


def with_one(values, value, rng):
    changed = values.astype(np.result_type(values.dtype, np.asarray(value).dtype))
    changed.flat[rng.randrange(values.size)] = value
    return changed


ARRAYS = {
    "shortened": lambda values, _: values[1:],
    "narrowed": lambda values, _: values[..., 1:],
    "emptied": lambda values, _: values[:0],
    "doubled": lambda values, _: np.concatenate([values, values]),
    "a scalar": lambda values, _: values.flat[0],
    "another axis": lambda values, _: values[..., None],
    "text": lambda values, _: values.astype(str),
    "floats": lambda values, _: values.astype(float),
    "integers": lambda values, _: values.astype(np.int64),
    "booleans": lambda values, _: values.astype(bool),
    "zeros": lambda values, _: np.zeros_like(values),
    "negated": lambda values, _: -values,
    "reversed": lambda values, _: values[::-1],
    "one negative": lambda values, rng: with_one(values, -3, rng),
    "one large": lambda values, rng: with_one(values, rng.choice([50, 10**9, 2**62]), rng),
    "one not finite": lambda values, rng: with_one(values, rng.choice([np.nan, np.inf]), rng),
}


def replaced(group, key, values):
    dims, values = group[key].dims, np.asarray(values)
    if values.shape != group[key].shape:
        dims = [f"{key}_other{axis}" for axis in range(values.ndim)]
    return group.drop_vars(key).assign({key: (dims, values)})


def damage(groups, files, rng):
    """Change one thing, and say what."""
    name = rng.choice([*groups, *{"fit_state"} & {*groups}, "fit"])
    group, kind = groups[name], rng.random()
    if kind < 0.02:
        del groups[name]
        return f"{name} lost"
    if kind < 0.07:
        dim, chosen = rng.choice(list(group.dims)), rng.choice([0, [0], [], [0, 0]])
        groups[name] = group.isel({dim: chosen})
        return f"{name}.isel({dim}={chosen})"
    if kind < 0.12 and "encoder" in group.attrs:
        encoder = json.loads(group.attrs["encoder"])
        other = json.loads(saved(rng.choice(files))["fit_state"].attrs["encoder"])
        key = rng.choice([None, *sorted(other)])
        group.attrs["encoder"] = json.dumps(encoder | {key: other[key]} if key else other)
        return f"another encoder's {key}"
    if kind < 0.35 and group.attrs:
        key, value = rng.choice(list(group.attrs)), rng.choice([None, None, *ATTRIBUTES])
        group.attrs[key] = value
        if value is None:
            del group.attrs[key]
        return f"{name}.attrs[{key}] = {value}"
    key, change = rng.choice(list(group.variables)), rng.choice([None, None, *ARRAYS])
    if change is None:
        groups[name] = group.drop_vars(key)
    else:
        groups[name] = replaced(group, key, ARRAYS[change](group[key].values, rng))
    return f"{name}.{key} {change or 'lost'}"


def faults(seed, files, readers):
    """Each reader that ends in anything but an answer or a ValueError."""
    rng = random.Random(seed)
    file, is_prediction = rng.choice(files), rng.random() < 0.1
    groups = copied(file, is_prediction)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            what = damage(groups, files, rng)
        except (ValueError, TypeError, IndexError):  # no array could be changed in that way
            return
        for name, reader in readers.items():
            try:
                reader(make_container(groups))
            except ValueError:
                pass  # a refusal; running out of memory is none
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                last = [own for own in frames if "pymc_mdp" in own.filename][-1]
                place = f"{last.filename.split('pymc_mdp/')[-1]}:{last.lineno}"
                yield f"{seed} {file}, {what}: {name} at {place}, {error!r:.80}"
            plt.close("all")


def test_random_damage_ends_in_an_answer_or_a_refusal():
    readers = list(TABLES.items())
    found = [
        fault
        for seed in range(60)
        for fault in faults(seed, FEW_FILES, dict([readers[seed % len(readers)]]))
    ]
    assert not found


@pytest.mark.parametrize(
    ("group", "key", "value"),
    [
        ("fit", "n", 0),
        ("fit", "format_version", "3"),
        ("fit", "lags", -1),
        ("fit", "method", "other"),
        ("fit_state", "seed", 0.5),
        ("fit_state", "draws", np.arange(3)),
    ],
)
def test_an_impossible_attribute_is_named(group, key, value):
    groups = copied("format_3/lags_arviz1.nc")
    groups[group].attrs[key] = value
    with pytest.raises(ValueError, match=f"damaged: its '{key}'"):
        mdp.summary(make_container(groups))


@pytest.mark.parametrize("code", [-1, 10**9])
@pytest.mark.parametrize(
    ("case", "key"),
    [("survey", "strata"), ("survey", "cluster"), ("series", "periods"), ("series", "levels")],
)
def test_codes_out_of_range_are_refused(case, key, code):
    groups = copied(f"format_3/{case}_arviz1.nc")
    data = groups["constant_data"]
    groups["constant_data"] = replaced(
        data, key, with_one(data[key].values, code, random.Random(0))
    )
    with pytest.raises(ValueError, match=f"damaged: its '{key}'"):
        mdp.diagnose(make_container(groups))


@pytest.mark.parametrize("claim", ["attribute", "labels"])
def test_draws_that_are_only_claimed_are_not_made(claim):
    groups = copied("format_2/formula_arviz1.nc")
    if claim == "attribute":
        groups["fit_state"].attrs["draws"] = 10**7
    else:
        groups["posterior"] = groups["posterior"].assign_coords(draw=np.arange(10) * 10**6)
    with pytest.raises(ValueError, match="holds 20 of"):
        mdp.predict(make_container(groups), NEW)


def test_an_encoder_with_other_effects_is_refused():
    groups = copied("format_3/series_arviz1.nc")
    attrs = groups["fit_state"].attrs
    attrs["encoder"] = json.dumps(json.loads(attrs["encoder"]) | {"effects": [["g"], ["firm"]]})
    with pytest.raises(ValueError, match="damaged: its 'effect1_table'"):
        mdp.predict(make_container(groups), NEW)


def test_lost_flags_of_the_draws_are_named():
    groups = copied("format_2/resampled_arviz1.nc")
    groups["sample_stats"] = groups["sample_stats"].rename(rank_deficient="other")
    with pytest.raises(ValueError, match="damaged: its 'rank_deficient'"):
        mdp.diagnose(make_container(groups))


def test_transposed_draws_of_a_prediction_give_the_same_table():
    groups = copied("format_2/resampled_arviz1.nc", is_prediction=True)
    whole = mdp.summary(make_container(groups))
    groups["predictions"] = groups["predictions"].transpose("obs", ...)
    xr.testing.assert_allclose(mdp.summary(make_container(groups)).to_xarray(), whole.to_xarray())


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
    first = trial = int(sys.argv[2]) if sys.argv[2:] else 0
    while (start := time.process_time()) < float(sys.argv[1]):
        slower = dict([random.Random(trial).choice(list(SLOWER.items()))] * (trial % 3 == 0))
        for fault in faults(trial, FILES, TABLES | slower):
            print(fault, flush=True)
        if (seconds := time.process_time() - start) > 5:
            print(f"{trial} took {seconds:.0f} s")
        trial += 1
    print(f"{trial - first} damaged results")


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int32", "int64", "float32"])
@pytest.mark.parametrize("is_copied", [True, False])
def test_rows_of_any_numeric_type_are_sound(dtype, is_copied, monkeypatch, tmp_path):
    if not is_copied:
        monkeypatch.setattr("pymc_mdp.results.fitted._LARGEST_COPIED_BYTES", 0)
    X, y, offset = np.split(np.random.default_rng(0).integers(2, size=(90, 4)), [2, 3], axis=1)

    def table(kind):
        vectors = {"offset": offset, "weights": 1 + 0 * y, "counts": 1 + 0 * y}
        vectors = {role: own[:, 0].astype(kind) for role, own in vectors.items()}
        idata = quiet_fit(X.astype(kind), y[:, 0].astype(kind), draws=1, **vectors)
        return mdp.summary(reloaded(idata, tmp_path))

    np.testing.assert_allclose(table(dtype), table(float), 1e-5)
