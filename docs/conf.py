"""Sphinx settings."""

import doctest
from importlib.metadata import version as installed

project = "pymc_mdp"
author = "The pymc_mdp developers"
copyright = f"2026, {author}"
release = installed("pymc-mdp")

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.doctest"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = "pymc_mdp"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
default_role = "code"
myst_heading_anchors = 3
nb_execution_mode = "off"  # gallery/run.py stores and checks the outputs
autodoc_typehints = "none"
numpydoc_show_class_members = False
# pytest runs the docstrings' examples; here only the pages' own are run.
doctest_test_doctest_blocks = ""
doctest_default_flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
