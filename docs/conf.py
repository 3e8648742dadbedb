"""Sphinx settings. Neither the build nor the built manual needs a network."""

import doctest
import sys
from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS

import pymc_mdp

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "pymc_mdp"
author = "The pymc_mdp developers"
copyright = f"2026, {author}"
release = pymc_mdp.__version__

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_nb",
    "numpydoc",
    "public_names",
    "sphinx-mathjax-offline",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.viewcode",
    "sphinx_codeautolink",
    "sphinx_copybutton",
]
exclude_patterns = ["_build"]

html_theme = "sphinx_book_theme"
html_title = "pymc_mdp"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_theme_options = {
    "footer_content_items": ["copyright.html"],
    "navbar_persistent": [],  # the sidebar has the search
    "use_download_button": False,
    "use_fullscreen_button": False,
}
copybutton_exclude = ".linenos, .gp, .go"  # prompts and output

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # gallery/run.py stores and checks the outputs

default_role = "literal"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
toc_object_entries = False
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
# Among the types, only this package's classes link: the others' manuals are online.
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS} | {
    name: f"pymc_mdp.{name}" for name in pymc_mdp.__all__ if name[0].isupper()
}
smartquotes = False  # "auto" in a docstring is code
codeautolink_global_preface = "import pymc_mdp as mdp"
plot_formats = [("png", 110)]
plot_html_show_formats = False
plot_html_show_source_link = False

# pytest runs the docstrings' examples; here only the pages' own are run.
doctest_test_doctest_blocks = ""
doctest_default_flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
