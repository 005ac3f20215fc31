"""Sphinx's settings for the manual. `make docs` builds it."""

from pyomo_splt.core.version import VERSION

project = "pyomo_splt"
release = VERSION
html_title = f"pyomo_splt {VERSION}"
html_theme = "furo"
html_show_copyright = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4

# Single backticks in a docstring name another public object, where there is one.
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the types in words.
napoleon_google_docstring = False
napoleon_use_ivar = True
