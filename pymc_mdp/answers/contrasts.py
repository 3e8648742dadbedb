"""Turn the ways of writing a contrast into weights on the coefficients."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.linalg import Array
from ..inputs.encoder import Encoder
from ..support.messages import listing, unknown_name
from ..support.options import is_number

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w)"


def contrast_matrix(spec: Any, encoder: Encoder) -> tuple[Array, Array, list[str]]:
    """The weights (one contrast a row), the constants to add, and labels."""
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
    """The weights and, last, the constant."""
    names = encoder.coefficients
    if isinstance(item, str):
        return _from_text(item if item in names else encoder.respelled(item), names)
    if isinstance(item, Mapping | pd.Series):
        return _from_mapping(item, encoder)
    if np.shape(item) != (len(names),) or not all(map(is_number, item)):
        raise ValueError(
            f"A contrast is an expression, a dict of weights, or {len(names)} numbers: one for "
            f"each of {listing(names)}. Got {item!r}."
        )
    return np.append(np.asarray(item, float), 0.0)


def _from_mapping(mapping: Any, encoder: Encoder) -> Array:
    names = encoder.coefficients
    row = np.zeros(len(names) + 1)
    for name, weight in mapping.items():
        if not is_number(weight):
            raise TypeError(f"The weight of {name!r} must be a number, not {weight!r}.")
        row[_position(name if name in names else encoder.respelled(str(name)), names)] += weight
    return row


def _position(name: str, names: list[str]) -> int:
    if name not in names:
        raise unknown_name("coefficient", name, names)
    return names.index(name)


def _from_text(text: str, names: list[str]) -> Array:
    """Names become placeholders, so that Python's parser can read the arithmetic."""
    known = "|".join(map(re.escape, sorted(filter(None, names), key=len, reverse=True)))
    token = re.compile(
        rf"\s*(?:(?P<name>{known})(?![\w.\[:(])|`(?P<quoted>[^`]*)`|(?P<plain>{_NUMBER}|[-+*/()=])"
        r"|(?P<comma>,)|(?P<unknown>[\w.]+\([^)]*\)|[^-+*/=,\s]+))"
    )
    parts = []
    for match in token.finditer(text):
        if match["comma"]:
            raise ValueError(f"{text!r} has several contrasts. Pass them as a list, one a string.")
        name = match["name"] or match["quoted"] or match["unknown"]
        if match["name"] and re.fullmatch(_NUMBER, name) and name != text.strip():
            raise ValueError(
                f"In {text!r}, {name} could be a number or a coefficient. Put names in backticks "
                f"and write the number as {float(name)}, or pass a dict."
            )
        parts.append(match["plain"] or f"_{_position(name, names)}")
    left, equals, right = " ".join(parts).partition("=")
    try:
        tree = ast.parse(f"({left}) - ({right})" if equals else left, mode="eval")
        return _evaluate(tree.body, len(names))
    except SyntaxError:
        raise ValueError(
            f"The contrast {text!r} is not a linear combination, such as 'a - 2 * b'."
        ) from None


def _evaluate(node: ast.expr, size: int) -> Array:
    if isinstance(node, ast.Name):
        return np.eye(1, size + 1, int(node.id[1:]))[0]
    if isinstance(node, ast.Constant):
        return np.append(np.zeros(size), float(str(node.value)))
    if isinstance(node, ast.UnaryOp):
        return _evaluate(node.operand, size) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp):
        left, right = _evaluate(node.left, size), _evaluate(node.right, size)
        if isinstance(node.op, ast.Add | ast.Sub):
            return left + right if isinstance(node.op, ast.Add) else left - right
        if isinstance(node.op, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
            return left * right[-1] if left[:-1].any() else right * left[-1]
        if isinstance(node.op, ast.Div) and right[-1] and not right[:-1].any():
            return left / right[-1]
    raise SyntaxError


def _label(row: Array, names: list[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for weight, name in zip(row, names, strict=False)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")
