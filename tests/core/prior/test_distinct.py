import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_mdp.core.data.rows import ArrayRows, Block
from pymc_mdp.core.prior.precision import SKETCH_SIZE, Sketch, count_distinct


def coarse_rows(n, p, seed):
    values = np.random.default_rng(seed).choice([-1.0, -0.0, 0.0, 1.0, 2.5], (n, p + 1))
    return ArrayRows(Block(values[:, :-1], values[:, -1])), len(set(map(tuple, values.tolist())))


@given(st.sampled_from([2, 50, 30_000]), st.integers(0, 7), st.integers(0, 100))
def test_count_is_exact_and_signed_zeros_are_equal(n, p, seed):
    rows, expected = coarse_rows(n, p, seed)
    assert count_distinct(rows) == expected
    assert rows.total(Sketch.from_block).count() == (expected, False)


def test_one_duplicate_that_a_thin_probe_misses():
    values = np.random.default_rng(0).normal(size=(50_000, 3))
    values[12_345] = values[777]
    assert count_distinct(ArrayRows(Block(values[:, :2], values[:, 2]))) == 49_999


def test_sketch_estimates_past_a_million():
    values = np.arange(3e6) % 2_500_000
    count, is_estimate = ArrayRows(Block(values[:, None], values)).total(Sketch.from_block).count()
    assert is_estimate
    assert count == pytest.approx(2_500_000, rel=4 / np.sqrt(SKETCH_SIZE))
