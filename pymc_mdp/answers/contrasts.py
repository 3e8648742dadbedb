"""Turn the ways of writing a contrast into weights on the coefficients."""

import re
import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..inputs.encoder import Encoder
from ..support.messages import listing, unknown_name
from ..support.options import is_number

_NUMBER = r"(?:\d++\.?\d*+|\.\d+)(?:[eE][+-]?\d+)?(?!\w)"


def contrast_matrix(spec: Any, encoder: Encoder) -> tuple[Array, Array, list[str]]:
    """The weights (m, K), one contrast a row; the constants to add (m,); and m labels."""
    names = encoder.coefficients
    if isinstance(spec, pd.DataFrame):
        labels = [str(label) for label in spec.index]
        rows = [_row(row, encoder) for _, row in spec.iterrows()]
    else:
        is_vector = np.iterable(spec) and all(map(is_number, spec))
        is_single = (
            isinstance(spec, str | Mapping | pd.Series) or is_vector or not np.iterable(spec)
        )
        items = [spec] if is_single else list(spec)
        rows = [_row(item, encoder) for item in items]
        labels = [
            i if isinstance(i, str) else _label(r, names) for i, r in zip(items, rows, strict=True)
        ]
    matrix = np.array(rows).reshape(-1, len(names) + 1)
    if not (len(matrix) and np.isfinite(matrix).all() and matrix[:, :-1].any(axis=1).all()):
        raise ValueError("Each contrast needs finite weights, at least one of them not zero.")
    return matrix[:, :-1], matrix[:, -1], labels


def _row(item: Any, encoder: Encoder) -> Array:
    """The weights and, last, the constant: (K + 1,)."""
    names = encoder.coefficients
    if isinstance(item, str):
        if item in names:
            return np.eye(1, len(names) + 1, names.index(item))[0]
        return _Expression(encoder.respelled(item), names).row()
    if isinstance(item, Mapping | pd.Series):
        return _from_mapping(item, encoder)
    if np.shape(item) != (len(names),) or not all(map(is_number, item)):
        raise ValueError(
            f"A contrast is an expression, a dict of weights, or {len(names)} numbers: one for "
            f"each of {listing(names)}. Got {reprlib.repr(item)}."
        )
    return np.array([*map(_as_float, item), 0.0])


def _from_mapping(mapping: Mapping[str, float] | pd.Series, encoder: Encoder) -> Array:
    names = encoder.coefficients
    row = np.zeros(len(names) + 1)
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
    """Recursive descent, in which only brackets recurse. A value is K weights and a constant."""

    def __init__(self, text: str, names: list[str]) -> None:
        self._text, self._size = text, len(names) + 1
        self._tokens: list[Any] = ["end", *reversed([*_tokens(text, names)])]

    def row(self) -> Array:
        try:
            with np.errstate(all="ignore"):  # weights that are not finite are refused later
                row = self._sum()
                row = row - self._sum() if self._take("=") else row
        except RecursionError:
            raise ValueError(f"The contrast {self._text[:40]!r}... is nested too deeply.") from None
        self._require(self._take("end"))
        return row

    def _take(self, *symbols: str) -> object:
        return self._tokens.pop() if self._tokens[-1] in symbols else None

    def _require(self, holds: object, remedy: str = "") -> None:
        if not holds:
            raise ValueError(
                f"The contrast {self._text!r} is not a linear combination, such as 'a - 2 * b'."
                + remedy
            )

    def _sum(self) -> Array:
        total = self._product()
        while self._tokens[-1] in ("+", "-"):  # read as the next product's sign
            total = total + self._product()
        return total

    def _product(self) -> Array:
        left = self._atom()
        while operator := self._take("*", "/"):
            right = self._atom()
            if operator == "*" and right[:-1].any():
                left, right = right, left
            self._require(not right[:-1].any(), " For a ratio or a product, combine the draws.")
            self._require(operator == "*" or right[-1])
            left = left * right[-1] if operator == "*" else left / right[-1]
        return left

    def _atom(self) -> Array:
        sign = 1
        while symbol := self._take("+", "-"):
            sign *= -1 if symbol == "-" else 1
        if self._take("("):
            value = self._sum()
            self._require(self._take(")"))
            return sign * value
        self._require(not isinstance(token := self._tokens.pop(), str))
        value = np.zeros(self._size)
        value[token[0]] = sign * token[1]
        return value


def _tokens(text: str, names: list[str]) -> Iterator[Any]:
    """Symbols as text; a name or a number as its position in a row, and its value there."""
    known = "|".join(map(re.escape, sorted(filter(None, names), key=len, reverse=True))) or "(?!)"
    token = re.compile(
        rf"(?P<name>{known})(?![\w.\[:(])|`(?P<quoted>[^`]*)`|(?P<number>{_NUMBER})"
        r"|(?P<symbol>[-+*/()=])|(?P<comma>,)|(?P<unknown>[\w.]+\([^)]*\)|[^-+*/=,\s]+)"
    )
    for match in token.finditer(text):
        kind, word = match.lastgroup, match[str(match.lastgroup)]
        if kind == "comma":
            raise ValueError(f"{text!r} has several contrasts. Pass them as a list, one a string.")
        if kind == "name" and re.fullmatch(_NUMBER, word) and word != text.strip():
            raise ValueError(
                f"In {text!r}, {word} could be a number or a coefficient. Put names in backticks "
                f"and write the number as {float(word)}, or pass a dict."
            )
        if kind == "symbol":
            yield word
        else:
            yield (-1, float(word)) if kind == "number" else (_position(word, names), 1.0)


def _label(row: Array, names: list[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for weight, name in zip(row, names, strict=False)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")
