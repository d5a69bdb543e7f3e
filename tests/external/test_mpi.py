"""Sampling on a pool and a distributed model, by the scripts in mpi/ on two ranks."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.threaded


def run_on_two_ranks(script):
    pytest.importorskip('mpi4py', reason='These tests need the mpi extra.')
    mpiexec = shutil.which('mpiexec', path=os.pathsep.join([str(Path(sys.executable).parent), os.environ['PATH']]))
    if mpiexec is None:
        pytest.skip('There is no mpiexec. Install the mpi extra.')
    command = [mpiexec, '-n', '2', sys.executable, Path(__file__).parent / 'mpi' / script]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, env=dict(os.environ))
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout.splitlines()[-1])


def test_sampling_on_a_pool():
    result = run_on_two_ranks('pool.py')
    assert max(result[name] for name in ('sparse', 'dense', 'delay', 'lambda', 'adaptive')) < 1e-12
    assert (result['ranks'], result['pushes']) == ([0, 1], 1)
    message, frequency, finished = result['failure']
    assert 'ω = 2 rad/s' in message and 'OSError: the licence server is down' in message
    assert (frequency, finished) == (2, 1)


def test_distributed_model():
    result = run_on_two_ranks('distributed.py')
    assert result['ranks'] == 2 and max(result['distances']) < 1e-6
