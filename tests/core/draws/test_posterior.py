import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from pymc_mdp.core.draws.posterior import Normals


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("foreseen", [0, 29, 30])
def test_normals_are_their_seeds_stream_whenever_they_are_drawn(foreseen, threads):
    with threadpool_limits(threads):
        normals = Normals(7, 4000, foreseen)
    for _ in range(2):
        values, after = normals.take(30)
        plain = np.random.default_rng(7)
        np.testing.assert_array_equal(values, plain.standard_normal((4000, 30)))
        assert after.random() == plain.random()
        values[:] = 0  # they are the caller's own
