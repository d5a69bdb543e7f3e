"""Sphinx settings."""

import shutil
from pathlib import Path

# Sphinx reads only below this folder, so it gets a copy of the notebooks, which git ignores.
_copies = Path(__file__).with_name('tutorials')
_copies.mkdir(exist_ok=True)
(_copies / '.gitignore').write_text('*\n')
for _notebook in Path(__file__).parents[1].glob('tutorials/*.ipynb'):
    shutil.copy2(_notebook, _copies)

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
