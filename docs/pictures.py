"""Draw the pictures of the manual and the README from the pages' own examples.

    python docs/pictures.py [PAGE ...]

A picture that follows a block of code is the last figure that the block drew.
"""

import doctest
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

DOCS = Path(__file__).parent
BLOCK = re.compile(
    r"^```(?P<kind>[^\n]+)\n(?P<code>.*?)^```\n(?:\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL | re.MULTILINE,
)


def draw(page: Path) -> None:
    """Run a page's examples in order, and save each picture that follows one."""
    names: dict[str, object] = {}
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        if block["kind"] in ("{doctest}", "pycon"):
            examples = doctest.DocTestParser().get_examples(block["code"])
            exec("".join(example.source for example in examples), names)
        elif block["picture"]:
            exec(block["code"], names)
        if block["picture"]:
            figure: Figure = plt.gcf()
            figure.savefig(page.parent / block["picture"], dpi=110, bbox_inches="tight")
        plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    pages = [Path(name) for name in sys.argv[1:]] or [DOCS.parent / "README.md", *DOCS.glob("*.md")]
    for page in pages:
        draw(page)
