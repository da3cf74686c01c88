"""Settings of the manual's site. Build it with `sphinx-build -W docs build/manual`."""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_sphinx"))

project = html_title = "flexcvx"
release = installed_version("flexcvx")
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "api_reference",
    "home_page",
]

# Headings get the anchors that repository browsers give them, so a link works in both.
myst_heading_anchors = 4
highlight_language = "none"
smartquotes_action = "D"  # dashes only, since quotation marks in docstrings stand for strings

default_role = "code"  # docstrings put names in single backticks
add_module_names = False
autodoc_typehints = "none"
maximum_signature_line_length = 300
napoleon_numpy_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["wide.css"]
html_show_copyright = False
html_copy_source = False
