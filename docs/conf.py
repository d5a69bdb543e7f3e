"""Sphinx settings."""

import shutil
from pathlib import Path

# Sphinx reads only below this folder, so it gets a copy of the notebooks. Git ignores that, and myst-nb's pictures.
_docs = Path(__file__).parent
for _folder in (_docs / 'tutorials', _docs / 'jupyter_execute'):
    _folder.mkdir(exist_ok=True)
    (_folder / '.gitignore').write_text('*\n')
for _notebook in _docs.parent.glob('tutorials/*.ipynb'):
    shutil.copy2(_notebook, _docs / 'tutorials')

project = 'pymor-spa'
author = 'The pymor-spa developers'
extensions = ['myst_nb', 'sphinx.ext.autodoc', 'sphinx.ext.napoleon']
exclude_patterns = ['_build', 'jupyter_execute']
default_role = 'code'
autodoc_member_order = 'bysource'
autodoc_typehints = 'none'
nb_execution_mode = 'off'  # the notebooks are stored with their outputs
myst_heading_anchors = 3
html_show_copyright = False
html_theme_options = {'page_width': '1150px'}
