"""What a result knows of its data: the rows themselves, or stand-ins with the same moments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.data.rows import less_offset
from ..core.linalg import Array
from ..results.result import DataUnavailable, Result

_STAND_IN_ROWS = 2000


@dataclass(frozen=True)
class FittedRows:
    """The design, with a column for each of `names`, and the outcomes."""

    names: list[str]
    design: Array
    y: Array
    counts: Array  # how many observations each row stands for
    intercept: str | None  # its name
    is_indicator: Array  # for each column, whether it has only two values
    is_binary: bool  # whether y has only the values 0 and 1
    is_real: bool  # false for stand-ins

    @cached_property
    def n(self) -> float:
        return float(self.counts.sum())

    def mean(self, values: Array) -> Array:
        return np.asarray(self.counts @ values / self.n)

    def sd(self, values: Array) -> Array:
        return np.sqrt(self.mean((values - self.mean(values)) ** 2))

    @cached_property
    def column_means(self) -> Array:
        return self.mean(self.design)

    @cached_property
    def column_sds(self) -> Array:
        return np.array([self.sd(column) for column in self.design.T])

    def column(self, name: str) -> Array:
        return self.design[:, self.names.index(name)]


def fitted_rows(result: Result) -> FittedRows:
    try:
        block = less_offset(result.block) if result.family.is_linear else result.block
    except DataUnavailable:
        return _stand_ins(result)
    design = result.with_intercept(np.asarray(block.X, float))
    counts = np.ones(len(block)) if block.counts is None else np.asarray(block.counts, float)
    is_indicator = ((design == design.min(axis=0)) | (design == design.max(axis=0))).all(axis=0)
    is_binary = bool(np.isin(block.y, (0, 1)).all())
    intercept = result.encoder.intercept
    return FittedRows(
        result.names, design, block.y, counts, intercept, is_indicator, is_binary, True
    )


def outcome_moments(result: Result) -> Array:
    """The root mean square of y, then its mean and sd if there is an intercept.

    They are weighted if the fit was, which a result without rows does not record.
    """
    spread, centring = _lengths(result)[-1], result.closed_form.centring
    if not centring.intercept:
        return np.array([spread])
    offset = spread * (result.fingerprint[1, 0] - 2)
    mean, sd = centring.shift[-1] + offset, np.sqrt(max(spread**2 - offset**2, 0))
    return np.array([np.hypot(mean, sd), mean, sd])


def _stand_ins(result: Result) -> FittedRows:
    """Normal rows with the data's means and covariances, as far as the result records them."""
    n, centring = int(result.attrs["n"]), result.closed_form.centring
    values, vectors = np.linalg.eigh(_cosines(result))
    size = max(_STAND_IN_ROWS, 2 * len(values))
    normals = np.random.default_rng(0).standard_normal((size, len(values) + 1))
    normals[:, 0] = 1
    unit = np.linalg.qr(normals)[0][:, 1:] * np.sqrt(size)
    working = unit @ (vectors * np.sqrt(values.clip(0))).T * _lengths(result)
    if centring.intercept:
        working = _with_constant_first_column(working)
    first = int(centring.intercept)
    columns = working[:, first:] + centring.shift
    data = np.column_stack([np.ones((size, first)), columns])
    is_binary = np.isclose((data**2).mean(axis=0), data.mean(axis=0), rtol=1e-3, atol=0)
    return FittedRows(
        result.names, data[:, :-1], data[:, -1], np.full(size, n / size),
        result.encoder.intercept, is_binary[:-1], bool(is_binary[-1]), False,
    )  # fmt: skip


def _with_constant_first_column(working: Array) -> Array:
    """Reflect the rows, which keeps every inner product, to make the first column all ones."""
    mirror = working[:, 0] - 1
    return working - np.outer(mirror, 2 * (mirror @ working) / (mirror @ mirror))


def _lengths(result: Result) -> Array:
    """The root mean square of each working column, then of y."""
    return np.asarray(result.fingerprint[0] / np.sqrt(result.attrs["n"]))


def _cosines(result: Result) -> Array:
    """The cosines among the working columns and y."""
    with_y = result.fingerprint[1] - 2
    cosines = np.eye(len(with_y))
    cosines[:-1, :-1] = _design_cosines(result)
    cosines[-1, :-1] = cosines[:-1, -1] = with_y[:-1]
    return cosines


def _design_cosines(result: Result) -> Array:
    """Exact for a Dask fit. Otherwise those that the posterior's covariance implies."""
    lengths = _lengths(result)[:-1]
    try:
        root, is_exact = result.ols().plain.solution.bread_root, True
    except DataUnavailable:
        root, is_exact = result.closed_form.root, False
    inverse = np.linalg.pinv(root * lengths[:, None])
    gram = inverse.T @ inverse
    if result.closed_form.centring.intercept and not is_exact:  # the columns are centred
        gram[0, 1:] = gram[1:, 0] = 0
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    return np.asarray(gram / scale / scale[:, None])
