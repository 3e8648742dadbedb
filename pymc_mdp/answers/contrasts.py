"""Read the ways of writing a contrast, and evaluate it with its gradient. Text is never run."""

import re
import reprlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..inputs.encoder import Encoder
from ..support.messages import listing, unknown_name
from ..support.options import is_number

_PATH_POINTS = 65
_NUMBER = r"(?:\d++\.?\d*+|\.\d+)(?:[eE][+-]?\d+)?(?!\w)"
# Each function, and its partial derivatives.
_OPERATIONS: dict[str, tuple[Callable[..., Array], Callable[..., tuple[Any, ...]]]] = {
    "+": (np.add, lambda a, b: (1, 1)),
    "-": (np.subtract, lambda a, b: (1, -1)),
    "*": (np.multiply, lambda a, b: (b, a)),
    "/": (np.divide, lambda a, b: (1 / b, -a / b**2)),
    "**": (np.power, lambda a, b: (b * a ** (b - 1), a**b * np.log(a))),
    "exp": (np.exp, lambda a: (np.exp(a),)),
    "log": (np.log, lambda a: (1 / a,)),
}


class Contrast(NamedTuple):
    """A function of K quantities, at their estimate and at P - 1 further points."""

    values: Array  # (P,)
    gradient: Array  # (K,), at the estimate: the weights, if it is linear
    constant: float  # its value at zero
    is_linear: bool = True
    denominators: tuple["Contrast", ...] = ()

    @property
    def is_constant(self) -> bool:
        return self.is_linear and not self.gradient.any()


def read_contrasts(spec: Any, encoder: Encoder, points: Array) -> tuple[list[Contrast], list[str]]:
    """With their labels. The first of the points (P, K) is the estimate."""
    if isinstance(spec, pd.DataFrame):
        items = [row for _, row in spec.iterrows()]
    else:
        is_vector = np.iterable(spec) and all(map(is_number, spec))
        is_single = isinstance(spec, str | Mapping | pd.Series) or not np.iterable(spec)
        items = [spec] if is_single or is_vector else list(spec)
    with np.errstate(all="ignore"):  # what is not finite is refused, or counted among the draws
        found = [_contrast(item, encoder, points) for item in items]
    linear = np.array([np.append(x.gradient, x.constant) for x in found if x.is_linear])
    if not found or any(x.is_constant for x in found) or not np.isfinite(linear).all():
        raise ValueError("Each contrast needs finite weights, at least one of them not zero.")
    if isinstance(spec, pd.DataFrame):
        return found, [str(label) for label in spec.index]
    return found, [
        item if isinstance(item, str) else _label(x.gradient, encoder.coefficients)
        for item, x in zip(items, found, strict=True)
    ]


def tangents(contrasts: list[Contrast], estimate: Array) -> tuple[Array, Array]:
    """The weights (m, K) and constants (m,) of the linear contrasts that touch these there."""
    constants = [
        x.constant if x.is_linear else x.values[0] - x.gradient @ estimate for x in contrasts
    ]
    return np.array([x.gradient for x in contrasts]), np.array(constants)


def exact_ends(
    contrast: Contrast, steps: Array, estimate: Array, at: Callable[[Array], Array]
) -> Array | None:
    """(2,): the interval of a monotone function of one linear contrast, as an odds ratio is.

    `steps` (2,) lead from its value to the ends of its tangent's interval, and `at` evaluates it at
    points (P, K). Only such a function takes the same values on any two paths along which the
    tangent rises alike. None for any other.
    """
    rises, used = np.linspace(steps[0], steps[1], _PATH_POINTS), np.flatnonzero(contrast.gradient)

    def along(shares: Array) -> Array:
        """Each coefficient makes its share of the rise, whatever its unit."""
        points = np.tile(estimate, (_PATH_POINTS, 1))
        points[:, used] += np.outer(rises, shares / shares.sum() / contrast.gradient[used])
        return at(points)

    first, second = along(np.ones(len(used))), along(1 + np.arange(len(used)))
    if not (np.isfinite([first, second]).all() and (np.diff(first) >= 0).all()):
        return None
    return first[[0, -1]] if np.allclose(first, second, 1e-9, 1e-9 * np.ptp(steps)) else None


def require_tangents(contrasts: list[Contrast], labels: list[str]) -> None:
    for x, label in zip(contrasts, labels, strict=True):
        if not (np.isfinite([x.values[0], *x.gradient]).all() and x.gradient.any()):
            raise ValueError(
                f"The contrast {label!r} has no finite value or no slope at the estimates. Check "
                "its denominators, and the signs under its logarithms and powers."
            )


def _contrast(item: Any, encoder: Encoder, points: Array) -> Contrast:
    names = encoder.coefficients
    if isinstance(item, str):
        if item in names:
            return _linear(np.eye(1, len(names), names.index(item))[0], points)
        return _Expression(encoder.respelled(item), names, points).contrast()
    if isinstance(item, Mapping | pd.Series):
        return _linear(_from_mapping(item, encoder), points)
    if np.shape(item) != (len(names),) or not all(map(is_number, item)):
        raise ValueError(
            f"A contrast is an expression, a dict of weights, or {len(names)} numbers: one for "
            f"each of {listing(names)}. Got {reprlib.repr(item)}."
        )
    return _linear(np.array([*map(_as_float, item)]), points)


def _linear(weights: Array, points: Array, constant: float = 0.0) -> Contrast:
    """A quantity that is NaN spoils only the contrasts that use it."""
    used = weights != 0
    return Contrast(points[:, used] @ weights[used] + constant, weights, constant)


def _applied(operation: str, *operands: Contrast) -> Contrast:
    """By the chain rule."""
    function, partials = _OPERATIONS[operation]
    slopes = partials(*(x.values[0] for x in operands))
    terms = [k * x.gradient for k, x in zip(slopes, operands, strict=True) if not x.is_constant]
    first, last = operands[0], operands[-1]
    stays_linear = {"+": True, "-": True, "*": len(terms) < 2, "/": last.is_constant}
    denominators = [inner for x in operands for inner in x.denominators]
    if operation == "/" and not last.is_constant:
        denominators.append(last)
    if operation == "**" and last.values[0] < 0 and not first.is_constant:
        denominators.append(first)
    return Contrast(
        function(*(x.values for x in operands)),
        sum(terms, np.zeros(len(first.gradient))),
        float(function(*(x.constant for x in operands))),
        all(x.is_linear for x in operands) and stays_linear.get(operation, not terms),
        tuple(denominators),
    )


def _from_mapping(mapping: Mapping[str, float] | pd.Series, encoder: Encoder) -> Array:
    names = encoder.coefficients
    row = np.zeros(len(names))
    for name, weight in mapping.items():
        if not is_number(weight):
            raise TypeError(f"The weight of {name!r} must be a number, not {weight!r}.")
        row[_position(name if name in names else encoder.respelled(str(name)), names)] += _as_float(
            weight
        )
    return row


def _position(name: str, names: list[str]) -> int:
    if name not in names:
        raise unknown_name("coefficient", name, names)
    return names.index(name)


def _as_float(weight: float) -> float:
    """An integer can be too large for one."""
    return float(weight) if not isinstance(weight, int) or weight.bit_length() < 1024 else np.inf


class _Expression:
    """Recursive descent, in which only brackets and powers recurse."""

    def __init__(self, text: str, names: list[str], points: Array) -> None:
        self._text, self._points = text, points
        self._tokens: list[Any] = ["end", *reversed([*_tokens(text, names)])]

    def contrast(self) -> Contrast:
        try:
            left = self._sum()
            whole = _applied("-", left, self._sum()) if self._take("=") else left
        except RecursionError:
            raise ValueError(f"The contrast {self._text[:40]!r}... is nested too deeply.") from None
        self._require(self._take("end"))
        return whole

    def _take(self, *symbols: str) -> str:
        return str(self._tokens.pop()) if self._tokens[-1] in symbols else ""

    def _require(self, holds: object) -> None:
        if not holds:
            raise ValueError(
                f"The contrast {self._text!r} cannot be read. Write it with names, numbers, "
                "brackets, + - * / **, exp and log, as in 'a - 2 * b' or 'exp(a) / b - 1'."
            )

    def _sum(self) -> Contrast:
        total = self._product()
        while operator := self._take("+", "-"):
            total = _applied(operator, total, self._product())
        return total

    def _product(self) -> Contrast:
        product = self._signed_power()
        while operator := self._take("*", "/"):
            product = _applied(operator, product, self._signed_power())
        return product

    def _signed_power(self) -> Contrast:
        sign = 1.0
        while symbol := self._take("+", "-"):
            sign *= -1 if symbol == "-" else 1
        power = self._atom()
        if self._take("**", "^"):
            power = _applied("**", power, self._signed_power())
        return power if sign > 0 else _applied("*", self._number(sign), power)

    def _atom(self) -> Contrast:
        function = self._take("exp", "log")
        if self._take("("):
            inner = self._sum()
            self._require(self._take(")"))
            return _applied(function, inner) if function else inner
        self._require(not isinstance(token := self._tokens.pop(), str))
        if isinstance(token, float):
            return self._number(token)
        return _linear(np.eye(1, self._points.shape[1], token)[0], self._points)

    def _number(self, value: float) -> Contrast:
        return _linear(np.zeros(self._points.shape[1]), self._points, value)


def _tokens(text: str, names: list[str]) -> Iterator[Any]:
    """Symbols as text, a number as a float, and a name as its position."""
    known = "|".join(map(re.escape, sorted(filter(None, names), key=len, reverse=True))) or "(?!)"
    token = re.compile(
        rf"(?P<name>{known})(?![\w.\[:(])|`(?P<quoted>[^`]*)`|(?P<number>{_NUMBER})"
        r"|(?P<symbol>\*\*|[-+*/^()=]|(?:exp|log)(?=\s*\())|(?P<comma>,)"
        r"|(?P<unknown>[\w.]+\([^)]*\)|[^-+*/^=,\s)]+)"
    )
    for match in token.finditer(text):
        kind, word = match.lastgroup, match[str(match.lastgroup)]
        if kind == "comma":
            raise ValueError(f"{text!r} has several contrasts. Pass them as a list, one a string.")
        if kind == "name" and re.fullmatch(_NUMBER, word) and word != text.strip():
            if f"`{word}`" not in text:
                raise ValueError(
                    f"In {text!r}, {word} could be a number or a coefficient. Put names in "
                    f"backticks and write the number as {float(word)}, or pass a dict."
                )
            kind = "number"  # as in `1` / `0` - 1
        if kind == "symbol":
            yield word
        else:
            yield float(word) if kind == "number" else _position(word, names)


def _label(row: Array, names: list[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for weight, name in zip(row, names, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")
