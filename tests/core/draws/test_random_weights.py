import numpy as np
import pytest
from scipy import stats

from pymc_mdp.core.random_weights import CHUNK_ROWS, spread_picks, stream


@pytest.mark.parametrize("size", [1, 255, 256, 257, CHUNK_ROWS])
def test_picks_fall_evenly_and_none_is_lost(size):
    picks = size + np.arange(201) % 7
    counts = spread_picks(stream(1), picks, size)
    np.testing.assert_array_equal(counts.sum(axis=1), picks)
    if size > 1:
        assert 1e-4 < stats.chisquare(counts.sum(axis=0)).pvalue < 1 - 1e-4
