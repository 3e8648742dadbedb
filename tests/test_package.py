import ast
import graphlib
import inspect
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.api as sm

import pymc_mdp as mdp

PACKAGE = Path(mdp.__file__).parent
# Each package's parts, lowest first. A part may import only those before it.
ORDER = {
    "": "support datasets core inputs results sampled answers diagnostics reporting comparison "
    "sensitivity curves models plots fit robustify sample bootstrap",
    "core": "linalg codes data prior solve corrections closed_form "
    "random_weights units influence cr2 robust_errors "
    "meat sandwich checks refits "
    "jackknife estimator draws",
}
LIBRARY_HOMES = {
    "matplotlib": ("plots",),
    "pymc": ("models", "sampled"),
    "pytensor": ("models", "sampled"),
    "arviz": ("results.container",),
    "dask": ("inputs.dask",),
    "formulaic": ("inputs.formula.library",),
}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
}


def imports(module):
    """The package's own modules, and the libraries, that a module imports."""
    own, libraries = set(), set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            libraries |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            libraries.add(node.module.partition(".")[0])
        elif isinstance(node, ast.ImportFrom):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            own |= {".".join([*module.split(".")[: -node.level], name]) for name in names}
    return own, libraries - sys.stdlib_module_names


def points_down(module, target):
    for package, order in ORDER.items():
        prefix = f"{package}." if package else ""
        if module.startswith(prefix) and target.startswith(prefix):
            parts = [name.removeprefix(prefix).partition(".")[0] for name in (module, target)]
            if parts[0] != parts[1]:
                return order.split().index(parts[1]) < order.split().index(parts[0])
    return True


def test_imports_point_down_at_every_depth():
    graph = {module: imports(module)[0] for module in MODULES}
    edges = [(module, target) for module, targets in graph.items() for target in targets]
    assert [edge for edge in edges if not points_down(*edge)] == []
    assert not points_down("core.data.rows", "core.solve.scores")
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle


def test_each_library_stays_in_its_home():
    for module in MODULES:
        libraries = imports(module)[1]
        assert "pymc_mdp" not in libraries, module  # it would slip past the order above
        assert all(module.startswith(LIBRARY_HOMES.get(name, "")) for name in libraries), module
        assert not module.startswith("core") or libraries <= {"numpy", "scipy"}, module


@pytest.mark.parametrize(
    ("pattern", "home"),
    [
        (r"(from|import) pytensor\.(?!tensor as pt)", "sampled.graph_function"),
        (
            r"\.backend\b|\b_clean_results|\.response_component|\.design\.(common|group)",
            "sampled.bambi_model",
        ),
    ],
    ids=["PyTensor", "Bambi"],
)
def test_the_insides_of_a_library_are_known_to_one_module(pattern, home):
    texts = {module: path.read_text(encoding="utf-8") for module, path in MODULES.items()}
    assert [module for module, text in texts.items() if re.search(pattern, text)] == [home]


def test_modules_have_unique_names_in_two_levels_of_folders():
    names = Counter(path.stem for path in MODULES.values() if path.stem != "__init__")
    assert [name for name, count in names.items() if count > 1] == []
    assert max(module.count(".") for module in MODULES) == 2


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


def test_the_api_page_lists_every_public_name_beside_its_source():
    lines = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8").splitlines()
    for prefix, module in {"": mdp, "models.": mdp.models, "datasets.": mdp.datasets}.items():
        for name in set(module.__all__) - {"models", "datasets"}:
            source = Path(inspect.getfile(inspect.unwrap(getattr(module, name))))
            link = f"(../{source.relative_to(PACKAGE.parent).as_posix()})"
            assert any(f"`{prefix}{name}" in line and link in line for line in lines), name


def test_unknown_dataset():
    with pytest.raises(ValueError, match="'engel', 'grunfeld', 'nhanes', 'randhie'"):
        mdp.datasets.load("iris")
