"""Where the files lie, and the public benchmarks."""

import os
from functools import lru_cache
from pathlib import Path

import pytest

from pymor_spa import LRSPAReductor, load_model
from support.responses import relative_error

ROOT = Path(__file__).parents[2]
TEST_FILES = ROOT / 'tests' / 'files'
DATA = Path(os.environ.get('PYMOR_SPA_DATA', ROOT.parent / 'shared' / 'data'))


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f'The benchmark file {name} is absent. Point PYMOR_SPA_DATA at the folder that holds it.')
    return DATA / name


@lru_cache(16)
def benchmark(name, **options):
    return load_model(data_file(f'models/{name}.mat'), **options)


@lru_cache
def spa_error(name, r):
    """Several tests hold a result against that of SPA with the matrices of the same benchmark."""
    return relative_error(benchmark(name), LRSPAReductor(benchmark(name)).reduce(r))
