"""The mode of a smooth log density f, and the normal N(mode, H^-1) with H = -f''(mode).

Only f and its gradient are needed. All work is in whitened coordinates z, where theta = mode + L z
and L L' = H^-1, so that the parameters' units play no part: each round differences the gradient for
H, whitens by it, and climbs by BFGS.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..linalg import Array

STEP = 1e-3  # of a central difference, in sds
_TOLERANCE = 1e-5  # of the whitened gradient, which is the distance to the mode in sds
_SETTLED = 0.02  # how far the whitened H may be from the identity
_ROUNDS = 40
_IDLE_ROUNDS, _IDLE_STEPS = 4, 6  # with next to no gain, as at a kink
_SINGULAR = 1e6  # the condition number of L, with its rows scaled to length one
_SAME_MODE = 1.0  # in sds
_FORGETTING = 0.5  # in each step, of the curvature met far away, which says little of the rest


class Density(NamedTuple):
    function: Callable[[Array], tuple[float, Array]]  # f and its gradient (k,), at theta (k,)
    reach: Array  # (k,): the longest step in each parameter, as one on a log scale can overflow
    error: float = 0.0  # by which f may fall on a step that shortens the gradient

    def evaluate(self, theta: Array) -> tuple[float, Array]:
        try:
            return self.function(theta)
        except (ArithmeticError, np.linalg.LinAlgError):  # far from the mode
            return -np.inf, np.full(len(theta), np.nan)


class Point(NamedTuple):
    theta: Array
    value: float
    distance: float  # the length of the whitened gradient


@dataclass(frozen=True)
class Mode:
    theta: Array  # (k,)
    value: float
    root: Array  # (k, k): L

    @property
    def log_mass(self) -> float:
        """By Laplace's method, up to a constant."""
        return self.value + float(np.linalg.slogdet(self.root)[1])

    def sds_from(self, theta: Array) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.root, theta - self.theta)))

    def involved(self, direction: Array) -> Array:
        """(k,): the parameters that owe much of their variance to a whitened direction (k,)."""
        shares = np.abs(self.root @ direction) / np.linalg.norm(self.root, axis=1)
        return shares >= 0.3 * shares.max()


class NoMode(Exception):
    """With the last point, and a mask (k,) of the parameters at fault."""

    def __init__(
        self, cause: Literal["flat", "rough", "unbounded"], last: Mode, mask: Array
    ) -> None:
        self.cause, self.last, self.mask = cause, last, mask


def is_finite(value: float, gradient: Array) -> bool:
    return bool(np.isfinite(value) and np.isfinite(gradient).all())


def ascend(
    density: Density,
    theta: Array,
    root: Array,
    tolerance: float = _TOLERANCE,
    has_arrived: Callable[[Array], bool] = lambda _: False,
    forgetting: float = 0.0,
) -> Point:
    """BFGS from theta (k,), with root root' as the first guess at H^-1, and one to fall back to."""
    value, gradient = density.evaluate(theta)
    gradient, inverse, idle = gradient @ root, np.eye(len(theta)), 0
    for _ in range(50 + 5 * len(theta)):
        if not np.linalg.norm(gradient) > tolerance or idle == _IDLE_STEPS or has_arrived(theta):
            break
        step = inverse @ gradient
        move, gain = root @ step, gradient @ step
        length = 1 / max(1.0, (np.abs(move) / density.reach).max())
        for _ in range(40):
            new_value, new_gradient = density.evaluate(theta + length * move)
            least = value + 1e-4 * length * gain - 1e-13 * abs(value)  # less what is rounding
            if np.linalg.norm(new_gradient @ root) < np.linalg.norm(gradient):
                least -= density.error
            if is_finite(new_value, new_gradient) and new_value >= least:
                break
            length /= 4
        else:
            break
        idle = idle + 1 if new_value < value + 1e-8 else 0
        s, y = length * step, gradient - new_gradient @ root
        theta, value, gradient = theta + length * move, new_value, gradient - y
        inverse += forgetting * (np.eye(len(theta)) - inverse)
        if (curved := s @ y) > 0:
            u = inverse @ y / curved
            inverse += (
                (1 / curved + y @ u / curved) * np.outer(s, s) - np.outer(s, u) - np.outer(u, s)
            )
        else:  # no top is in sight along this line
            inverse += 3 * np.outer(step, step) / gain
    return Point(theta, value, float(np.linalg.norm(gradient)))


def differences(
    function: Callable[[Array], Array], theta: Array, axes: Array, step: float
) -> Array:
    """(m, k): the central differences of a function with values (m,), along the columns of axes."""
    columns = [function(theta + step * axis) - function(theta - step * axis) for axis in axes.T]
    return np.column_stack(columns) / (2 * step)


def curvature(density: Density, theta: Array, root: Array, step: float = STEP) -> Array:
    """(k, k): L' H L."""
    matrix = -root.T @ differences(lambda at: density.evaluate(at)[1], theta, root, step)
    return (matrix + matrix.T) / 2


def find_mode(density: Density, start: Array, root: Array | None = None) -> Mode:
    """Or `NoMode`. A point counts once its gradient vanishes, and H is steady and positive."""
    point = Point(start, -np.inf, np.inf) if root is None else ascend(density, start, root)
    root, idle = np.eye(len(start)) if root is None else root, 0
    for _ in range(_ROUNDS):
        matrix = curvature(density, point.theta, root)
        is_steep = ~(np.abs(matrix.diagonal()) * STEP**2 < 1)  # as beside a very large covariate
        if point.value == -np.inf and is_steep.any():  # the first steps were too long
            root = root * np.where(is_steep, STEP, 1)
            continue
        if not np.isfinite(matrix).all():
            root = root / 100
            continue
        scales = np.sqrt(np.abs(matrix.diagonal()))
        scales[scales == 0] = 1
        values, vectors = np.linalg.eigh(matrix / scales / scales[:, None])
        root = root / scales @ (vectors / np.sqrt(np.maximum(np.abs(values), 1e-8)))
        is_still = point.distance < 10 * _TOLERANCE
        if is_still and np.abs(matrix - np.eye(len(start))).max() < _SETTLED:
            lower = np.linalg.qr(root.T, mode="r").T  # any other root turns with the rounding
            return Mode(point.theta, point.value, lower * np.sign(lower.diagonal()))
        theta = point.theta
        if is_still and values[0] < 0:  # a saddle, as where a mixture's components start alike
            aside = theta + np.clip(root[:, 0], -density.reach, density.reach)
            theta = aside if density.evaluate(aside)[0] > point.value else theta
        before, point = point.value, ascend(density, theta, root)
        idle = idle + 1 if point.value < before + 1e-3 else 0
        if idle == _IDLE_ROUNDS:
            break
    raise _failure(density, Mode(point.theta, point.value, root))


def _failure(density: Density, last: Mode) -> NoMode:
    """At a kink the differenced curvature falls as the step grows. A ridge makes L singular."""
    near, far = (curvature(density, last.theta, last.root, h) for h in (STEP, 30 * STEP))
    lengths = np.linalg.norm(last.root, axis=1)
    if not (np.isfinite(last.root).all() and lengths.all()):
        return NoMode("unbounded", last, ~np.isfinite(lengths) | (lengths == 0))
    _, singular, directions = np.linalg.svd(last.root / lengths[:, None])
    if singular[0] > _SINGULAR * singular[-1]:
        return NoMode("flat", last, last.involved(directions[0]))
    if not (curved := near.diagonal()).all():
        return NoMode("flat", last, last.involved((curved == 0) * 1.0))
    for part in (np.ones(len(near)), *np.eye(len(near))):  # as under separation, it rises for ever
        move = part * last.theta
        if move.any() and density.evaluate(last.theta + move)[0] >= last.value - 1e-9:
            return NoMode("unbounded", last, move != 0)
    is_kinked = (curved > 0) & (far.diagonal() < curved / 4)
    if is_kinked.any():
        return NoMode("rough", last, last.involved(is_kinked * 1.0))
    worst = np.nan_to_num(np.abs(near - np.eye(len(near))), nan=np.inf).max(axis=0).argmax()
    return NoMode("unbounded", last, last.involved(np.eye(len(near))[worst]))


def other_modes(density: Density, mode: Mode, starts: Iterable[Array]) -> list[Mode]:
    """Where the climbs from other starts end, if not at this mode.

    A climb that finds no mode counts only if it got higher, and then its last point stands for one.
    """
    found = [mode]

    def is_known(theta: Array) -> bool:
        return any(mode.sds_from(theta) < _SAME_MODE for mode in found)

    for start in starts:
        for _ in range(20):
            if is_finite(*density.evaluate(start)):
                break
            start = (start + mode.theta) / 2
        end = ascend(density, start, mode.root, has_arrived=is_known, forgetting=_FORGETTING)
        if is_known(end.theta):
            continue
        try:
            other = find_mode(density, end.theta)
        except NoMode as failure:
            if failure.last.value > max(mode.value for mode in found) + 1:
                raise
            continue
        if not is_known(other.theta):
            found.append(other)
    return found[1:]


def standard_normals(rng: np.random.Generator, size: int, k: int) -> Array:
    """(size, k), with sample mean 0 and covariance I exactly, so that neither has any noise."""
    normals = rng.standard_normal((size, k))
    normals -= normals.mean(axis=0)
    values, vectors = np.linalg.eigh(normals.T @ normals / (size - 1))
    return normals @ (vectors / np.sqrt(values)) @ vectors.T
