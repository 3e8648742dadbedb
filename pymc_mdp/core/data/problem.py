"""The first pass: all that least squares needs to know of the data, in one triangular matrix.

    R'R = [Z, y]' diag(w) [Z, y]

so that the sum of squared residuals at any beta is |R (-beta, 1)|^2 (Golub 1965).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...support.messages import listing
from ..linalg import EPSILON, Array, gram_of, gram_root, qr_root, squares
from .absorbed import Absorbed, Projection, absorb
from .effect_leverage import whole_basis
from .rows import Block, MappedRows, Rows, with_columns

_HARMLESS_ROUNDING = 1e-4  # beside the least singular value of a well-conditioned design

# The meat holds fourth powers of the data, which must stay within float64's range.
_LARGEST_SCALE = 1e70


@dataclass(frozen=True)
class Centring:
    """Working coordinates: the data moved near zero, so that no digits go to the origin.

    It maps between the user's coefficients, beta, and those of the moved data, centred_beta.
    """

    intercept: bool
    shift: Array  # (covariates + 1,): y's is last; zeros without an intercept

    @property
    def n_coefficients(self) -> int:
        return len(self.shift) - 1 + self.intercept

    def stack(self, X: Array, y: Array) -> Array:
        """(n, K + 1): new working rows [1, X - shift, y - shift], from X (n, covariates)."""
        by_column = X.strides[0] < X.strides[1]
        rows = np.empty((len(y), self.n_coefficients + 1), order="F" if by_column else "C")
        rows[:, 0] = 1.0
        np.subtract(X, self.shift[:-1], out=rows[:, int(self.intercept) : -1])
        np.subtract(y, self.shift[-1], out=rows[:, -1])
        return rows

    def rows(self, block: Block) -> Array:
        return self.stack(block.X, block.y)

    def uncentre(self, directions: Array) -> Array:
        """Turn changes (K, m) in centred_beta into changes in beta."""
        moved = directions.copy()
        if self.intercept:
            moved[0] -= self.shift[:-1] @ directions[1:]
        return moved

    def beta(self, centred_beta: Array) -> Array:
        beta = self.uncentre(centred_beta)
        beta[:1] += self.shift[-1]
        return beta

    def centre_contrasts(self, contrasts: Array) -> Array:
        """Turn contrasts (m, K) of beta into contrasts of centred_beta."""
        moved = contrasts.copy()
        if self.intercept:
            moved[:, 1:] -= contrasts[:, :1] * self.shift[:-1]
        return moved


@dataclass(frozen=True)
class LeastSquaresProblem:
    rows: Rows  # with any absorbed effects projected out
    names: Sequence[str]
    centring: Centring
    root: Array  # (K + 1, K + 1) at most: R, for the working rows [Z, y]
    gram: Array | None  # that matrix, only where it is well conditioned
    absorbed: Absorbed | None = None
    stored_errors: Array | None = None  # of one value in each column of X, beyond float64's own

    @property
    def is_wide(self) -> bool:
        return self.rows.size < self.centring.n_coefficients

    @property
    def absorbed_rank(self) -> int:
        return self.absorbed.ranks.total if self.absorbed else 0

    def effect_leverage(self) -> Callable[[Block], Array | float]:
        """What gives the absorbed effects' part of each row's leverage."""
        return whole_basis(self.absorbed).leverage if self.absorbed else lambda block: 0.0

    def rounding(self) -> Array:
        """The length of each working column's error, which can hide an exact dependence.

        A column far from zero was rounded at its origin's size.
        """
        if self.absorbed:
            return np.where(self.absorbed.projection.is_lost, 0.0, self.absorbed.errors)
        origin = np.append(np.zeros(int(self.centring.intercept)), self.centring.shift)
        errors = 2 * EPSILON * np.abs(origin)
        if self.stored_errors is not None:
            errors[int(self.centring.intercept) : -1] += self.stored_errors
        return np.sqrt(self.rows.n) * errors

    def relative_rounding(self) -> float:
        """The largest share that its error has of a covariate's length."""
        lengths = np.sqrt(squares(self.root[:, :-1].T))
        return float((self.rounding()[:-1] / np.where(lengths > 0, lengths, 1.0)).max(initial=0.0))

    def restricted_to(self, columns: Array) -> "LeastSquaresProblem":
        """The regression on these columns of Z alone."""
        first, absorbed = int(self.centring.intercept), self.absorbed
        with_y = np.append(columns[first:] - first, -1)
        rows, names = with_columns(self.rows, with_y[:-1]), [self.names[k] for k in columns]
        centring = Centring(self.centring.intercept, self.centring.shift[with_y])
        if absorbed:  # the rows are projected already, so its tables are not needed
            projection = replace(absorbed.projection, is_lost=absorbed.projection.is_lost[with_y])
            absorbed = replace(absorbed, projection=projection, errors=absorbed.errors[with_y])
        root, gram = _factored(rows, names, centring, None)
        errors = None if self.stored_errors is None else self.stored_errors[with_y[:-1]]
        return LeastSquaresProblem(rows, names, centring, root, gram, absorbed, errors)

    def variances(self) -> Array:
        """Weighted variances of the columns of [Z, y]; mean squares without an intercept."""
        return squares(self.root[int(self.centring.intercept) :].T) / self.rows.n

    def fingerprint(self) -> Array:
        """Each column's length and its cosine with y: they change if the data do."""
        lengths = np.sqrt(squares(self.root.T))
        unit = self.root / np.where(lengths > 0, lengths, 1.0)
        return np.vstack([lengths, 2 + unit[:, -1] @ unit])


@dataclass(frozen=True)
class _StackedRoot:
    """Tall-skinny QR as a block statistic."""

    rows: Array

    def __add__(self, other: "_StackedRoot") -> "_StackedRoot":
        stacked = np.vstack([self.rows, other.rows])
        return _StackedRoot(qr_root(stacked) if len(stacked) > 4 * stacked.shape[1] else stacked)


def set_up_problem(
    rows: Rows,
    names: Sequence[str],
    intercept: bool,
    shift: Array | None = None,
    gram: Array | None = None,
    like: LeastSquaresProblem | None = None,
    stored_errors: Array | None = None,
) -> LeastSquaresProblem:
    """`gram` spares the pass, where an earlier one gave it. `like` has the same columns."""
    absorbed, stored_errors = None, like.stored_errors if like else stored_errors
    if rows.groups.levels:
        earlier = like.absorbed if like else None
        origin = earlier.origin if earlier else rows.centre() if shift is None else shift
        centring = Centring(False, np.zeros(rows.width + 1))
        absorbed, gram = _absorbed(rows, names, origin, earlier, stored_errors)
        rows = MappedRows(rows, absorbed.projection)
    else:
        if shift is None:
            shift = rows.centre() if intercept else np.zeros(rows.width + 1)
        centring = Centring(intercept, shift)
    root, gram = _factored(rows, names, centring, gram)
    problem = LeastSquaresProblem(rows, names, centring, root, gram, absorbed, stored_errors)
    if stored_errors is not None and problem.relative_rounding() > _HARMLESS_ROUNDING:
        return replace(problem, gram=None)  # so that the rank is looked at
    return problem


def _absorbed(
    rows: Rows,
    names: Sequence[str],
    origin: Array,
    earlier: Absorbed | None,
    stored_errors: Array | None,
) -> tuple[Absorbed, Array]:
    """With the Gram matrix of the projected rows, which shows the columns that are lost."""
    absorbed = absorb(rows, origin, earlier)
    if stored_errors is not None:
        errors = absorbed.errors + np.sqrt(rows.n) * np.append(stored_errors, 0.0)
        absorbed = replace(absorbed, errors=errors)
    gram = rows.total(partial(block_gram, absorbed.projection))
    lengths = np.sqrt(gram.diagonal())
    _check_range(np.maximum(lengths, absorbed.errors) / np.sqrt(rows.n), names)
    is_lost = lengths <= absorbed.errors
    gram[is_lost] = gram[:, is_lost] = 0.0
    absorbed.projection.is_lost[:] = is_lost
    return absorbed, gram


def _weighted_rows(centring: Centring | Projection, block: Block) -> Array:
    rows = centring.rows(block)
    if (weights := block.total_weights) is not None:
        rows *= np.sqrt(weights)[:, None]
    return rows


def block_gram(centring: Centring | Projection, block: Block) -> Array:
    working = _weighted_rows(centring, block)
    with np.errstate(over="ignore", invalid="ignore"):  # _check_range reports it
        return gram_of(working)


def _factored(
    rows: Rows, names: Sequence[str], centring: Centring, gram: Array | None
) -> tuple[Array, Array | None]:
    """The root: by the Gram matrix, which is then kept, where conditioning allows; else by QR."""
    if rows.size >= len(names):
        gram = rows.total(partial(block_gram, centring)) if gram is None else gram
        _check_range(np.sqrt(gram.diagonal() / rows.n), names)
        if factored := gram_root(gram):
            return factored[0], gram
    stacked = rows.total(lambda block: _StackedRoot(qr_root(_weighted_rows(centring, block))))
    root = qr_root(stacked.rows)
    _check_range(np.abs(root).max(axis=0) / np.sqrt(rows.n), names)
    return root, None


def _check_range(scales: Array, names: Sequence[str]) -> None:
    usable = (scales < _LARGEST_SCALE) & ((scales > 1 / _LARGEST_SCALE) | (scales == 0))
    if not usable.all():
        columns = [name for name, ok in zip([*names, "y"], usable, strict=True) if not ok]
        raise ValueError(
            f"The values of {listing(columns)} vary on a scale outside 1e-70 to 1e70, where "
            "their variances overflow or underflow. Change their unit."
        )
