"""A task that runs beside a block of code."""

import pytest

from pymor_spa.linalg.machine import in_background

pytestmark = pytest.mark.threaded


@pytest.mark.parametrize('cores', ['1', '2'])
def test_task_beside_a_block_runs_and_passes_its_exception_on(monkeypatch, cores):
    monkeypatch.setenv('OMP_NUM_THREADS', cores)
    with pytest.raises(ZeroDivisionError), in_background(lambda: 1 / 0):
        pass
