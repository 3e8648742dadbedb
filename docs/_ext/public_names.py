"""A page for each name in api.md, and a link to it from every code span that holds the name."""

import doctest
import inspect
import re
from pathlib import Path
from pkgutil import resolve_name
from textwrap import indent

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.osutil import FileAvoidWrite

DOCS = Path(__file__).parents[1]
NAME_IN_INDEX = re.compile(r"\[`([\w.]+)`\]\(\.\./pymc_mdp/")
GUIDE_IN_INDEX = re.compile(r"\]\(([\w-]+)\.md")
INDEX = (DOCS / "api.md").read_text(encoding="utf-8")
NAMES = NAME_IN_INDEX.findall(INDEX)
# The models' names link without their prefix too, but for those that are common words.
SHORT_NAMES = "ddp", "heteroscedastic", "homoscedastic", "sandwich_likelihood"
TARGETS = {name: name for name in NAMES} | {name: f"models.{name}" for name in SHORT_NAMES}
SPAN = re.compile(r"(?:mdp\.|pymc_mdp\.)?([\w.]+)(?:\(.*\))?", re.DOTALL)
NO_LINK_INSIDE = nodes.reference, addnodes.pending_xref, nodes.title
# `fit` is also a group of a result, and Bambi and ArviZ have functions of the same names.
OTHER_MEANING_BEFORE = re.compile(r"(\bgroup|Bambi's|ArviZ's|PyMC's)\s$")
OTHER_MEANING_AFTER = re.compile(r"\sgroup\b")


def page(name: str, guides: list[str], related: list[str]) -> str:
    """The docstring, the picture that its example draws if it is a plot's, and where to read on."""
    member = resolve_name(f"pymc_mdp.{name}")
    module, _, short_name = f"pymc_mdp.{name}".rpartition(".")
    kind = "class" if inspect.isclass(member) else "function"
    parts = [
        f"{name}\n{'=' * len(name)}",
        f".. currentmodule:: {module}",
        f".. auto{kind}:: {short_name}",
    ]
    if name.startswith("plot_"):
        examples = doctest.DocTestParser().get_examples(member.__doc__)
        parts += [".. plot::", indent("".join(example.source for example in examples), "   ")]
    links = [", ".join(f":doc:`/{guide}`" for guide in guides)]
    links.append(", ".join(f"`{other}`" for other in related))
    parts += [".. seealso::", indent("\n\n".join(links), "   ")]
    return "\n\n".join(parts) + "\n"


def write_pages(app: Sphinx) -> None:
    """Each page points to the guides in its row of the index, and the names in its section."""
    folder = DOCS / "generated"
    folder.mkdir(exist_ok=True)
    for path in folder.glob("*.rst"):
        if path.stem not in NAMES:
            path.unlink()
    for section in INDEX.split("\n## "):
        for row in section.splitlines():
            for name in NAME_IN_INDEX.findall(row):
                related = [other for other in NAME_IN_INDEX.findall(section) if other != name]
                with FileAvoidWrite(folder / f"{name}.rst") as file:
                    file.write(page(name, GUIDE_IN_INDEX.findall(row), related))


def enclosing(node: nodes.Node, *kinds: type) -> nodes.Node | None:
    """The nearest node of these kinds that holds this one."""
    while node is not None and not isinstance(node, kinds):
        node = node.parent
    return node


def has_other_meaning(span: nodes.literal) -> bool:
    """Whether the words beside a name say that it is not this package's function."""
    table = enclosing(span, nodes.tgroup)
    if table and next(table.findall(nodes.entry)).astext() == "Group" and span.astext() == "fit":
        return True
    siblings, position = span.parent.children, span.parent.index(span)
    before = "".join(node.astext() for node in siblings[:position])
    after = "".join(node.astext() for node in siblings[position + 1 :])
    return bool(OTHER_MEANING_BEFORE.search(before) or OTHER_MEANING_AFTER.match(after))


def link_names(app: Sphinx, doctree: nodes.document) -> None:
    """Link each name to its page, also where the repository's reader is sent to its source."""
    for span in list(doctree.findall(nodes.literal)):
        match = SPAN.fullmatch(span.astext())
        name = match and TARGETS.get(match[1])
        if not name or app.env.docname == f"generated/{name}":
            continue
        source_link = enclosing(span, addnodes.download_reference)
        if not source_link and (enclosing(span, *NO_LINK_INSIDE) or has_other_meaning(span)):
            continue
        link = addnodes.pending_xref(
            "", span.deepcopy(), refdomain="py", reftype="obj", reftarget=f"pymc_mdp.{name}"
        )
        replaced = source_link or span
        replaced.parent.replace(replaced, link)


def setup(app: Sphinx) -> dict[str, bool]:
    """Sphinx calls this. The names are linked before it collects the files to download."""
    app.connect("builder-inited", write_pages)
    app.connect("doctree-read", link_names, priority=400)
    return {"parallel_read_safe": True}
