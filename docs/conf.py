"""The settings of the manual's site, which Sphinx builds."""

import re
import shutil
import sys
from pathlib import Path

import mixpyro

sys.path.insert(0, str(Path(__file__).parents[1]))
from docs.public import is_internal

project, release = "mixpyro", mixpyro.__version__
copyright = "The mixpyro developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = exclude_patterns = ["_templates"]

html_theme, html_title = "furo", f"mixpyro {release}"
html_static_path, html_css_files = ["_static"], ["site.css"]

# Pages keep to the Markdown that a checkout shows too, with the same anchors for headings.
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
myst_dmath_allow_space = myst_dmath_allow_digits = False
# The notebooks are committed with their outputs, and the tests run them.
nb_execution_mode = "off"

autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_inherit_docstrings = add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]

# Users receive or subclass these, so their constructors are no part of the interface.
_NEVER_BUILT = re.compile(
    r"\.(Model|Method|Prior|Family|Components|Data|Partition|\w*Fit|Program|Groups|Diagnosis"
    r"|Comparison|Study|Sensitivity)$"
)


def _signature(app, what, name, member, options, signature, returned):
    if not signature:
        return None
    # A prior's repr lists all its hyperparameters.
    shortened = re.sub(r"(?<==)([A-Z]\w+)\([^()]*\)", r"\1()", signature)
    return "" if _NEVER_BUILT.search(name) else shortened, None


def _is_internal(app, what, name, member, skip, options):
    # scikit-learn adds methods of its own to an estimator's class.
    is_borrowed = str(getattr(member, "__module__", "")).startswith("sklearn")
    document = app.env.current_document
    owner = getattr(sys.modules.get(document.autodoc_module), document.autodoc_class, None)
    return skip or is_borrowed or (isinstance(owner, type) and is_internal(owner, name))


def _copy_notebooks(app, config):
    """Sphinx reads only what lies under docs/."""
    shutil.rmtree(copies := Path(app.srcdir) / "notebooks", ignore_errors=True)
    copies.mkdir()
    for path in (copies.parents[1] / "notebooks").glob("*.ipynb"):
        text = path.read_text("utf-8").replace("](../docs/", "](../")
        (copies / path.name).write_text(text, "utf-8")


def _link_to_copies(app, page, source):
    source[0] = source[0].replace("../notebooks/", "notebooks/")


def setup(app):
    app.connect("config-inited", _copy_notebooks)
    app.connect("source-read", _link_to_copies)
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-skip-member", _is_internal)
