import numpy as np

from pymc_mdp.core import closed_form


def test_threads_give_the_plain_product_of_the_same_normals(monkeypatch):
    matrix = np.random.default_rng(0).normal(size=(5, 7))
    monkeypatch.setattr(closed_form, "_WORK_FOR_THREADS", 0)
    ours, plain = np.random.default_rng(1), np.random.default_rng(1)
    draws = closed_form._normals_times(ours, 1234, matrix)
    np.testing.assert_allclose(draws, plain.standard_normal((1234, 5)) @ matrix, 0, 1e-13)
    assert ours.random() == plain.random()
