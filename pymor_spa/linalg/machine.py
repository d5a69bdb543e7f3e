"""The cores and the memory of this machine."""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar('Item')
Result = TypeVar('Result')

#: Factorizations may hold this share of the memory. The bases and the solver's workspace need several times as much.
_BUDGET_SHARE = 1 / 8
#: What a machine is taken to have if it does not tell.
_ASSUMED_MEMORY = 8e9
#: Each thread reserves address space for its heap, its stack and its workspace.
_ADDRESS_SPACE_A_THREAD = 4e9

_worker = threading.local()


def core_count() -> int:
    """Return how many threads to work with. A worker of `in_threads` gets its share of them."""
    if hasattr(_worker, 'cores'):
        return int(_worker.cores)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, 'sched_getaffinity') else os.cpu_count() or 1
    return int(max(1, min(cores, _address_space_limit() / _ADDRESS_SPACE_A_THREAD)))


def memory_size() -> float:
    """Return the bytes that this process may use: the least of the machine's memory and the limits set on it."""
    sizes: list[float] = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE'))
    with suppress(ValueError, OSError):
        sizes.append(int(Path('/sys/fs/cgroup/memory.max').read_text()))
    return min(_address_space_limit(), min(sizes, default=_ASSUMED_MEMORY))


def default_memory_budget() -> float:
    return _BUDGET_SHARE * memory_size()


def require_address_space(nbytes: float, reserved: float, purpose: str) -> None:
    """Raise `MemoryError` before a library that would abort the process runs into the limit.

    The library may have `reserved` so many bytes already, without using them.
    """
    limit, used = _address_space_limit(), 0.0
    if limit == math.inf:
        return
    with suppress(ValueError, OSError):
        mapped, resident = (
            int(n) * os.sysconf('SC_PAGE_SIZE') for n in Path('/proc/self/statm').read_text().split()[:2]
        )
        used = mapped - (reserved if mapped - resident > reserved else 0)
    if used + nbytes > limit:
        raise MemoryError(
            f'{purpose} needs {nbytes / 1e9:.2f} GB, but the address space is limited to {limit / 1e9:.2f} GB, of '
            f'which {used / 1e9:.2f} GB are in use. Raise the limit (ulimit -v).'
        )


def _address_space_limit() -> float:
    if sys.platform == 'win32':
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread, whose idle workers would otherwise spin on the cores that ours need."""
    with _thread_pools().limit(limits=1, user_api='blas'):
        yield


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map a function that releases the GIL over `items`, one thread a core."""
    workers = min(len(items), core_count())
    if workers <= 1:
        return [function(item) for item in items]
    share = _worker, 'cores', core_count() // workers
    with serial_blas(), ThreadPoolExecutor(workers, initializer=setattr, initargs=share) as pool:
        return list(pool.map(function, items))
