"""PyMC models to set beside the robust posterior, and parts for your own."""

from ._parts import coefficients, precision, sandwich_likelihood
from ._reference import ddp, heteroscedastic, homoscedastic

__all__ = [
    "coefficients",
    "ddp",
    "heteroscedastic",
    "homoscedastic",
    "precision",
    "sandwich_likelihood",
]
