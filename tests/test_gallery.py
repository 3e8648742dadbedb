"""What is stored of the gallery. `python docs/gallery/run.py` checks its figures."""

import json
import re
from pathlib import Path

import pytest

GALLERY = Path(__file__).parents[1] / "docs" / "gallery"
LOCAL_PATH = re.compile(r"/(tmp|home|root|Users|var)/|[A-Z]:\\\\|site-packages|ipykernel_")


@pytest.mark.parametrize("path", sorted(GALLERY.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_listed_was_run_in_order_and_holds_no_local_path(path):
    notebook = json.loads(path.read_text(encoding="utf-8"))
    code = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    # The pictures are taken out, as their base64 could spell anything.
    pictures = [o.get("data", {}).pop("image/png", None) for cell in code for o in cell["outputs"]]
    assert any(pictures)
    assert not LOCAL_PATH.search(json.dumps(notebook))
    assert f"({path.name})" in (GALLERY / "README.md").read_text(encoding="utf-8")
    assert sum("thumbnail" in cell["metadata"].get("tags", []) for cell in code) == 1
    assert (GALLERY / "thumbnails" / f"{path.stem}.png").is_file()
