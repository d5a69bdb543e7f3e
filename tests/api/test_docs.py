"""The code in the README and the docs runs, and they name what there is."""

import json
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from support.data import ROOT

import pymor_spa

PAGES = [
    page for page in [ROOT / 'README.md', *sorted(ROOT.glob('docs/*.md'))] if '```python' in page.read_text('utf-8')
]


@pytest.mark.slow
@pytest.mark.parametrize('page', PAGES, ids=lambda page: page.name)
def test_examples_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r'```python\n(.*?)```', page.read_text('utf-8'), re.DOTALL)
    assert blocks
    with warnings.catch_warnings():
        for block in blocks:
            exec(block, {})
    assert page.name != 'README.md' or not any(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.skipif(os.name == 'nt', reason='The commands are those of a POSIX shell.')
def test_commands_of_the_readme_work_as_typed(tmp_path):
    script = re.search(r'(?s)```sh\n(cd .*?)```', (ROOT / 'README.md').read_text('utf-8'))[1]
    environment = os.environ | {'PATH': f'{Path(sys.executable).parent}:{os.environ["PATH"]}', 'TMPDIR': str(tmp_path)}
    subprocess.run(['sh', '-ec', script], cwd=tmp_path, env=environment, check=True)
    assert {path.name for path in tmp_path.glob('*/*')} >= {'plate.cir', 'report.png'}


def test_links_of_the_readme_lead_somewhere():
    """Sphinx checks those of the manual."""
    for target in re.findall(r'\]\((?!http)([^)#]+)', (ROOT / 'README.md').read_text('utf-8')):
        assert (ROOT / target).exists(), target


@pytest.mark.parametrize('path', sorted(ROOT.glob('tutorials/*.ipynb')), ids=lambda path: path.stem)
def test_tutorial_is_stored_small_and_with_its_plots(path):
    text = path.read_text('utf-8')
    outputs = [output for cell in json.loads(text)['cells'] for output in cell.get('outputs', [])]
    assert any('image/png' in output.get('data', {}) for output in outputs) and len(text) < 200_000
    assert not any(output.get('name') == 'stderr' or output['output_type'] == 'error' for output in outputs)


def test_every_public_name_is_documented():
    text = (ROOT / 'docs/api.md').read_text('utf-8') + (ROOT / 'docs/errors.md').read_text('utf-8')
    for name in pymor_spa.__all__:
        assert getattr(pymor_spa, name).__doc__ and re.search(rf'\b{name}\b', text), name


def test_recipe_without_rslab_names_all_other_dependencies():
    block = re.search(r'(?s)\ndependencies = \[(.*?)\n\]', (ROOT / 'pyproject.toml').read_text('utf-8'))[1]
    recipe = re.search(r'pip install (.*)\npip install --no-deps', (ROOT / 'docs/large-models.md').read_text('utf-8'))[
        1
    ]
    assert {*recipe.split(), 'rslab'} == set(re.findall(r'"(\w+)>=', block))
