"""How Sphinx builds the manual: `make docs`. The site needs no network, to build or to read."""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.shell import BashLexer
from sphinx.util import logging

import hpccg

project, release = "hpccg", hpccg.__version__
author = copyright = "The hpccg developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# C' is a derivative, not a quotation.
smartquotes_action = "De"
# Docstrings mark names as Markdown does.
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
# Arguments that share a description stay in one entry.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
highlight_language = "none"

html_theme, html_title = "furo", f"hpccg {release}"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_math_renderer = "mathml"


def open_with_readme(app, name, source):
    """Make the README the first page, with its links as seen from docs/."""
    if name == "index":
        readme = Path(app.srcdir).parent / "README.md"
        app.env.note_dependency(readme)
        text = re.sub(r"\]\((?!https?:|#)", "](../", readme.read_text(encoding="utf-8"))
        text = text.replace("../docs/", "").replace("../CHANGELOG.md", "changelog.md")
        source[0] = f"{text}\n{source[0]}"


def typeset(writer, node):
    """Write a formula as MathML, which browsers typeset without a script."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    # The converter passes a command that it does not know through as text.
    if "\\" in mathml:
        logging.getLogger(__name__).warning("cannot typeset %s", node.astext(), location=node)
    writer.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_lexer("lammps", BashLexer)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("source-read", open_with_readme)
