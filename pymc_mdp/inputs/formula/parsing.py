"""Read a formula's text into terms, and their factors: columns, or Python code.

Nothing here evaluates it, or hands it to another library.
"""

import ast
import keyword
import math
import re
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import zip_longest
from typing import Literal

import pandas as pd

from ..limits import MOST_COEFFICIENTS

# An unclosed one runs to the end, so that no text is searched twice.
_STRING = r"""'(?:\\.|[^'\\])*+'?|"(?:\\.|[^"\\])*+"?"""

_STRING_OR_QUOTED_NAME = re.compile(rf"{_STRING}|`([^`]*)`", re.DOTALL)
_CATEGORY_FUNCTIONS = ("C", "factor")
_DEEPEST = 250  # so that Python's stack holds any walk of the tree
_OPERATOR = re.compile(r"\*\*|%in%|[-+*/:^~|()]")
_WORD = re.compile(r"[\w.\u0300-\u036f]+|`[^`]*`")
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_ATTRIBUTES = re.compile(r"(\.[^\W\d]\w*)*")
_INSIDE_BRACKETS = re.compile(rf"{_STRING}|`[^`]*`|[][(){{}}]", re.DOTALL)
_MOST_STEPS = 3_000_000  # of the algebra, each of which handles one factor


# Habits from R and elsewhere that a formula here spells differently.
_FOREIGN_FUNCTIONS = {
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
_FOREIGN_VALUES = {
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


@dataclass(frozen=True)
class Factor:
    """In the syntax tree, a name in backticks keeps them, so no two names can be confused."""

    label: str
    tree: ast.expr = field(compare=False)

    @classmethod
    def from_column(cls, name: str) -> "Factor":
        return cls(name, ast.Name(f"`{name}`", ast.Load()))

    @classmethod
    def from_code(cls, code: str) -> "Factor":
        """Its label is the code in Python's standard spacing."""
        try:
            tree = _syntax_tree(code)
            return cls(ast.unparse(tree).replace("\n", " "), tree)
        except (RecursionError, MemoryError):  # Python's parser says so of deep nesting
            raise ValueError(
                f"The term {code[:40]!r}... is nested too deeply. Add it to the data as a column."
            ) from None
        except (SyntaxError, ValueError):
            raise ValueError(
                f"The term {code!r} is not valid Python. {_syntax_remedy(code)}"
            ) from None

    @cached_property
    def column(self) -> str | None:
        """The column that this factor is, as it stands."""
        return name_of(self.tree)

    @property
    def declared_column(self) -> str | None:
        """The column in C(column, ...)."""
        return name_of(self.tree.args[0]) if declares_category(self.tree) else None  # type: ignore[attr-defined]

    @property
    def source(self) -> str | None:
        """The column that it is, as it stands or in C(). A column's name may be empty."""
        return self.declared_column if self.column is None else self.column

    @cached_property
    def calls(self) -> list[ast.Call]:
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]

    @cached_property
    def identifiers(self) -> set[str]:
        """The plain names, called or not, that may refer to something other than a column."""
        names = {node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name)}
        return {name for name in names - self.local_names if not name.startswith("`")}

    @cached_property
    def local_names(self) -> set[str]:
        """The names that a lambda or a comprehension defines."""
        nodes = list(ast.walk(self.tree))
        arguments = {node.arg for node in nodes if isinstance(node, ast.arg)}
        names = (node for node in nodes if isinstance(node, ast.Name))
        return arguments | {name.id for name in names if isinstance(name.ctx, ast.Store)}


def name_of(node: ast.AST) -> str | None:
    """The variable that a node is: a name, a `quoted name` or Q("name")."""
    if isinstance(node, ast.Name):
        return node.id[1:-1] if node.id.startswith("`") else node.id
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and len(node.args) == 1:
        argument = node.args[0]
        return str(argument.value) if isinstance(argument, ast.Constant) else None
    return None


def declares_category(node: ast.AST) -> bool:
    is_call = isinstance(node, ast.Call) and bool(node.args)
    return is_call and getattr(node.func, "id", "") in _CATEGORY_FUNCTIONS  # type: ignore[attr-defined]


def _syntax_tree(code: str) -> ast.expr:
    """Python cannot parse backticks, so each such name is masked and then put back."""
    mask = f"_{uuid.uuid4().hex}_"
    quoted: dict[str, str] = {}

    def masked(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        quoted[name := f"{mask}{len(quoted)}"] = match[0]
        return f" {name} "

    source = _STRING_OR_QUOTED_NAME.sub(masked, code).strip()
    tree = ast.parse(source, mode="eval").body
    lines, nodes = source.encode().splitlines(), list[ast.AST]([tree])
    for _ in range(_DEEPEST):
        for node in nodes:
            if isinstance(node, ast.Name):
                # Python folds letters such as the micro sign, and a column's name does not.
                typed = lines[node.lineno - 1][node.col_offset : node.end_col_offset].decode()
                node.id = quoted.get(
                    node.id, node.id if node.id.isascii() and typed.isascii() else typed
                )
        if not (nodes := [child for node in nodes for child in ast.iter_child_nodes(node)]):
            return tree
    raise RecursionError


def _syntax_remedy(code: str) -> str:
    plain = _STRING_OR_QUOTED_NAME.sub(" ", code)
    for sign, spelling in (
        ("%in%", "g.isin(['a', 'b']) for g %in% c('a', 'b')"),
        ("%%", "% for %%"),
        ("$", "a column's name alone, with the frame in data="),
        ("&&", "(a > 0) & (b > 0) for &&"),
        ("||", "(a > 0) | (b > 0) for ||"),
    ):
        if sign in plain:
            return f"Write {spelling}."
    if re.search(r"!(?!=)", plain):
        return "Write ~p for !p, and x.notna() for !is.na(x)."
    if "is.na" in plain:
        return "Write x.isna() for is.na(x)."
    if plain.startswith("as."):
        return "Write C(x) for as.factor(x), and x.astype(float) for as.numeric(x)."
    if reserved := [word for word in re.findall(r"\w+", plain) if keyword.iskeyword(word)]:
        return f"If {reserved[0]!r} is a column, put it in backticks: `{reserved[0]}`."
    return "Put names with spaces or symbols in `backticks`."


@dataclass(frozen=True)
class Token:
    kind: Literal["operator", "number", "column", "code", "dot", "end"]
    text: str


@dataclass(frozen=True)
class FormulaTerm:
    """A product of factors. With none it is the intercept."""

    factors: tuple[Factor, ...] = ()
    scale: float = 1.0  # as in 2:x

    @property
    def label(self) -> str:
        labels = [f"`{f.label}`" if ":" in f.label else f.label for f in self.factors]
        if self.scale != 1 or not labels:
            labels.insert(0, f"{self.scale:g}")
        return ":".join(labels)

    @property
    def key(self) -> tuple[frozenset[Factor], float]:
        """a:b and b:a are one term."""
        return frozenset(self.factors), self.scale

    def times(self, other: "FormulaTerm") -> "FormulaTerm":
        return FormulaTerm(
            tuple(dict.fromkeys(self.factors + other.factors)), self.scale * other.scale
        )


@dataclass
class RightSide:
    """The terms in the order of their columns, and what the algebra swallowed on the way."""

    terms: list[FormulaTerm] = field(default_factory=list)
    has_intercept: bool = True
    offsets: list[Factor] = field(default_factory=list)  # each is the argument of an offset()
    lost_powers: dict[Factor, int] = field(default_factory=dict)  # as in x**2, which is only x
    not_removed: list[FormulaTerm] = field(default_factory=list)  # subtracted, but never there

    @cached_property
    def factors(self) -> list[Factor]:
        """Those of the terms, then the offsets."""
        in_terms = (factor for term in self.terms for factor in term.factors)
        return list(dict.fromkeys([*in_terms, *self.offsets]))


@lru_cache(maxsize=16)
def tokenise(text: str) -> tuple[Token, ...]:
    return tuple(_tokens(text))


def _tokens(text: str) -> Iterator[Token]:
    position = 0
    while position < len(text):
        if text[position].isspace():
            position += 1
        elif operator := _OPERATOR.match(text, position):
            yield Token("operator", operator[0])
            position = operator.end()
        elif text[position] == "{":
            start, position = position, _after_brackets(text, position)
            yield Token("code", text[start + 1 : position - 1])
        elif word := _WORD.match(text, position):
            position = end_of_code(text, word.end())
            yield _word_token(word[0], text[word.start() : position])
        else:
            raise _unreadable(text, _stray_character(text[position]))


def _word_token(word: str, whole: str) -> Token:
    if whole != word:
        return Token("code", whole)
    if word == "." or _NUMBER.fullmatch(word):
        return Token("dot" if word == "." else "number", word)
    return Token("column", word[1:-1] if word.startswith("`") else word)


def end_of_code(text: str, position: int, whole: bool = True) -> int:
    """Past the calls, subscripts and attributes after a name; if not `whole`, those that close."""
    while True:
        position += len(_ATTRIBUTES.match(text, position)[0])  # type: ignore[index]
        if not text.startswith(("(", "["), position):
            return position
        try:
            position = _after_brackets(text, position)
        except ValueError:
            if whole:
                raise
            return position


def _after_brackets(text: str, position: int) -> int:
    depth = 0
    for mark in _INSIDE_BRACKETS.finditer(text, position):
        depth += (mark[0] in ("(", "[", "{")) - (mark[0] in (")", "]", "}"))
        if not depth:
            return mark.end()
    raise _unreadable(text, f"A {text[position]!r} is never closed, or a quote in it is not.")


def _stray_character(character: str) -> str:
    if character in "<>=!&":
        return "Put a comparison inside I(), as in I(z > 3)."
    return f"It has a stray {character!r}. Put names with spaces or symbols in `backticks`."


def _unreadable(text: str, remedy: str) -> ValueError:
    return ValueError(f"The formula {text!r} cannot be read. {remedy}")


def _sides(text: str) -> tuple[list[Token], list[Token]]:
    tokens, tilde = list(tokenise(text)), Token("operator", "~")
    if tokens.count(tilde) > 1 and Token("operator", "|") in tokens:
        raise _unreadable(text, "Instrumental variables are not supported.")
    if tokens.count(tilde) != 1 or tilde in (tokens[0], tokens[-1]):
        raise ValueError(f"The formula {text!r} must have the form 'y ~ a + b'.")
    return tokens[: tokens.index(tilde)], tokens[tokens.index(tilde) + 1 :]


def _split_at_bar(text: str) -> tuple[list[Token], list[Token] | None]:
    """The right side's terms, and its absorbed effects if it has any."""
    tokens, depth = _sides(text)[1], 0
    for position, token in enumerate(tokens):
        if token.kind == "operator":
            depth += (token.text == "(") - (token.text == ")")
            if token.text == "|" and not depth:
                return tokens[:position], tokens[position + 1 :]
    return tokens, None


def parse_effects(text: str) -> list[list[str]]:
    """The columns of each effect after the bar; several make an interaction."""
    if "|" not in text or (tokens := _split_at_bar(text)[1]) is None:
        return []
    if tokens == [Token("number", "0")]:  # as fixest says "none"
        return []
    effects: list[list[str]] = []
    for joint, token in zip_longest([Token("operator", "+"), *tokens[1::2]], tokens[::2]):
        factor = _factor(token) if token and token.kind in ("column", "code") else None
        name = factor.source if factor else None
        if name is None or joint.kind != "operator" or joint.text not in ("+", "^", ":"):
            raise _unreadable(
                text,
                "After '|' come the absorbed effects, as in | firm + state^year: only columns, "
                "with + between effects and ^ within one. Make anything else a column first; "
                "varying slopes and instruments are not supported.",
            )
        if joint.text == "+":
            effects.append([])
        effects[-1].append(name)
    return [list(dict.fromkeys(names)) for names in effects]


def _factor(token: Token) -> Factor:
    return Factor.from_code(token.text) if token.kind == "code" else Factor.from_column(token.text)


@lru_cache(maxsize=16)
def parse_outcome(text: str) -> FormulaTerm:
    """The left side. Of the operators only ':', the product, means there what it seems to."""
    tokens = [token for token in _sides(text)[0] if token.text not in ("(", ")")]
    operands, between = tokens[::2], tokens[1::2]
    is_product = len(operands) > len(between) and {*between} <= {Token("operator", ":")}
    if is_product and all(token.kind in ("column", "code") for token in operands):
        return FormulaTerm(tuple(dict.fromkeys(map(_factor, operands))))
    left = text.partition("~")[0].strip().replace("^", "**")
    raise ValueError(
        f"The formula {text!r} must have one outcome. For arithmetic, write I({left}); put a name "
        "with spaces or symbols in `backticks`."
    )


@lru_cache(maxsize=16)
def parse_right_side(
    text: str, dot: tuple[str, ...], user_defines_offset: bool = False
) -> RightSide:
    """`dot` has the columns that a dot stands for. The user's own offset() is a term like any."""
    try:
        side = _Parser(text, dot).parse()
    except RecursionError:
        raise _unreadable(text[:40], "Its brackets are nested too deeply.") from None
    return side if user_defines_offset else _with_offsets_apart(side)


def _with_offsets_apart(side: RightSide) -> RightSide:
    terms, offsets = [], []
    for term in side.terms:
        match term:
            case FormulaTerm(
                (Factor(label, ast.Call(func=ast.Name(id="offset"), args=[inner], keywords=[])),), 1
            ):
                offsets.append(Factor(label, inner))
            case _:
                terms.append(term)
    return replace(side, terms=terms, offsets=offsets)


@dataclass(frozen=True)
class _TermSet:
    """The value of a part of a formula."""

    members: dict[object, FormulaTerm]  # in order, by key
    drops_intercept: bool = False
    has_dot: bool = False

    @classmethod
    def distinct(cls, terms: Iterable[FormulaTerm], has_dot: bool = False) -> "_TermSet":
        members: dict[object, FormulaTerm] = {}
        for term in terms:
            members.setdefault(term.key, term)
            _check_count(len(members), MOST_COEFFICIENTS + 1)
        return cls(members, has_dot=has_dot)

    def __iter__(self) -> Iterator[FormulaTerm]:
        return iter(self.members.values())

    @property
    def size(self) -> int:
        return sum(len(term.factors) or 1 for term in self)

    def joined(self, *others: "_TermSet") -> "_TermSet":
        parts = [self, *others]
        return _TermSet.distinct(
            (t for part in parts for t in part), any(part.has_dot for part in parts)
        )


def _check_count(count: int, most: int) -> None:
    if count > most:
        raise ValueError(
            f"The formula expands to too many terms; the limit is {MOST_COEFFICIENTS:,} columns. "
            "Use fewer variables, or interactions of a lower order."
        )


class _Parser:
    """Recursive descent. From loose to tight, the operators are + -, then * / %in%, :, and **."""

    def __init__(self, text: str, dot: Sequence[str]) -> None:
        self._text, self._dot, self._side = text, dot, RightSide()
        self._steps = 0
        self._tokens = [Token("end", ""), *reversed(_split_at_bar(text)[0])]

    def parse(self) -> RightSide:
        terms = self._sum(_TermSet.distinct([FormulaTerm()]))
        if self._tokens[-1].kind != "end":
            raise self._unexpected()
        if any(term.scale != 1 and not term.factors for term in terms):
            raise _unreadable(self._text, "Put arithmetic inside I(), as in I(2 * x).")
        self._side.terms = sorted((t for t in terms if t.factors), key=lambda t: len(t.factors))
        self._side.has_intercept = FormulaTerm().key in terms.members
        return self._side

    def _spend(self, steps: int) -> None:
        self._steps += steps
        _check_count(self._steps, _MOST_STEPS)

    def _times(self, left: _TermSet, right: _TermSet) -> _TermSet:
        self._spend(left.size * (len(right.members) or 1) + right.size * (len(left.members) or 1))
        return _TermSet.distinct(
            (a.times(b) for a in left for b in right), left.has_dot or right.has_dot
        )

    def _take(self, *operators: str) -> str | None:
        token = self._tokens[-1]
        is_wanted = token.kind == "operator" and token.text in operators
        return self._tokens.pop().text if is_wanted else None

    def _unexpected(self) -> ValueError:
        token = self._tokens[-1]
        if token.text == "|":
            return _unreadable(
                self._text,
                "A term such as (1 | g) is a random effect, which fit does not model. To allow "
                "for dependence within groups, leave it out and pass cluster='g'; to check a "
                "Bambi model that has it, use robustify. To absorb a fixed effect instead, write "
                "y ~ x | g, with no brackets.",
            )
        found = "It ends too soon." if token.kind == "end" else f"{token.text!r} is out of place."
        return _unreadable(self._text, f"{found} Put names with spaces or symbols in `backticks`.")

    def _sum(self, start: _TermSet) -> _TermSet:
        members, drops_intercept, has_dot = dict(start.members), False, False
        while True:
            is_minus = False
            while sign := self._take("+", "-"):
                is_minus ^= sign == "-"
            part = self._product()
            self._spend(part.size)
            has_dot |= part.has_dot
            if part.drops_intercept or FormulaTerm().key in part.members:
                drops_intercept = part.drops_intercept != is_minus
                members.pop(FormulaTerm().key, None)
                members |= {} if drops_intercept else {FormulaTerm().key: FormulaTerm()}
            for term in (term for term in part if term != FormulaTerm()):
                if not is_minus:
                    members.setdefault(term.key, term)
                elif members.pop(term.key, None) is None:
                    self._side.not_removed.append(term)
            _check_count(len(members), 2 * MOST_COEFFICIENTS)  # some may yet be removed
            if self._tokens[-1] not in (Token("operator", "+"), Token("operator", "-")):
                return _TermSet(members, drops_intercept, has_dot)

    def _product(self) -> _TermSet:
        left = self._interaction()
        while operator := self._take("*", "/", "%in%"):
            right = self._interaction()
            if operator == "*":
                left = left.joined(right, self._interact(left, right))
            else:
                outer, inner = (left, right) if operator == "/" else (right, left)
                factors = tuple(dict.fromkeys(f for term in outer for f in term.factors))
                self._spend(outer.size)
                left = outer.joined(self._times(_TermSet.distinct([FormulaTerm(factors)]), inner))
        return left

    def _interaction(self) -> _TermSet:
        left = self._power()
        while self._take(":"):
            left = self._interact(left, self._power())
        return left

    def _interact(self, left: _TermSet, right: _TermSet) -> _TermSet:
        if not (left.has_dot or right.has_dot):  # t * . is meant to include t
            ours = {factor for term in left for factor in term.factors}
            repeated = [f for term in right for f in term.factors if f in ours]
            self._side.lost_powers |= dict.fromkeys(repeated, 2)
        return self._times(left, right)

    def _power(self) -> _TermSet:
        base = self._atom()
        while self._take("**", "^"):
            token = self._tokens.pop()
            if token.kind != "number" or not token.text.isdigit() or not int(token.text):
                raise _unreadable(self._text, "For a power of a variable, write I(x**0.5).")
            order, count = int(token.text), len(base.members)
            self._spend(base.size)
            if count == 1 and order > 1:
                self._side.lost_powers |= {f: order for term in base for f in term.factors}
            if all(len(term.factors) == 1 for term in base):
                orders = range(1, min(order, count, 20) + 1)
                _check_count(sum(math.comb(count, k) for k in orders), MOST_COEFFICIENTS)
            power = base
            for _ in range(min(order, count) - 1):
                power = self._times(power, base)
            base = power
        return base

    def _atom(self) -> _TermSet:
        if self._take("("):
            inner = self._sum(_TermSet({}))
            if not self._take(")"):
                raise self._unexpected()
            return inner
        if self._tokens[-1].kind in ("operator", "end"):
            raise self._unexpected()
        token = self._tokens.pop()
        if token.kind == "dot":
            return _TermSet.distinct(
                (FormulaTerm((Factor.from_column(name),)) for name in self._dot), has_dot=True
            )
        if token.kind != "number":
            return _TermSet.distinct([FormulaTerm((_factor(token),))])
        scale = float(token.text)
        return (
            _TermSet.distinct([FormulaTerm((), scale)])
            if scale
            else _TermSet({}, drops_intercept=True)
        )


def check_spelling(
    factor: Factor, is_column: Callable[[str], bool], defined: Collection[str]
) -> None:
    """`defined` has the names that the caller's program supplies."""
    for node in [factor.tree] if isinstance(factor.tree, ast.Name) else ast.walk(factor.tree):
        if remedy := _spelling_remedy(node, is_column, defined):
            raise ValueError(
                f"The term {factor.label!r} is not written as a formula here needs. {remedy}"
            )


def _spelling_remedy(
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
        case ast.Call(func=ast.Name(id=name)) if name in _FOREIGN_FUNCTIONS and name not in defined:
            return f"There is no {name}(): write {_FOREIGN_FUNCTIONS[name]}."
        case ast.Call(func=ast.Name(id="C" | "factor"), keywords=keys) if any(
            key.arg in ("ref", "reference", "base") for key in keys
        ):
            return f"Write {_FOREIGN_FUNCTIONS['relevel']}."
        case ast.Name(id=name) if name in _FOREIGN_VALUES and not (
            is_column(name) or name in defined
        ):
            return f"If {name} is not a column, write {_FOREIGN_VALUES[name]}."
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
