"""The cores and the memory of this machine."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar('Item')
Result = TypeVar('Result')


def core_count() -> int:
    if hasattr(os, 'sched_getaffinity'):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def default_memory_budget() -> float:
    """Return the bytes that factorizations may hold: an eighth of the memory, or 1 GB if that is unknown."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE'))
    with suppress(ValueError, OSError):
        sizes.append(int(Path('/sys/fs/cgroup/memory.max').read_text()))
    return min(sizes) / 8 if sizes else 1e9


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
    with serial_blas(), ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, items))
