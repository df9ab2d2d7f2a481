"""How Sphinx builds the manual; see `make docs`."""

from gpuchisel import __version__

project, release = "gpuchisel", __version__
copyright = "2026, the gpuchisel developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]

myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3  # so that a link to a heading is checked
nb_execution_mode = "off"  # the notebook keeps its outputs, and a test runs it

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
default_role = "py:obj"
numpydoc_show_class_members = False

html_theme = "sphinx_book_theme"
html_title = f"gpuchisel {release}"
html_theme_options = {"use_download_button": False}
