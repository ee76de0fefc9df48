"""Build the manual and the reference: sphinx-build docs build/manual."""

from typing import Any

import jaxcone

project = "jaxcone"
release = jaxcone.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]


def _without_constructor(app: Any, what: str, name: str, target: Any, *rest: Any) -> tuple[str, None] | None:
    """Only the calls make results, so the order of their fields is no part of the interface."""
    return ("", None) if isinstance(target, type) and issubclass(target, jaxcone.Result) else None


def _skip_tuple_fields(app: Any, what: str, name: str, target: Any, *rest: Any) -> bool | None:
    """A named tuple's signature lists them already."""
    return (target.__doc__ or "").startswith("Alias for field number") or None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _without_constructor)
    app.connect("autodoc-skip-member", _skip_tuple_fields)
