"""The tutorials run."""

import pytest
from support.data import ROOT


@pytest.mark.parametrize('path', sorted(ROOT.glob('tutorials/*.ipynb')), ids=lambda path: path.stem)
def test_tutorial(path, tmp_path):
    nbclient = pytest.importorskip('nbclient', reason='Running the tutorials needs the docs extra.')
    if 'skfem' in path.read_text('utf-8'):
        pytest.importorskip('skfem', reason='This tutorial needs scikit-fem, which the docs extra has.')
    notebook = pytest.importorskip('nbformat').read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=300, resources={'metadata': {'path': tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get('outputs', [])]
    assert any('image/png' in output.get('data', {}) for output in outputs)
    assert not any('SPAWarning' in output.get('text', '') for output in outputs)
