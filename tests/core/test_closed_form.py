import numpy as np
import pytest

from pymc_mdp.core import closed_form


@pytest.mark.parametrize("rank", [5, 7])
def test_threads_give_the_plain_product(rank, monkeypatch):
    rng = np.random.default_rng(0)
    normals, matrix = rng.normal(size=(1234, rank)), rng.normal(size=(rank, 7))
    monkeypatch.setattr(closed_form, "_WORK_FOR_THREADS", 0)
    plain = normals @ matrix
    np.testing.assert_allclose(closed_form._product(normals, matrix), plain, 0, 1e-13)
