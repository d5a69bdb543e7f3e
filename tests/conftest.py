"""The two tiers, the threads of each test, and the fixtures that several folders use."""

import gc
import os
from functools import partial
from pathlib import Path
from unittest.mock import patch

# Each core has a test process, and threads would only get in the way. This has to precede the import of NumPy.
os.environ.setdefault('OPENBLAS_NUM_THREADS', '1')

import matplotlib.pyplot as plt
import pytest
from hypothesis import settings
from pymor.core.logger import set_log_levels

from pymor_spa.pencils.pencil import Pattern
from pymor_spa.spa.compress.plan import following, plan_for

pytest.register_assert_rewrite('support')

from support.plans import large_beyond  # noqa: E402

#: Every test in these folders is slow. Elsewhere a slow test has the marker.
SLOW_FOLDERS = [Path(__file__).resolve().parent / name for name in ('accuracy', 'routes', 'external', 'published')]

plt.switch_backend('Agg')
set_log_levels({'pymor': 'ERROR'})
settings.register_profile('seeded', derandomize=True, deadline=None, max_examples=25, database=None)
settings.register_profile('thorough', deadline=None, max_examples=500, database=None)
settings.load_profile('seeded')


def pytest_addoption(parser):
    parser.addoption('--slow', action='store_true', help='add the slow tier to the quick one')


def in_slow_folder(path):
    return any(path.is_relative_to(folder) for folder in SLOW_FOLDERS)


def named_paths(config):
    """Return the files and the slow folders on the command line. Their slow tests run without the option."""
    paths = [(config.invocation_params.dir / argument.partition('::')[0]).resolve() for argument in config.args]
    return [path for path in paths if path.is_file() or in_slow_folder(path)]


def pytest_ignore_collect(collection_path, config):
    path = collection_path.resolve()
    if config.getoption('slow') or not in_slow_folder(path):
        return None
    is_wanted = any(path.is_relative_to(named) or named.is_relative_to(path) for named in named_paths(config))
    return None if is_wanted else True


@pytest.hookimpl(tryfirst=True)  # -m has to see the marker
def pytest_collection_modifyitems(config, items):
    named = named_paths(config)
    kept = []
    left_out = []
    for item in items:
        path = item.path.resolve()
        if in_slow_folder(path):
            item.add_marker('slow')
        is_wanted = config.getoption('slow') or any(map(path.is_relative_to, named))
        (kept if is_wanted or not item.get_closest_marker('slow') else left_out).append(item)
    items[:] = kept
    config.hook.pytest_deselected(items=left_out)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all the imported libraries


def pytest_terminal_summary(terminalreporter, config):
    if not config.getoption('slow') and len(named_paths(config)) < len(config.args):
        terminalreporter.write_line('This was the quick tier. Pass --slow to add the slow one.')


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Turn the package's own threads off for a test and all its fixtures, unless it has the marker `threaded`."""
    with pytest.MonkeyPatch.context() as environment:
        if isinstance(item, pytest.Function) and not item.get_closest_marker('threaded'):
            environment.setenv('OMP_NUM_THREADS', '1')
        return (yield)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close('all')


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


@pytest.fixture(params=['all modes', 'projected'])
def method(request):
    """Send a small structure down both routes."""
    if request.param == 'projected':
        request.getfixturevalue('large')


@pytest.fixture
def factorizations():
    """Record the calls that factorize a sparse matrix."""
    with patch.object(Pattern, 'factorize', autospec=True, side_effect=Pattern.factorize) as calls:
        yield calls
