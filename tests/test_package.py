import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.api as sm

import pymc_mdp as mdp

PACKAGE = Path(mdp.__file__).parent
LAYERS = ["support", "datasets", "core", "inputs", "results", "analysis", "models", "plots"]
LIBRARY_HOMES = {
    "matplotlib": {"plots"},
    "pymc": {"models"},
    "pytensor": {"models"},
    "arviz": {"results"},
    "dask": {"inputs"},
}


def imports(layer):
    """The layers and the libraries that a layer's modules import."""
    layers, libraries = set(), set()
    for path in (PACKAGE / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                libraries |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                (layers if node.level else libraries).add(node.module.partition(".")[0])
    return layers, libraries - sys.stdlib_module_names


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    layers, libraries = imports(layer)
    assert layers <= set(LAYERS[: LAYERS.index(layer)]) - {"models"}
    assert all(layer in LIBRARY_HOMES.get(library, {layer}) for library in libraries)


def test_core_needs_only_numpy_and_scipy():
    assert imports("core")[1] == {"numpy", "scipy"}


def test_fit_loads_neither_pymc_nor_dask():
    code = (
        "import sys, pymc_mdp as mdp\n"
        "assert 'matplotlib' not in sys.modules\n"
        "mdp.summary(mdp.fit(mdp.datasets.load('engel'), 'foodexp'))\n"
        "print([name for name in ('pymc', 'pytensor', 'distributed') if name in sys.modules])"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert output.stdout.strip() == "[]"


@pytest.mark.parametrize("module", [mdp, mdp.models, mdp.datasets])
def test_every_public_name_has_an_example(module):
    for name in module.__all__:
        member = getattr(module, name)
        assert inspect.ismodule(member) or ">>>" in member.__doc__, name


@pytest.mark.parametrize("name", ["engel", "grunfeld", "randhie"])
def test_datasets_equal_their_source_and_carry_credit(name):
    ours, theirs = mdp.datasets.load(name), getattr(sm.datasets, name).load_pandas().data
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, rtol=1e-15, atol=0)
    assert "Public domain" in ours.attrs["source"]


def test_unknown_dataset():
    with pytest.raises(ValueError, match="'engel', 'grunfeld', 'randhie'"):
        mdp.datasets.load("iris")
