"""The site: these pages, and a reference made from the docstrings. It loads nothing from another server."""

import inspect
import re

import latex2mathml.converter
from docutils import nodes
from sphinx.addnodes import pending_xref

import torch_enz

project, release, copyright = "torch_enz", torch_enz.__version__, ""
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_default_options = {"members": True, "inherited-members": True, "special-members": "__call__"}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
python_maximum_signature_line_length = 100
python_use_unqualified_type_names = True

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False

# A docstring's reference to one of our names must resolve. The types of annotations need not.
nitpicky = True
nitpick_ignore_regex = [("py:class", r"[a-z].*|Any|Axes|Tensor"), ("py:(data|obj)", r"typing\..*"), ("py:exc", r".*")]


def skip_foreign_members(app, what, name, member, skip, options):
    """Leave out what a class has from torch or scikit-learn, and the fields that its docstring already lists."""
    function = getattr(member, "fget", member)
    is_ours = inspect.isfunction(function) and function.__module__.startswith("torch_enz")
    return skip or not (is_ours and function.__doc__)


def escape_formulas(app, what, name, documented, options, lines):
    """Docstrings write |x| for a magnitude, which reStructuredText would take for a substitution."""
    in_example = False
    for number, line in enumerate(lines):
        in_example = bool(line.strip()) and (in_example or line.lstrip().startswith(">>>"))
        if not in_example:
            lines[number] = re.sub(r"``.*?``|\|", lambda found: found[0] if found[0] != "|" else r"\|", line)


def allow_short_names(app, document):
    """Let :func:`recover` find torch_enz.recover from any module."""
    for reference in document.findall(pending_xref):
        if reference["refdomain"] == "py" and "refspecific" not in reference:
            reference["refspecific"] = True


def typeset(writer, node):
    """Browsers draw MathML themselves, so the formulas need no script."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = latex2mathml.converter.convert(node.astext(), display=display)
    writer.body.append(mathml.replace("<mi>ln</mi>", '<mo lspace="0.17em" rspace="0.17em">ln</mo>'))  # spaced as in TeX
    raise nodes.SkipNode


def setup(app):
    app.connect("autodoc-skip-member", skip_foreign_members)
    app.connect("autodoc-process-docstring", escape_formulas)
    app.connect("doctree-read", allow_short_names)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
