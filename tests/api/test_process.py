"""The package as a neighbour in a process: forks and warnings."""

import subprocess
import sys

import numpy as np
import pytest
from support.models import random_model

from pymor_spa import LRSPAReductor, SPAWarning, balred, fit

pytestmark = pytest.mark.threaded


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != 'linux', reason='Only Linux forks by default.')
def test_forked_children_reduce_after_their_parent():
    script = """
import multiprocessing
from pymor_spa import LRSPAReductor
from pymor_spa.examples import convection_diffusion_model, heat_model

def feedthrough(kind):
    reductor = inherited if kind == 2 else LRSPAReductor([heat_model, convection_diffusion_model][kind](70))
    return float(reductor.reduce(5).D.matrix[0, 0])

inherited = LRSPAReductor(heat_model(150))
inherited.reduce(2)
expected = [feedthrough(0), feedthrough(1)]
with multiprocessing.get_context('fork').Pool(2) as pool:
    found = pool.map_async(feedthrough, range(3)).get(120)
print(max(abs(a / b - 1) for a, b in zip(found, [*expected, feedthrough(2)])))
"""
    assert float(subprocess.run([sys.executable, '-c', script], capture_output=True, check=True).stdout) < 1e-6


@pytest.mark.parametrize(
    'call',
    [
        lambda: LRSPAReductor(random_model(0)).reduce(2, 1e-6),
        lambda: balred(random_model(0), 2, tol=1e-6),
        lambda: fit(s := 1j * np.geomspace(0.1, 100, 60), np.exp(-3 * s), 1),
    ],
)
def test_warnings_point_at_the_users_line(call):
    with pytest.warns(SPAWarning) as caught:
        call()
    assert {(each.filename, each.lineno) for each in caught} == {(__file__, call.__code__.co_firstlineno)}
