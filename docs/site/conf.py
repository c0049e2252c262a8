"""Sphinx's settings. `build.py` gathers the pages and runs it."""

from docutils import nodes
from latex2mathml.converter import convert

project = "lbp-cvx"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
default_role = "py:obj"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
strip_signature_backslash = True  # keeps the underscore that ends an attribute's name
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = "lbp-cvx"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"
html_static_path = ["style.css"]
html_css_files = ["style.css"]


def inline_math(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def block_math(writer, node):
    writer.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    """Formulas become MathML, which a browser typesets without scripts or a network."""
    app.add_html_math_renderer("mathml", (inline_math, None), (block_math, None))
