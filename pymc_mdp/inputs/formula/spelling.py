"""Habits from R and elsewhere that a formula here spells differently."""

import ast
import re
from collections.abc import Callable, Collection
from contextlib import suppress

import pandas as pd

from .parsing import Factor, end_of_code, name_of

_FUNCTIONS = {
    "ns": "cr(x, df=4, constraints='center') for a natural spline",
    "rcs": "cr(x, df=4, constraints='center') for a natural spline",
    "s": "bs(x, df=8) for a spline",
    "relevel": "C(g, Treatment('level')) to choose the reference level",
    "ordered": "C(g, Poly) for polynomial contrasts",
    "i": "C(g) for i(g), C(g, Treatment('level')) to choose its reference, and C(g):x for i(g, x)",
    "interaction": "C(a):C(b)",
    "ifelse": "np.where(condition, a, b)",
    "pmax": "np.maximum(a, b)",
    "pmin": "np.minimum(a, b)",
    "cut": "pd.cut(x, [0, 5, 10])",
    "c": "[1, 2] for c(1, 2)",
    "cbind": "one outcome; for successes in trials, I(k / n) with family='bernoulli', weights='n'",
    **dict.fromkeys(
        ("p", "prop", "proportion"),
        "I(k / n) with family='bernoulli', weights='n' for k in n trials",
    ),
    "ln": "log(x)",
    "mean": "center(x) to centre, or x.mean()",
    "sd": "scale(x) to standardise, or x.std()",
    "diff": "x.diff()",
}
_VALUES = {
    "TRUE": "True",
    "FALSE": "False",
    "T": "True",
    "F": "False",
    "NA": "np.nan",
    "Inf": "np.inf",
    "pi": "np.pi",
}
_START_OF_CODE = re.compile(r"(?<![\w.`])([^\W\d][\w.]*+)(?=\()")
_COLON = re.compile(r"(\[[^]]*\]?|`[^`]*`)|\s*+:\s*|(\s+)")


def check_spelling(
    factor: Factor, is_column: Callable[[str], bool], defined: Collection[str]
) -> None:
    """`defined` has the names that the caller's program supplies."""
    for node in [factor.tree] if isinstance(factor.tree, ast.Name) else ast.walk(factor.tree):
        if remedy := _remedy(node, is_column, defined):
            raise ValueError(
                f"The term {factor.label!r} is not written as a formula here needs. {remedy}"
            )


def _remedy(
    node: ast.AST, is_column: Callable[[str], bool], defined: Collection[str]
) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[inner]) if _is_scalar_logic(inner, is_column):
            return "On columns, write & | ~ for and, or, not; np.where for if; and .isin for in."
        case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=str() as level)) if (
            is_column(name)
        ):
            return f"For the rows of one level, write I({name} == {level!r})."
        case ast.BitXor():
            return "Write ** for a power, as in I(x**2); in Python ^ is an exclusive or."
        case ast.Name(id=name) if _is_attribute_of_a_column(name, is_column):
            return f"Put an attribute inside I(), as in I({name[1:-1]})."
        case ast.Call(func=ast.Name(id="offset")) if "offset" not in defined:
            return "An offset() is a term of its own, with one argument: y ~ x + offset(log(t))."
        case ast.Call(func=ast.Name(id=name)) if name in _FUNCTIONS and name not in defined:
            return f"There is no {name}(): write {_FUNCTIONS[name]}."
        case ast.Call(func=ast.Name(id="C" | "factor"), keywords=keys) if any(
            key.arg in ("ref", "reference", "base") for key in keys
        ):
            return f"Write {_FUNCTIONS['relevel']}."
        case ast.Name(id=name) if name in _VALUES and not (is_column(name) or name in defined):
            return f"If {name} is not a column, write {_VALUES[name]}."
        case ast.Attribute() if is_column(dotted := ast.unparse(node)):
            if not is_column(dotted.partition(".")[0]) or node.attr not in dir(pd.Series):
                return f"Inside a call, put a name with dots in backticks: `{dotted}`."
    return None


def _is_scalar_logic(node: ast.expr, is_column: Callable[[str], bool]) -> bool:
    """Python's own logic, asked of a column."""
    match node:
        case ast.BoolOp(values=[tested, *_]) | ast.IfExp(test=tested):
            pass
        case (
            ast.UnaryOp(op=ast.Not(), operand=tested)
            | ast.Compare(left=tested, ops=[ast.In() | ast.NotIn()])
        ):
            pass
        case _:
            return False
    return any(is_column(name) for name in map(name_of, ast.walk(tested)) if name is not None)


def _is_attribute_of_a_column(quoted: str, is_column: Callable[[str], bool]) -> bool:
    """A bare day.dt.year is read as one name."""
    owner, _, path = quoted.strip("`").partition(".")
    is_attribute = path.partition(".")[0] in dir(pd.Series) if path else False
    return is_attribute and is_column(owner) and not is_column(quoted.strip("`"))


def respelled(text: str, labels: Collection[str]) -> str:
    """The text with each of a formula's factors spaced and quoted as in its label."""
    parts, position = [], 0
    reach = 4 * max(map(len, labels), default=0)  # the rest would have to be spaces
    while start := _START_OF_CODE.search(text, position):
        label, length = _label_at(text[start.start() : start.end() + reach], labels)
        parts += [text[position : start.start()], label or start[0]]
        position = start.start() + (length or len(start[0]))
    joined = "".join([*parts, text[position:]])
    return _COLON.sub(lambda match: match[1] or match[2] or ":", joined)


def _label_at(text: str, labels: Collection[str]) -> tuple[str, int]:
    """The label that the text starts with, and its length there. A level is no part of it."""
    with suppress(ValueError):
        code = text[: end_of_code(text, text.index("("), whole=False)]
        for end in reversed([match.end() for match in re.finditer(r"\)(?=[.\[(]|$)", code)]):
            with suppress(ValueError):
                if (label := Factor.from_code(code[:end]).label) in labels:
                    return label, end
    return "", 0
