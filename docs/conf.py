"""Sphinx settings."""

project = 'pymor-spa'
author = 'The pymor-spa developers'
extensions = ['myst_parser', 'sphinx.ext.autodoc', 'sphinx.ext.napoleon']
exclude_patterns = ['_build']
default_role = 'code'
autodoc_member_order = 'bysource'
autodoc_typehints = 'none'
myst_heading_anchors = 3
html_show_copyright = False
html_theme_options = {'page_width': '1150px'}
