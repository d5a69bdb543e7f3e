"""Requests that the memory cannot hold."""

import subprocess
import sys

import pytest
import scipy.sparse as sps
from support.models import lti

from pymor_spa import InputError, LRSPAReductor
from pymor_spa.examples import heat_model


def test_too_many_outputs_are_refused_at_once():
    A, B, *_ = heat_model(200).to_matrices()
    with pytest.raises(InputError, match='too many outputs'):
        LRSPAReductor(lti((A, B, sps.identity(40_000, format='csr'))))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != 'linux', reason='The address space is read from /proc.')
def test_limited_address_space_never_aborts():
    pytest.importorskip('rslab')
    script = """
import resource
from pymor_spa import LRSPAReductor
from pymor_spa.examples import heat_model
from pymor_spa.linalg import factorization, machine
fom = heat_model(20, dimension=3)
limit = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize() + 150_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
assert machine.default_memory_budget() <= limit / 8
factorization._RSLAB_ARENA_BYTES = 0
try:
    LRSPAReductor(fom).reduce(4)
except MemoryError as error:
    print(error)
"""
    assert (
        'ulimit -v' in subprocess.run([sys.executable, '-c', script], capture_output=True, text=True, check=True).stdout
    )
