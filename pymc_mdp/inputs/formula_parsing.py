"""Parse a formula and find what it refers to, without evaluating anything."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.utils.code import sanitize_variable_names

_COLOUR_CODES = re.compile(r"\x1b\[[0-9;]*m")
_AGGREGATE = re.compile(
    r"(nan)?(mean|median|std|var|min|max|quantile|percentile)|average|mode|ptp|rank|rankdata|zscore"
    r"|qcut|shift|cumsum|cumprod|rolling|groupby"
)


@dataclass(frozen=True)
class Expression:
    """One factor of a formula, as the syntax tree that formulaic would evaluate."""

    text: str
    tree: ast.expr
    aliases: dict[str, str]

    def name_of(self, node: ast.AST) -> str | None:
        """The variable that a node is: a name, a `quoted name` or Q("name")."""
        if isinstance(node, ast.Name):
            return self.aliases.get(node.id, node.id)
        if _calls(node, "Q") and isinstance(node, ast.Call):
            return getattr(node.args[0], "value", None)
        return None

    def names(self) -> list[str]:
        """Every name that is used as a value rather than called."""
        called = {id(node.func) for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        found = (self.name_of(node) for node in ast.walk(self.tree) if id(node) not in called)
        return [name for name in found if name is not None]

    def identifiers(self) -> set[str]:
        return {node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name)}

    def aggregates(self) -> bool:
        """Whether it calls a function that is known to look at other rows."""
        calls = [
            node.func
            for node in ast.walk(self.tree)
            if isinstance(node, ast.Call) and all(key.arg != "axis" for key in node.keywords)
        ]
        return any(_AGGREGATE.fullmatch(getattr(call, "attr", "")) for call in calls)

    def declared_category(self) -> str | None:
        """The variable in C(variable, ...)."""
        if _calls(self.tree, "C") and isinstance(self.tree, ast.Call):
            return self.name_of(self.tree.args[0])
        return None


def _calls(node: ast.AST, function: str) -> bool:
    return (
        isinstance(node, ast.Call) and getattr(node.func, "id", "") == function and bool(node.args)
    )


def parse(text: str, available: list[str], intercept: bool) -> tuple[Any, Any]:
    """The two sides of a formula; `available` is what a dot stands for."""
    try:
        formula = Formula(text, _context={"__formulaic_variables_available__": available})
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"The formula {text!r} cannot be read: {_COLOUR_CODES.sub('', str(error))}\n"
            "Put names with spaces or symbols in `backticks`. For groups, use C(g) or cluster=."
        ) from None
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not (
        isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula) and len(left) == 1
    ):
        raise ValueError(
            f"The formula {text!r} must have the form 'y ~ a + b', with one outcome and no '|'."
        )
    if not intercept:
        right = SimpleFormula([term for term in right if str(term) != "1"])
    return left, right


def expressions(side: Any) -> Iterator[Expression]:
    factors = {factor.expr: factor for term in side for factor in term.factors}
    for text, factor in factors.items():
        if factor.eval_method.value == "lookup":
            yield Expression(text, ast.Name("_"), {"_": text})
        elif factor.eval_method.value == "python":
            aliases: dict[str, str] = {}
            code = sanitize_variable_names(text, {}, aliases)
            try:
                yield Expression(text, ast.parse(code, mode="eval").body, aliases)
            except SyntaxError:
                raise ValueError(f"The term {text!r} is not valid Python. Rename it.") from None
