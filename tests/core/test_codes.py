import numpy as np
from numpy.testing import assert_allclose

from pymc_mdp.core.codes import Pieces, sum_by_pieces


def test_pieces_add_up_to_their_groups():
    rng = np.random.default_rng()
    codes = rng.permutation(np.arange(12).repeat([1, 2, 3, 9, 10, 11, 16, 17, 32, 33, 50, 90]))
    weights, (left, right) = rng.random(len(codes)), rng.normal(size=(2, len(codes), 3))
    shares = []

    def statistic(own):
        crossed = own.crossed(left[own.rows].T, right[own.rows])
        return {"sums": own.sums(left[own.rows].T), "crossed": crossed}

    found = sum_by_pieces(statistic, codes, weights, 32, advance=shares.append)
    dummies = (codes == np.arange(12)[:, None]) * weights
    assert_allclose(found["sums"], dummies @ left, atol=1e-13)
    assert_allclose(found["crossed"], np.einsum("gi,ia,ib->gab", dummies, left, right), atol=1e-13)
    assert_allclose(sum(shares), 1)


def test_spanning_rows_include_the_one_that_stands_alone():
    x = np.random.default_rng().normal(size=100)
    values = np.column_stack([0 * x, x, 3 * x, np.isin(np.arange(100), [37, 99]), x**0])
    places = Pieces(np.arange(2), slice(None), np.ones((2, 50))).spanning(values)
    assert places.shape == (2, 5)
    assert 37 in places[0]
    assert 99 in places[1]
    assert [np.linalg.matrix_rank(values[own]) for own in places] == [3, 3]
