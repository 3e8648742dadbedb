"""The standardised data on which the reference models are built."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..core.data.problem import Centring
from ..core.linalg import Array
from ..inputs.build import build_design
from ..inputs.tables import is_dask
from ..results.container import savable_labels
from ..sampled.bambi_model import is_bambi_model
from ..support.options import Missing


@dataclass(frozen=True)
class Standardised:
    design: Array  # of the mean: with the intercept, if there is one
    features: Array  # of variances and mixture weights: always [1, z-scores]
    y: Array  # in the user's units
    weights: Array
    centring: Centring
    scale: Array  # of the design's columns, then of y
    coords: dict[str, Any]

    def beta(self, standardised: Any) -> Any:
        """Record the coefficients in the user's units."""
        to_beta = self.centring.uncentre(np.diag(self.scale[-1] / self.scale[:-1]))
        origin = self.centring.beta(np.zeros(len(to_beta)))
        return pm.Deterministic("beta", origin + pt.dot(to_beta, standardised), dims="coef")

    def location(self, standardised: Any) -> Any:
        return self.centring.shift[-1] + self.scale[-1] * standardised

    @property
    def noise_unit(self) -> Array:
        """What turns a standardised sd into each row's own."""
        return self.scale[-1] / np.sqrt(self.weights)


def standardise(
    X: Any, y: Any, data: Any, weights: Any, counts: Any, intercept: bool, missing: Missing
) -> Standardised:
    if is_dask(X) or is_dask(data):
        raise TypeError("PyMC models need the data in memory. Call .compute() on the Dask input.")
    if is_bambi_model(X):
        raise TypeError("Only fit takes a Bambi model. Pass its formula and its data.")
    design = build_design(
        X, y, data, intercept=intercept, missing=missing, weights=weights, counts=counts
    )
    if design.encoder.effects:
        raise ValueError("The reference models take no absorbed effects. Write them as C() terms.")
    if design.rows.has_offset:
        raise ValueError("The reference models take no offset(). Subtract it, as in I(y - z) ~ x.")
    block, labels = design.rows.whole(), design.labels
    assert labels is not None
    rows = np.repeat(np.arange(len(block)), 1 if block.counts is None else block.counts.astype(int))
    values = np.column_stack([block.X, block.y])[rows]
    if not np.ptp(values[:, -1]):
        raise ValueError("y is constant, so there is no noise for a likelihood to model.")
    mean, sd = values.mean(axis=0), values.std(axis=0)
    centring = Centring(design.intercept, mean * design.intercept)
    working = centring.stack(values[:, :-1], values[:, -1])
    scale = np.sqrt(np.mean(working**2, axis=0))
    varies = np.flatnonzero(sd[:-1] > 0)
    features = np.column_stack([np.ones(len(rows)), (values - mean)[:, varies] / sd[varies]])
    coords = {
        "coef": design.names,
        "feature": ["(level)", *(design.encoder.covariates[k] for k in varies)],
        "obs": savable_labels(labels) if block.counts is None else np.arange(len(rows)),
    }
    row_weights = np.ones(len(rows)) if block.weights is None else block.weights[rows]
    return Standardised(
        (working / scale)[:, :-1], features, values[:, -1], row_weights, centring, scale, coords
    )
