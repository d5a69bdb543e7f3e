import gc
import os
from functools import partial

# Each core has a test process, and threads would only get in the way. This has to precede the import of NumPy.
os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')

import matplotlib
import pytest
from hypothesis import settings
from pymor.core.logger import set_log_levels
from support.plans import large_beyond

from pymor_spa.spa.compress.plan import following, plan_for

#: The tests that run with the package's own threads all the same.
THREADED = ('test_process', 'test_sparse', 'test_on_demand', 'test_multigrid', 'test_shortcuts', 'test_mpi')

matplotlib.use('Agg')
set_log_levels({'pymor': 'ERROR'})
settings.register_profile('seeded', derandomize=True, deadline=None, max_examples=25, database=None)
settings.register_profile('thorough', deadline=None, max_examples=500, database=None)
settings.load_profile('seeded')


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all the imported libraries


@pytest.fixture(autouse=True, scope='module')
def threads(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.module.__name__ not in THREADED:
            patch.setenv('OMP_NUM_THREADS', '1')
        yield


@pytest.fixture
def large():
    """Treat every model as large, so that the sparse algorithms can be checked against dense formulas."""
    with large_beyond():
        yield


@pytest.fixture
def large_beyond_300():
    with large_beyond(300):
        yield


@pytest.fixture
def no_dense_fallback():
    """A model of just over 2000 states takes the route of one beyond 4000, where a sparse failure stays a failure."""
    with following(partial(plan_for, limits=(600, 2000, 2000))):
        yield
