import numpy as np
import pytest
from scipy import special

from pymc_mdp.answers.moves import _mean_of_sum
from pymc_mdp.core.solve.families import BERNOULLI, POISSON


@pytest.mark.parametrize(("family", "mean"), [(BERNOULLI, special.expit), (POISSON, np.exp)])
@pytest.mark.parametrize("largest", [1.0, 99.0, 800.0])
def test_a_product_of_exponentials_is_the_mean_even_far_out(family, mean, largest):
    of_rows = np.array([-2000, -801, -98, -0.3, 0, 2, 100, 500, 799, 2000.0])[None, None]
    of_levels = np.array([-largest, 0, 0.5, largest])[None, :, None]
    with np.errstate(over="ignore"):
        means, expected = _mean_of_sum(family, of_rows, of_levels), mean(of_rows + of_levels)
    # Within exp(100) of float64's range, a factor may leave it.
    np.testing.assert_allclose(means.clip(1e-260, 1e260), expected.clip(1e-260, 1e260), 1e-13)
