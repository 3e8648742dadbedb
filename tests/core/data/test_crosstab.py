"""The solver of absorbed effects, by each of its routes, against least squares on the dummies."""

import numpy as np
import pytest

from pymc_mdp.core.data import crosstab
from pymc_mdp.core.data.rows import Block

ROUTES = {
    "direct": {},
    "iterative": {"MOST_DENSE_LEVELS": 0},
    "matrix formed": {"MOST_DENSE_LEVELS": 0},
    "matrix not formed": {"MOST_DENSE_LEVELS": 0, "_ALWAYS_FORMED": 0, "_PRODUCTS_PER_CELL": 0},
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("sizes", [(90, 3), (90, 40), (2, 3), (1, 8), (40, 90, 3), (8, 90, 2, 40)])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_full_and_sparse_tables_give_the_dummies_fit(monkeypatch, route, sizes, is_weighted):
    for name, value in ROUTES[route].items():
        monkeypatch.setattr(crosstab, name, value)
    if route != "iterative":
        monkeypatch.setattr(crosstab, "_UNFORMED_ITERATIONS", 1)
    rng, n = np.random.default_rng(0), 300
    levels = np.column_stack([rng.permutation(np.arange(n) % size) for size in sizes])
    dummies = [np.eye(size)[codes] for size, codes in zip(sizes, levels.T, strict=True)]
    Y, weights = rng.normal(size=(n, 2)), rng.uniform(0.1, 1, n) if is_weighted else np.ones(n)
    block = Block(Y[:, :1], Y[:, 1], weights if is_weighted else None, levels=levels)

    system = crosstab.LevelSystem(crosstab.CrossTab.from_block(block, sizes), range(len(sizes)))
    sums = {j: own.T * weights @ Y for j, own in enumerate(dummies)}
    solved = system.solve(sums, np.sqrt(weights @ Y**2))

    design, root = np.hstack(dummies), np.sqrt(weights)[:, None]
    expected, _, rank, _ = np.linalg.lstsq(root * design, root * Y, rcond=1e-10)
    fitted = sum(own @ solved[j] for j, own in enumerate(dummies))
    np.testing.assert_allclose(fitted, design @ expected, atol=1e-9)
    assert system.rank() == rank
