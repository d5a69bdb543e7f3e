"""The cores, the BLAS threads and the memory that the package takes."""

import ctypes
import os
import sys
import threading
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pymor_spa import LRSPAReductor
from pymor_spa.examples import heat_model
from pymor_spa.linalg import machine

pytestmark = pytest.mark.threaded


@pytest.mark.parametrize(('value', 'expected'), [('1', 1), ('3,2', 3), ('99', 8), ('', 8), ('0', 8), ('many', 8)])
def test_omp_num_threads_limits_the_cores(monkeypatch, value, expected):
    monkeypatch.setattr(os, 'sched_getaffinity', lambda _: range(8), raising=False)
    monkeypatch.setenv('OMP_NUM_THREADS', value)
    assert machine.core_count() == expected


def test_one_core_starts_no_threads(monkeypatch):
    monkeypatch.setenv('OMP_NUM_THREADS', '1')
    monkeypatch.setattr(machine, 'ThreadPoolExecutor', None)
    assert LRSPAReductor(heat_model(50)).reduce(4).order == 4


def blas_threads():
    return [pool['num_threads'] for pool in threadpool_info() if pool['user_api'] == 'blas']


def test_threads_that_overlap_give_blas_its_threads_back():
    has_entered, may_leave = threading.Event(), threading.Event()

    def second():
        with machine.serial_blas():
            has_entered.set()
            may_leave.wait()

    machine._thread_pools.cache_clear()  # other tests may have loaded more libraries since
    with threadpool_limits(2, 'blas'):
        before, thread = blas_threads(), threading.Thread(target=second)
        with machine.serial_blas():
            thread.start()
            has_entered.wait()
            during = blas_threads()
        may_leave.set()
        thread.join()
        assert during == [1] * len(before) and blas_threads() == before


@pytest.mark.skipif(sys.platform != 'linux', reason='The loaded libraries are read from /proc.')
def test_threadpoolctl_sees_the_blas_of_numpy_and_scipy():
    with open('/proc/self/maps') as maps:
        loaded = {line.split()[-1] for line in maps if 'libscipy_openblas' in line}
    assert {os.path.realpath(path) for path in loaded} <= {pool['filepath'] for pool in threadpool_info()}


def test_memory_on_windows(monkeypatch):
    class Status(ctypes.Structure):
        """The start of MEMORYSTATUSEX."""

        _fields_ = (('dwLength', ctypes.c_uint32), ('dwMemoryLoad', ctypes.c_uint32), ('ullTotalPhys', ctypes.c_uint64))

    def fill(buffer):
        status = Status.from_buffer(buffer)
        status.ullTotalPhys = 123_456_789
        return status.dwLength == ctypes.sizeof(buffer) == 64

    kernel = SimpleNamespace(GlobalMemoryStatusEx=fill)
    monkeypatch.setattr(ctypes, 'windll', SimpleNamespace(kernel32=kernel), raising=False)
    assert machine.memory_size() == 123_456_789
