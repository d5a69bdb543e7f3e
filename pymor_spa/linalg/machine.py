"""The cores and the memory of this machine."""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar('Item')
Result = TypeVar('Result')

#: Factorizations may hold this fraction of the memory. The bases and the solver's workspace need several times as much.
_MEMORY_BUDGET_FRACTION = 1 / 8
#: A machine that does not tell its memory is taken to have this many bytes.
_ASSUMED_MEMORY = 8e9
#: Each thread reserves this much address space for its heap, its stack and its workspace.
_ADDRESS_SPACE_PER_THREAD = 4e9

#: A worker thread has its number of `cores` here, and the thread that survived a fork has its `executor`.
_thread = threading.local()
_blas_lock = threading.Lock()


def _after_fork() -> None:
    """Give the thread that survived a fork a new one, to which `fork_safe` hands its calls."""
    _thread.executor = ThreadPoolExecutor(1)


if hasattr(os, 'register_at_fork'):
    os.register_at_fork(after_in_child=_after_fork)


def core_count() -> int:
    """Return how many threads to work with. A worker of `in_threads` gets its part of them."""
    if hasattr(_thread, 'cores'):
        return int(_thread.cores)
    cores = _available_cores()
    with suppress(KeyError, ValueError):  # OpenMP allows a list, with a number for each level of nesting
        requested = int(os.environ['OMP_NUM_THREADS'].split(',')[0])
        if requested > 0:
            cores = min(cores, requested)
    return int(max(1, min(cores, _address_space_limit() / _ADDRESS_SPACE_PER_THREAD)))


def _available_cores() -> int:
    if hasattr(os, 'sched_getaffinity'):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _set_core_count(cores: int) -> None:
    """Set what `core_count` returns in this thread."""
    _thread.cores = cores


def memory_size() -> float:
    """Return the bytes that this process may use: the least of the machine's memory and the limits set on it."""
    sizes: list[float] = []
    with suppress(AttributeError):
        sizes.append(_windows_memory())
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE'))
    with suppress(ValueError, OSError):
        sizes.append(int(Path('/sys/fs/cgroup/memory.max').read_text()))
    return min(_address_space_limit(), min(sizes, default=_ASSUMED_MEMORY))


def _windows_memory() -> int:
    """Read MEMORYSTATUSEX as eight 64-bit words. The first starts with its length, and the second is the memory."""
    status = (ctypes.c_uint64 * 8)(64)
    kernel = ctypes.windll.kernel32  # type: ignore[attr-defined]
    return status[1] if kernel.GlobalMemoryStatusEx(status) else int(_ASSUMED_MEMORY)


def default_memory_budget() -> float:
    """Return the bytes that factorizations may hold unless the user says otherwise."""
    return _MEMORY_BUDGET_FRACTION * memory_size()


def require_address_space(nbytes: float, reserved: float, purpose: str) -> None:
    """Raise `MemoryError` before a library that would abort the process runs into the limit.

    The library may have `reserved` so many bytes already, without using them.
    """
    limit = _address_space_limit()
    if limit == math.inf:
        return
    used = 0.0
    with suppress(ValueError, OSError):
        mapped_pages, resident_pages = Path('/proc/self/statm').read_text().split()[:2]
        page_size = os.sysconf('SC_PAGE_SIZE')
        mapped = int(mapped_pages) * page_size
        resident = int(resident_pages) * page_size
        is_still_reserved = mapped - resident > reserved
        used = mapped - reserved if is_still_reserved else mapped
    if used + nbytes > limit:
        raise MemoryError(
            f'{purpose} needs {nbytes / 1e9:.2f} GB, but the address space is limited to {limit / 1e9:.2f} GB, of '
            f'which {used / 1e9:.2f} GB are in use. Raise the limit (ulimit -v).'
        )


def is_address_space_limited() -> bool:
    return _address_space_limit() < math.inf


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
    """Keep BLAS to one thread, whose idle workers would otherwise spin on the cores that ours need.

    The limit holds for the whole process. A second thread leaves it alone, or it would later restore that limit.
    """
    with ExitStack() as stack:
        if _blas_lock.acquire(blocking=False):
            stack.callback(_blas_lock.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api='blas'))
        yield


def fork_safe(function: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Call into a library that keeps a pool of workers for each calling thread, as rslab does.

    The thread that survives a fork would wait for ever for workers that did not, so it hands the call to a new thread.
    """
    if hasattr(_thread, 'executor'):
        return _thread.executor.submit(function, *arguments, **options).result()
    return function(*arguments, **options)


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map a function that releases the GIL over `items`, with one thread for each core."""
    workers = min(len(items), core_count()) if len(items) > 1 else 1
    if workers <= 1:
        return [function(item) for item in items]
    cores_each = core_count() // workers
    with serial_blas(), ThreadPoolExecutor(workers, initializer=_set_core_count, initargs=(cores_each,)) as pool:
        return list(pool.map(function, items))


def in_parallel(*tasks: Callable[[], Any]) -> list[Any]:
    """Return the results of different tasks, run like those of `in_threads`."""
    return in_threads(lambda task: task(), tasks)


@contextmanager
def in_background(task: Callable[[], Any]) -> Iterator[None]:
    """Run a short task on one core beside the `with` block, which keeps all cores. With one core, run it after."""
    if core_count() == 1:
        yield
        task()
        return
    with serial_blas(), ThreadPoolExecutor(1, initializer=_set_core_count, initargs=(1,)) as pool:
        future = pool.submit(task)
        yield
        future.result()
