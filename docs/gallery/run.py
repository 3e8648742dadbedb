"""Run the gallery's notebooks, and fail if their figures are not the stored ones.

    python docs/gallery/run.py [NAME ...]           check
    python docs/gallery/run.py --write [NAME ...]   store the new outputs and thumbnails

After --write, reread each notebook's words, which quote its figures. Cells tagged "mcmc" are run
but not compared, since a sampler's draws differ between machines. The picture of the cell tagged
"thumbnail" stands for the notebook in README.md.
"""

import argparse
import base64
import io
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image, ImageOps
from traitlets.config import Config

GALLERY = Path(__file__).resolve().parent
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}
# A warning starts with the path of the kernel's temporary file, and ends with the line of code.
WARNING = re.compile(r"^\S.*\.py:\d+: (\w+Warning: .*\n)(?:  .*\n)?", re.MULTILINE)
FIGURE = re.compile(r"-?\d+\.(\d+)")


def executed(path: Path) -> NotebookNode:
    """The notebook with fresh outputs, and nothing in it that belongs to this machine."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        config = Config()
        if os.name == "posix":  # private sockets, where the default would open TCP ports
            config.KernelManager.update(transport="ipc", ip=f"{folder}/kernel")
        client = NotebookClient(notebook, config=config, record_timing=False, coalesce_streams=True)
        client.execute(cwd=folder)
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        # Progress bars show only on a slow machine, and are known by their terminal codes.
        cell.outputs = [output for output in cell.outputs if "\x1b[" not in output.get("text", "")]
        for output in cell.outputs:
            if output.get("name") == "stderr":
                output.text = WARNING.sub(r"\1", output.text)
    return notebook


def printed(cell: NotebookNode) -> str:
    """A cell's text, and this package's warnings. Those of others vary with their version."""
    texts = []
    for output in cell.get("outputs", []):
        if output.get("name") == "stderr":
            texts += re.findall("MDPWarning: .*", output.text)
        elif "image/png" not in output.get("data", {}):  # a picture's size follows the fonts
            texts.append(output.get("text") or output.get("data", {}).get("text/plain", ""))
    return "\n".join(texts)


def agree(stored: str, fresh: str) -> bool:
    """Whether two outputs warn as often, and have the same decimals but for rounding."""
    old, new = list(FIGURE.finditer(stored)), list(FIGURE.finditer(fresh))
    if len(old) != len(new) or stored.count("MDPWarning") != fresh.count("MDPWarning"):
        return False
    return all(
        abs(float(a[0]) - float(b[0])) < 1.5 * 10 ** -len(a[1])
        for a, b in zip(old, new, strict=True)
    )


def differences(stored: NotebookNode, fresh: NotebookNode) -> list[str]:
    """A description of each cell whose output has changed."""
    return [
        f"{old.source}\n--- stored\n{printed(old)}\n--- now\n{printed(new)}\n"
        for old, new in zip(stored.cells, fresh.cells, strict=True)
        if "mcmc" not in old.metadata.get("tags", []) and not agree(printed(old), printed(new))
    ]


def thumbnail(notebook: NotebookNode) -> Image.Image:
    """The tagged cell's picture, on a white card of the same size for every notebook."""
    (cell,) = (cell for cell in notebook.cells if "thumbnail" in cell.metadata.get("tags", []))
    picture = Image.open(io.BytesIO(base64.b64decode(cell.outputs[-1].data["image/png"])))
    card = ImageOps.pad(picture.convert("RGB"), (460, 290), Image.Resampling.LANCZOS, "white")
    return ImageOps.expand(card, 10, "white").quantize(method=Image.Quantize.MAXCOVERAGE)


def main() -> int:
    """Run the notebooks that the command line names, or all."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="such as trial; the default is all")
    parser.add_argument("--write", action="store_true", help="store the new outputs")
    options = parser.parse_args()
    os.environ.pop("MPLBACKEND", None)  # it would keep the pictures out of the notebook
    paths = [GALLERY / f"{name}.ipynb" for name in options.names] or sorted(GALLERY.glob("*.ipynb"))
    status = 0
    for path in paths:
        start, fresh = time.monotonic(), executed(path)
        print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)
        if options.write:
            nbformat.write(fresh, path)
            thumbnail(fresh).save(GALLERY / "thumbnails" / f"{path.stem}.png", optimize=True)
        elif changed := differences(nbformat.read(path, as_version=4), fresh):
            print(*changed, f"If that is right, run this with --write {path.stem}", sep="\n")
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
