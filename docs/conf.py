"""The documentation site. `scripts/docs` builds it; `index.md` lists its pages."""

import re
from importlib.metadata import version as installed_version
from pathlib import Path

import typer
from sphinx.util import logging
from typer.cli import get_docs_for_click

from campaign._cli import make_app

project = "Campaign"
release = installed_version("campaign-emulators")
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]

html_theme = "furo"
html_title = "Campaign"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["notebook.css"]

myst_heading_anchors = 3  # so that `page.md#heading` works here as it does in the repository
nb_execution_mode = "off"  # a notebook shows the outputs that it was saved with

default_role = "literal"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,RegressorMixin,BaseException,object",
}
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_preserve_defaults = True
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

_REMOTE_ASSET = re.compile(
    r"""(?:\bsrc=|<link\b[^>]*\bhref=|url\(|@import )["']?((?:https?:)?//[^"')\s]+)"""
)


def _write_command_reference(app):
    command = typer.main.get_command(make_app())
    text = get_docs_for_click(
        obj=command, ctx=typer.Context(command), name="campaign", title="Commands"
    )
    # Typer's own list of the commands cuts their summaries short, and the page has its contents.
    text = re.sub(r"\*\*Commands\*\*:.*?(?=^## )", "", text, count=1, flags=re.S | re.M)
    Path(app.srcdir, "commands.md").write_text(text)


def _refuse_remote_assets(app, error):
    """The site must work on a cluster with no route to the internet."""
    for path in [*Path(app.outdir).rglob("*.html"), *Path(app.outdir).rglob("*.css")]:
        for address in _REMOTE_ASSET.findall(path.read_text()):
            logging.getLogger(__name__).warning("%s loads %s from the network", path, address)


def setup(app):
    app.connect("builder-inited", _write_command_reference)
    app.connect("build-finished", _refuse_remote_assets)
