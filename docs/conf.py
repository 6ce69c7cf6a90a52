"""Sphinx settings for the manual. Build it with `make docs`."""

import sirfarm

project = "sirfarm"
release = sirfarm.__version__
copyright = "The sirfarm authors"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]

# The pages are plain Markdown, so they also read well in the repository.
myst_heading_anchors = 6
highlight_language = "shell"  # of indented blocks
smartquotes = False  # it would turn --option into a dash

default_role = "literal"  # `name` in a docstring is code, as in Markdown
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give units and shapes, which annotations cannot
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "sirfarm"
html_copy_source = False


def setup(app):
    from pygments.lexers import TextLexer

    app.add_lexer("csv", TextLexer)
