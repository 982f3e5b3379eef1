"""The manual's settings for Sphinx. `make docs` builds it."""

import sys
from pathlib import Path

import caraway

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project = "Caraway"
release = caraway.__version__

extensions = ["myst_parser", "formulas", "reference"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# Options such as --json are written in prose too, and must not become dashes.
smartquotes_action = "qe"
highlight_language = "text"

html_theme = "furo"
html_title = f"Caraway {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_use_index = False
