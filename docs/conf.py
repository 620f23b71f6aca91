"""Sphinx's settings for the manual. `make docs` builds it, with the repository's root as source.

That keeps the links between pages and notebooks the same on the site as in plain Markdown.
"""

import inspect
from pathlib import Path

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util import logging

import masked_reliability as mr

ROOT = Path(__file__).parents[1]

project, version, release = "masked_reliability", mr.__version__, mr.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_external_toc",
]
include_patterns = ["*.md", "docs/*.md", "docs/reference/*", "notebooks/*.ipynb"]
external_toc_path = "docs/contents.yml"
use_multitoc_numbering = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make check-notebooks` runs them.

default_role = "py:obj"
autodoc_typehints = "none"
add_module_names = False
python_maximum_signature_line_length = 100

html_theme, html_title = "furo", f"masked_reliability {version}"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"


def write_formula(writer, node):
    """Typeset a formula as MathML, so that the site needs no script from elsewhere."""
    try:
        mathml = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    except MathError as error:
        logging.getLogger(__name__).warning("%s", error, location=node)
    else:
        writer.body.append(mathml)
    raise nodes.SkipNode


def public_names():
    """Yield the full name of everything that tests/public_api.txt lists."""
    for line in (ROOT / "tests" / "public_api.txt").read_text().splitlines():
        yield f"masked_reliability.{line.partition('(')[0]}"


def check_reference(app, error):
    """Warn, and so fail the build, if a public name has no entry in the reference."""
    if error is None:
        for name in set(public_names()) - set(app.env.get_domain("py").objects):
            logging.getLogger(__name__).warning("%s has no entry in the reference", name)


def describe_shared_arguments(app, what, name, member, options, lines):
    """Add the text on the arguments that the predictions share, which a base class holds."""
    if member is mr.Fit:
        lines[:] = [*lines, "", *inspect.getdoc(mr.Fit.__base__).splitlines()]


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("autodoc-process-docstring", describe_shared_arguments, priority=100)
    app.connect("build-finished", check_reference)
