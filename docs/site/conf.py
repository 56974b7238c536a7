"""Sphinx's settings. build.py puts the pages together."""

import mralp

project = "mralp"
release = mralp.__version__
author = "The mralp developers"
copyright = f"2026, {author}"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings have the types
autodoc_mock_imports = ["jax", "pytensor"]
napoleon_use_ivar = True
napoleon_use_rtype = False
strip_signature_backslash = True  # which keeps the underscore that ends an attribute
default_role = "code"

html_theme = "furo"
html_title = "mralp"
html_show_sourcelink = False
