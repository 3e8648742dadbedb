import numpy as np
import pytest
from scipy import stats

from pymc_mdp.core import tabled_weights
from pymc_mdp.core.random_weights import stream
from pymc_mdp.core.tabled_weights import tabled_exponentials, tabled_picks


def assert_frequencies(observed, chances):
    assert 1e-4 < stats.chisquare(observed, chances * observed.sum()).pvalue < 1 - 1e-4


def test_exponentials_have_their_law_far_into_both_tails():
    variates = tabled_exponentials(stream(1), 4000, 1023).ravel()
    tail = np.array([0, 2**-19, 2**-17, 2**-15, 2**-11, 2**-10, 2**-9, 0.01, 0.1, 0.3])
    levels = np.concatenate([tail, [0.5], 1 - tail[::-1]])
    assert_frequencies(np.histogram(variates, stats.expon.ppf(levels))[0], np.diff(levels))


def test_rounding_keeps_the_mean_and_all_but_2e_8_of_the_variance():
    cells, tail = tabled_weights._CELLS, tabled_weights._TAIL_CELLS
    nodes, weights = np.polynomial.legendre.leggauss(4)
    exact = -np.log((np.arange(tail, cells - tail)[:, None] + (nodes + 1) / 2) / cells)
    errors = tabled_weights._exponential_table()[2 * tail :, None] - exact
    assert np.abs(errors @ weights / 2 / exact[:, 0]).max() < 1e-7  # float32's own rounding
    assert (errors**2 @ weights / 2).sum() / cells < 2e-8


def test_each_outcome_of_the_poisson_table_has_its_chance():
    outcomes, ends, by_cell = tabled_weights._poisson_table()
    chances = stats.poisson.pmf(outcomes.view(np.uint8), tabled_weights._POISSON_MEAN)
    expected = chances.reshape(-1, 4).prod(axis=1)
    np.testing.assert_allclose(np.diff(ends, prepend=0) / ends[-1], expected, 0, 1e-13)
    pure = np.flatnonzero(by_cell != tabled_weights._MIXED)
    for place in (1e-9, 1 - 1e-9):
        np.testing.assert_array_equal(by_cell[pure], outcomes[ends.searchsorted(pure + place)])


@pytest.mark.parametrize("size", [1, 3, 256, 257, 1024])
def test_no_pick_is_lost_and_they_fall_evenly(size):
    picks = np.arange(201) * size // 100
    counts = tabled_picks(stream(2), picks, size).astype(int)
    np.testing.assert_array_equal(counts.sum(axis=1), picks)
    if size > 1:
        assert_frequencies(counts.sum(axis=0), np.full(size, 1 / size))


def test_a_few_counts_are_jointly_multinomial():
    counts = tabled_picks(stream(3), np.full(200_000, 5), 5).astype(int)
    codes, observed = np.unique(counts @ 6 ** np.arange(5), return_counts=True)
    outcomes = np.column_stack(np.unravel_index(codes, [6] * 5))
    assert_frequencies(observed, stats.multinomial.pmf(outcomes, 5, [0.2] * 5))


def test_a_chunks_counts_are_binomial():
    counts = tabled_picks(stream(4), np.full(2000, 1030), 1024).astype(int)
    chances = np.diff(stats.binom.cdf(np.arange(-1, 7), 1030, 1 / 1024), append=1)
    assert stats.chisquare(np.bincount(counts.clip(max=7).ravel()), chances * counts.size)[1] > 1e-4
