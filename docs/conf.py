"""Sphinx's settings. The site builds and shows its formulas without a network."""

import re
import sys
from importlib.metadata import version as installed_version
from pathlib import Path

DOCS = Path(__file__).parent
sys.path[:0] = [str(DOCS), str(DOCS.parent)]

project = html_title = "dolfinx_eqflux"
release = installed_version("dolfinx-eqflux")

extensions = [
    "gallery",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
add_module_names = False

html_theme = "furo"
html_show_copyright = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]


def allow_plurals(app, what, name, member, options, lines):
    """Docstrings write ``Function``s, but reStructuredText wants a break before the s."""
    lines[:] = [re.sub(r"(?<=\w``)s\b", r"\\ s", line) for line in lines]


def setup(app):
    """Sphinx's entry point."""
    app.connect("autodoc-process-docstring", allow_plurals)
