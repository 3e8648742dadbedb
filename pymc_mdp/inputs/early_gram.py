"""The fit's first pass, taken in place of the search for missing values.

A Gram matrix is finite only if all its data are, so a plain array is read once for both.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.data.problem import Centring, block_gram
from ..core.data.rows import ArrayRows, Block, own_threads
from ..core.linalg import Array
from .arguments import DataArguments, argument_of
from .columns import is_missing
from .encoder import Encoder
from .variables import Variables

# The vectors that neither change the Gram matrix nor drop a complete row.
_BYSTANDERS = ("y", "cluster", "time", "strata")


class EarlyGram(NamedTuple):
    shift: Array  # (columns + 1,)
    gram: Array  # (columns + 2, columns + 2): of [1, X - shift, y - shift]

    def of_covariates(self, encoder: Encoder) -> "EarlyGram":
        """Without the constant columns."""
        if not encoder.constants:
            return self
        kept = np.append(np.isin(encoder.columns, encoder.covariates), True)
        with_intercept = np.append(True, kept)
        return EarlyGram(self.shift[kept], self.gram[np.ix_(with_intercept, with_intercept)])


class _NotFinite(Exception):
    """Ends the pass at the first block that shows it."""


def early_gram(arguments: DataArguments, variables: Variables) -> EarlyGram | None:
    """None if the fit needs some other Gram matrix, or if a value may be missing or infinite."""
    X = variables.matrix
    if X is None or not _is_plain(arguments, variables) or len(X) <= X.shape[1]:
        return None
    rows = ArrayRows(Block(np.asarray(X), variables.vectors["y"]))
    with np.errstate(over="ignore", invalid="ignore"):
        shift = rows.centre()
    if not np.isfinite(shift).all():
        return None
    try:
        with own_threads(rows.width):
            return EarlyGram(shift, rows.total(partial(_finite_gram, Centring(True, shift))))
    except _NotFinite:
        return None


def _finite_gram(centring: Centring, block: Block) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        gram = block_gram(centring, block)
    if not np.isfinite(gram.diagonal()).all():
        raise _NotFinite
    return gram


def _is_plain(arguments: DataArguments, variables: Variables) -> bool:
    if not (arguments.family.is_linear and arguments.intercept):
        return False
    return all(
        argument_of(role) in _BYSTANDERS and not is_missing(vector).any()
        for role, vector in variables.vectors.items()
    )
