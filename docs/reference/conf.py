"""Sphinx's settings for the reference manual, which ``scripts/docs`` builds."""

from typing import Any

project = "torchcurv"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.mathjax", "sphinx.ext.napoleon"]
autoclass_content = "class"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"


def _keep_stars(*arguments: Any) -> None:
    """In a list of argument names, ``**options`` is no markup."""
    lines = arguments[-1]
    lines[:] = [line.replace(" **", r" \*\*") for line in lines]


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _keep_stars, priority=900)
