"""Evaluating a model at many frequencies, here or on a pool of workers."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from pymor.core.logger import getLogger
from pymor.parallel.interface import WorkerPool

from pymor_spa.errors import EvaluationError, InputError
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.models.convert.mistakes import check_model_first
from pymor_spa.models.samples import Samples, discrete_time_error, distinct_frequencies, frequencies
from pymor_spa.progress import progress
from pymor_spa.response.evaluators import Evaluator, evaluator_for

#: Progress is logged no more often than this, so that fast evaluations do not flood the log.
_SECONDS_BETWEEN_REPORTS = 2

logger = getLogger('pymor.spa.sample')


@progress('Sampling')
def sample(model: Any, s: Any, *, mu: Any = None, pool: WorkerPool | None = None) -> Samples:
    """Evaluate a continuous-time transfer function on the imaginary axis.

    A small model is decomposed once. A large sparse one is factorized at each point, on all cores.
    Duplicate and conjugate points are evaluated once.

    Parameters
    ----------
    model
        A pyMOR model or `TransferFunction`, a python-control system, or a function s -> H(s).
    s
        Purely imaginary points, or real angular frequencies in rad/s.
    mu
        Parameter values, if the model is parametric.
    pool
        A pyMOR `WorkerPool` to spread the evaluations over. Each worker receives the model once.

    Raises
    ------
    EvaluationError
        If an evaluation fails or is not finite. It names the frequency, and keeps the finished `samples`.

    Examples
    --------
    >>> from pymor_spa import sample
    >>> s, Hs = sample(lambda s: 1 / (s + 1), [0, 1])
    >>> Hs.shape, complex(Hs[1, 0, 0])
    ((2, 1, 1), (0.5-0.5j))
    """
    check_model_first(model, s)
    signed = frequencies(s)
    omega, positions = distinct_frequencies(signed)
    with sampler(model, mu, pool) as source:
        values = source.values(omega)[positions]
    return Samples(1j * signed, np.where((signed < 0)[:, None, None], values.conj(), values))


@contextmanager
def sampler(model: Any, mu: Any, pool: WorkerPool | None) -> Iterator['Sampler']:
    """Yield a `Sampler`. A failure or an interrupt in the block carries the samples made so far."""
    if pool is not None and not isinstance(pool, WorkerPool):
        raise TypeError(f'pool must be a pyMOR WorkerPool, not {type(pool).__name__}. See new_parallel_pool().')
    evaluator = evaluator_for(model, mu)
    if evaluator.sampling_time:
        raise discrete_time_error()
    with ExitStack() as stack:
        remote = None if pool is None else stack.enter_context(pool.push(evaluator))
        source = Sampler(evaluator, pool, remote)
        try:
            yield source
        except (Exception, KeyboardInterrupt) as error:
            vars(error)['samples'] = source.samples()
            raise


class Sampler:
    """A source of a model's values on the imaginary axis, which evaluates each frequency only once."""

    def __init__(self, evaluator: Evaluator, pool: WorkerPool | None, remote: Any) -> None:
        """Start with no samples. `remote` is the handle of the evaluator's copies on the workers of `pool`."""
        self.evaluator = evaluator
        self._pool = pool
        self._remote = remote
        self.known: dict[float, Array] = {}
        self._last_report = time.monotonic()

    def samples(self) -> Samples:
        """Return all values so far, by ascending frequency."""
        omega = sorted(self.known)
        values = [self.known[w] for w in omega] if omega else np.zeros((0, 1, 1))
        return Samples(1j * np.array(omega), np.array(values, complex))

    def values(self, omega: Array) -> Array:
        """Return H(iω) for each frequency."""
        new = [w for w in dict.fromkeys(omega.tolist()) if w not in self.known]
        self._run(new, derivative=False, results=self.known)
        return np.array([self.known[w] for w in omega.tolist()])

    def derivatives(self, omega: Array) -> Array:
        """Return H′(iω) for each frequency. These are not remembered."""
        derivatives: dict[float, Array] = {}
        self._run(omega.tolist(), derivative=True, results=derivatives)
        return np.array([derivatives[w] for w in omega.tolist()])

    def _run(self, omega: list[float], derivative: bool, results: dict[float, Array]) -> None:
        """Evaluate one batch of frequencies after another, and add each to `results` as soon as it is done."""
        workers = 1 if self._pool is None else len(self._pool)
        size = workers * self.evaluator.batch_size
        for start in range(0, len(omega), size):
            batch = omega[start : start + size]
            if self._pool is None:
                outcomes = _attempt(batch, self.evaluator, derivative)
            else:
                chunks = [batch[k::workers] for k in range(min(workers, len(batch)))]
                by_worker = self._pool.map(
                    _attempt_in_pool, chunks, evaluator=self._remote, derivative=derivative, alone=workers == 1
                )
                outcomes = [outcome for of_worker in by_worker for outcome in of_worker]
            self._record(outcomes, results)
            if time.monotonic() - self._last_report > _SECONDS_BETWEEN_REPORTS:
                logger.info(f'Evaluated {start + len(batch)} of {len(omega)} frequencies')
                self._last_report = time.monotonic()

    def _record(self, outcomes: list[tuple[float, Any]], results: dict[float, Array]) -> None:
        """Add the valid values to `results`, and then raise `EvaluationError` for the first failure, if any."""
        failures = []
        for w, value in outcomes:
            if not isinstance(value, np.ndarray):
                failures.append((w, value))
                continue
            defect = self._defect(value)
            if defect is None:
                results[w] = value
            else:
                failures.append((w, defect))
        if not failures:
            return
        w, cause = failures[0]
        error = EvaluationError(f'Evaluating the model at ω = {w:.8g} rad/s failed. {_describe(cause)}')
        error.frequency = w
        raise error from (cause if isinstance(cause, Exception) else None)

    def _defect(self, value: Array) -> InputError | None:
        """Return what is wrong with a value, if anything."""
        expected_shape = next(iter(self.known.values()), value).shape
        if value.ndim != 2 or value.shape != expected_shape or value.size == 0:
            return InputError(f'The value has shape {value.shape}; all must be (outputs, inputs).')
        if not np.isfinite(value).all():
            return InputError('The value contains NaN or inf. If that is a pole, leave the point out.')
        return None


def _describe(cause: Exception | str) -> str:
    return str(cause) if isinstance(cause, str | InputError) else f'{type(cause).__name__}: {cause}'


def _attempt(
    omega: list[float], evaluator: Evaluator, derivative: bool, threads: bool = True
) -> list[tuple[float, Any]]:
    """Pair frequencies with their values, up to the first exception, which takes the place of a value."""
    try:
        return list(zip(omega, evaluator(1j * np.array(omega), derivative=derivative, threads=threads), strict=True))
    except Exception as error:
        if len(omega) == 1:
            return [(omega[0], error)]
    # Bisection finds the first frequency that fails.
    half = len(omega) // 2
    outcomes = _attempt(omega[:half], evaluator, derivative, threads)
    if isinstance(outcomes[-1][1], Exception):
        return outcomes
    return outcomes + _attempt(omega[half:], evaluator, derivative, threads)


def _attempt_in_pool(
    omega: list[float], evaluator: Evaluator, derivative: bool, alone: bool
) -> list[tuple[float, Any]]:
    """Run `_attempt` on a worker. Unless that is `alone` in its pool, it uses one core and returns errors as text."""
    if alone:
        return _attempt(omega, evaluator, derivative)
    with serial_blas():  # the other workers need the other cores
        outcomes = _attempt(omega, evaluator, derivative, threads=False)
    # An exception that is raised, or fails to pickle, would leave an MPI pool waiting forever.
    return [(w, _describe(value) if isinstance(value, Exception) else value) for w, value in outcomes]
