"""Turns formulas into MathML as the manual is built, so that a reader needs no script and no network."""

import html

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

logger = logging.getLogger(__name__)


def mathml(node, display):
    markup = convert(node.astext(), display=display)
    # The converter passes an unknown command through as text.
    if "\\" in html.unescape(markup):
        logger.warning("This formula has a command that cannot be rendered: %s", node.astext(), location=node)
    return markup


def write_inline(translator, node):
    translator.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def write_block(translator, node):
    translator.body.append(f'<div class="formula">{mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_inline, None), (write_block, None))
