"""How Sphinx builds the manual."""

import sitktopo

project, release = "sitktopo", sitktopo.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
html_theme, html_show_copyright = "furo", False
default_role = "code"
# So that a link to a heading works here as it does in the repository.
myst_heading_anchors = 3
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
# So that the manual builds without PyTorch.
autodoc_mock_imports = ["torch"]
napoleon_use_ivar = True


def is_repetition(app, what, name, member, skip, options):
    """A parameter's getter and switches say what its setter says, and SimpleITK documents its process-wide settings."""
    return skip or getattr(member, "repeats_setter", False) or "Global" in name


def setup(app):
    app.connect("autodoc-skip-member", is_repetition)
