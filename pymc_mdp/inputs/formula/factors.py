"""One factor of a formula: a column, or Python code that is read here and never run."""

import ast
import keyword
import re
import uuid
from dataclasses import dataclass, field
from functools import cached_property

# An unclosed one runs to the end, so that no text is searched twice.
STRING = r"""'(?:\\.|[^'\\])*+'?|"(?:\\.|[^"\\])*+"?"""

_STRING_OR_QUOTED_NAME = re.compile(rf"{STRING}|`([^`]*)`", re.DOTALL)
_CATEGORY_FUNCTIONS = ("C", "factor")
_DEEPEST = 250  # so that Python's stack holds any walk of the tree


@dataclass(frozen=True)
class Factor:
    """In the syntax tree, a name in backticks keeps them, so no two names can be confused."""

    label: str
    tree: ast.expr = field(compare=False)

    @classmethod
    def of_column(cls, name: str) -> "Factor":
        return cls(name, ast.Name(f"`{name}`", ast.Load()))

    @classmethod
    def of_code(cls, code: str) -> "Factor":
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
