"""The tables of a result of `bootstrap`: its statistics, and contrasts of them."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..inputs.encoder import Encoder
from ..results.bootstrapped import Bootstrapped
from ..support.messages import listing, warn
from .contrasts import contrast_matrix
from .intervals import Estimates

_COLUMNS = ["mean", "sd", "effect_size", "lower", "upper"]


def bootstrapped_table(result: Bootstrapped, prob: float) -> pd.DataFrame:
    labels = result.draws.columns.rename("statistic")
    return _table(result.draws.to_numpy(), result.estimates, labels, prob)


def bootstrapped_contrasts(result: Bootstrapped, spec: Any, prob: float) -> pd.DataFrame:
    weights, offsets, labels = _contrasts(result, spec)
    values = np.vstack([result.estimates, result.draws.to_numpy()])
    with np.errstate(invalid="ignore"):  # an entry that is NaN spoils only those that use it
        combined = np.column_stack([values[:, row != 0] @ row[row != 0] for row in weights])
    combined += offsets
    return _table(combined[1:], combined[0], pd.Index(labels, name="contrast"), prob)


def _contrasts(result: Bootstrapped, spec: Any) -> tuple[Array, Array, list[str]]:
    """Weights (m, entries), constants (m,) and labels. Groups are compared in every entry."""
    labels, grouped = result.draws.columns.tolist(), result.by_group()
    try:
        return contrast_matrix(spec, _encoder(labels))
    except ValueError:
        if grouped is None or any(f"{name}[" in str(spec) for name in result.posterior):
            raise
    groups, entries = grouped
    among, offsets, names = contrast_matrix(spec, _encoder(groups))
    weights = np.zeros((len(entries), len(among), len(labels)))
    for own, columns in zip(weights, entries.values(), strict=True):
        own[:, columns] = among
    if len(entries) > 1:
        names = [f"{entry}: {name}" for entry in entries for name in names]
    return weights.reshape(-1, len(labels)), np.tile(offsets, len(entries)), names


def _encoder(names: list[str]) -> Encoder:
    """As if each were a coefficient."""
    return Encoder(names, {}, {name: [name] for name in names}, None, True, None)


def _table(draws: Array, estimates: Array, labels: pd.Index, prob: float) -> pd.DataFrame:
    """From draws (S, m) and estimates (m,)."""
    is_finite = np.isfinite(draws)
    table = Estimates.from_draws(np.where(is_finite, draws, np.nan)).table(labels, prob)[_COLUMNS]
    partial = np.flatnonzero(is_finite.any(axis=0) & ~is_finite.all(axis=0))
    for k in partial:
        own = Estimates.from_draws(draws[is_finite[:, k]][:, [k]])
        table.iloc[k] = own.table(labels[[k]], prob)[_COLUMNS].iloc[0]
    if len(partial):
        warn(
            f"Up to {1 - is_finite[:, partial].mean(axis=0).min():.1%} of the draws of "
            f"{listing(labels[partial])} are NaN or infinite. Their figures are those of the other "
            "draws, so may be biased and too narrow."
        )
    return table.assign(estimate=estimates)
