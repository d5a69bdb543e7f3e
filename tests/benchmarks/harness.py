"""Shared by the benchmark scripts: the data folder, isolated timing, and tables."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from statistics import median

from pymor.core.logger import set_log_levels

from pymor_spa import load_model

sys.path.insert(0, str(Path(__file__).parents[1]))
set_log_levels({'pymor': 'ERROR'})

DATA = Path(os.environ.get('PYMOR_SPA_DATA', Path(__file__).parents[3] / 'shared' / 'data'))


def data_file(name):
    if not (DATA / name).exists():
        sys.exit(f'{DATA / name} is missing. Point PYMOR_SPA_DATA at the benchmark data; see docs/benchmarks.md.')
    return DATA / name


def load(name):
    return load_model(data_file(f'models/{name}.mat'))


def distance(one, other, omega):
    from support.responses import peak, response  # only now is the tests' folder on the path

    return peak(response(one, 1j * omega) - response(other, 1j * omega))


def print_setup():
    packages = ', '.join(f'{name} {version(name)}' for name in ('pymor', 'scipy', 'numpy'))
    print(f'{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {packages}\n')


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def _measured(prepare, run):
    seconds, result = timed(run, prepare())
    return seconds, peak_gigabytes(), result


def peak_gigabytes():
    status = Path('/proc/self/status')
    if status.exists():  # on Linux, ru_maxrss is inherited from the parent
        return int(status.read_text().split('VmHWM:')[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def isolated(prepare, run, repeats=1):
    """Return the median seconds of run(prepare()), the peak gigabytes and the result. Each run has its own process."""
    runs = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, multiprocessing.get_context('spawn')) as pool:
            runs.append(pool.submit(_measured, prepare, run).result())
    times, peaks, results = zip(*runs, strict=True)
    return sorted(times)[repeats // 2], max(peaks), results[0]


def side_by_side(ours, peer, rounds):
    """Return our seconds and gigabytes, the peer's seconds, and the ratio with its range over the rounds.

    Each of the two is a pair (prepare, run). A shared machine's speed drifts, so ours runs before and after the peer.
    """
    results = []
    for _ in range(rounds):
        before, other, after = [isolated(*ours) for _ in range(3)], isolated(*peer), [isolated(*ours) for _ in range(3)]
        seconds, peaks, _ = zip(*before, *after, strict=True)
        results.append((median(seconds), max(peaks), other[0], other[0] / median(seconds)))
    seconds, peaks, others, ratios = zip(*results, strict=True)
    spread = f' ({min(ratios):.3g} to {max(ratios):.3g})' if rounds > 1 else ''
    return median(seconds), max(peaks), median(others), f'{median(ratios):.3g}{spread}'


def _report(prepare, run, connection):
    model = prepare()
    connection.send(None)
    try:
        connection.send(f'{timed(run, model)[0]:.3g} s')
    except Exception as error:
        connection.send(type(error).__name__)


def limited(prepare, run, seconds):
    """Return in words how run(prepare()) ends within a time limit, in its own process."""
    context = multiprocessing.get_context('spawn')
    here, there = context.Pipe()
    process = context.Process(target=_report, args=(prepare, run, there))
    process.start()
    there.close()
    try:
        here.recv()
        return here.recv() if here.poll(seconds) else f'over {seconds:g} s'
    except EOFError:
        return 'killed'
    finally:
        process.kill()


def row(*cells):
    print(
        '| ' + ' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in cells) + ' |', flush=True
    )


def header(*cells):
    print()
    row(*cells)
    row(*['---'] * len(cells))
