"""ADI that factorizes few shifts, and shares them between steps and between the two Gramians.

pyMOR's loop assembles and factorizes a new matrix at every step, and copies its factor at every append.
"""

from collections.abc import Iterator, Sequence
from itertools import count
from operator import methodcaller

import numpy as np
from pymor.core.logger import getLogger

from pymor_spa.failures import not_converged, unstable
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import in_threads, serial_blas
from pymor_spa.models.transforms.cayley import PORT_FACTOR
from pymor_spa.progress import digits
from pymor_spa.spa.balance.square_root import DENSE_RESOLUTION
from pymor_spa.spa.compress.adi.adaptive_shifts import ResidualEstimator, next_shifts
from pymor_spa.spa.compress.adi.instability import InstabilityDetector
from pymor_spa.spa.compress.adi.iteration import GrowingFactor, Iteration
from pymor_spa.spa.compress.adi.wachspress import wachspress_shifts
from pymor_spa.spa.compress.compressed_model import CompressedModel, from_factors
from pymor_spa.spa.prepare.sparse.decomposition import SparseDecomposition
from pymor_spa.spa.prepare.sparse.spectral_estimates import SpectralEstimates

#: The ratio of neighbouring shifts for real poles. A cycle of them lowers the residual about sixtyfold.
_CYCLE_SPACING = 6
#: The share of the gain that may be left out, in multiples of the tolerance. It is taken without cancellation.
_LEFT_OUT = 10
#: ADI often idles at first, so its rate is not judged before this step, ...
_PATIENCE = 80
#: ... and it may still speed up by this factor.
_SPEEDUP = 3
#: A round that changes the residual by less than this share has done nothing.
_IDLE = 0.1
#: Shifts with a smaller damping ratio each take out little more than one mode. If most are such, ...
_LIGHT = 0.2
#: ... ADI is judged from this step on, and has to promise success in this share of the steps. Projection is faster.
_LIGHT_PATIENCE, _LIGHT_SHARE = 20, 0.2
#: The residual of a stable model may grow for a while, but not to this size.
_DIVERGED = 1e40
#: Compressing a factor may change it by this share of what the tolerance allows.
_COMPRESSION_SHARE = 1e-3
#: Up to this span of the poles, the monitor at 0 sees them all. Beyond it, monitors stand this far apart.
_ONE_MONITOR_SPAN, _MONITOR_SPACING = 1e9, 1e4
#: An unstable mode takes a while to grow out of the random residual, so that is inspected once in so many rounds.
_ROUNDS_A_PROBE = 4

Monitors = list[tuple[ResidualEstimator, Array]]
Anchors = list[tuple[float, Factorization]]

logger = getLogger('pymor.spa.ADI')


def adi_projections(core: SparseDecomposition, tolerance: float, step_limit: int) -> Iterator[CompressedModel]:
    yield _projection(core, tolerance, step_limit)  # from a function of its own, which frees the factors


def _projection(core: SparseDecomposition, tolerance: float, step_limit: int) -> CompressedModel:
    system = core.system
    with serial_blas():
        factors, left_out = adi_factors(core.estimates, [(system.B, False), (system.C.T, True)], tolerance, step_limit)
    model = system.to_model()
    U, L = map(model.solution_space.from_numpy, factors)
    return from_factors(model, U, L, max(tolerance, DENSE_RESOLUTION), left_out)


def adi_factors(
    estimates: SpectralEstimates, sides: Sequence[tuple[Array, bool]], tolerance: float, step_limit: int
) -> tuple[list[Array], float]:
    """Return a Gramian factor for each right-hand side: B, or Cᵀ with `True` for the transposed equation.

    For both sides together, also return an estimate of the gain that the factors leave out.
    """
    pencil, scale = estimates.pencil, PORT_FACTOR if estimates.discrete else 1
    # In a stiff model, an error δ in a slow direction counts δ² times the span.
    accuracy = _COMPRESSION_SHARE * np.sqrt(min(tolerance, 1 / estimates.span))
    factors = [GrowingFactor(pencil.order, accuracy) for _ in sides]
    iterations = [
        Iteration(pencil, scale * block, transposed, estimates.constraints, factor)
        for (block, transposed), factor in zip(sides, factors, strict=True)
    ]
    # Weighting each residual with the other Gramian makes it independent of the states' units.
    weights = [other.diagonal for other in iterations[::-1]] if len(iterations) == 2 else [np.ones(pencil.order)]
    anchors = _anchors(estimates)
    monitors = [
        (ResidualEstimator(it, *anchor), w) for it, w in zip(iterations, weights, strict=True) for anchor in anchors
    ]
    if estimates.is_definite:
        _with_cyclic_shifts(estimates, monitors, tolerance, step_limit)
    else:
        _with_adaptive_shifts(estimates, monitors, anchors, tolerance, step_limit)
    return [factor.release() for factor in factors], _left_out(estimates, iterations)[0]


def _with_cyclic_shifts(estimates: SpectralEstimates, monitors: Monitors, tolerance: float, step_limit: int) -> None:
    """The poles are real and known to be stable, so there is nothing to look for."""
    slowest = min(estimates.slowest_magnitudes[0], estimates.fastest / 2)
    shifts = [complex(p) for p in wachspress_shifts(slowest, estimates.fastest, _CYCLE_SPACING)]
    estimates.cache.prepare(shifts)
    for steps in count(len(shifts), len(shifts)):
        for shift in shifts:
            in_threads(methodcaller('step', shift, estimates.cache[shift]), _iterations(monitors))
        shifts.reverse()  # if not all factorizations fit, this starts with those still alive
        size = float(np.max(in_threads(lambda pair: pair[0].size(pair[1]), monitors)))
        if _is_done(_with_left_out(size, estimates, monitors, tolerance), steps, tolerance, step_limit):
            return


def _with_adaptive_shifts(
    estimates: SpectralEstimates, monitors: Monitors, anchors: Anchors, tolerance: float, step_limit: int
) -> None:
    pencil, cache = estimates.pencil, estimates.cache
    # A random right-hand side exposes the unstable modes that B and C barely touch.
    probe = Iteration(pencil, estimates.probe, False, estimates.constraints, None)
    probe_monitors = [ResidualEstimator(probe, *anchor) for anchor in anchors]
    watch, uniform = InstabilityDetector(pencil, estimates.discrete), np.ones(pencil.order)
    shifts, active = [complex(-(rate or estimates.slowest_magnitudes[0])) for rate, _ in anchors], _iterations(monitors)
    steps, record = 0, []
    while True:
        cache.prepare(shifts)
        for shift in shifts[: step_limit - steps]:
            in_threads(methodcaller('step', shift, cache[shift]), [*active, probe])
            steps += 1
        residuals = in_threads(lambda pair: pair[0].ritz_residual(pair[1]), monitors)
        size = _with_left_out(float(np.max([residual.size for residual in residuals])), estimates, monitors, tolerance)
        record.append((steps, size))
        is_probed = size <= tolerance or len(record) % _ROUNDS_A_PROBE == 0
        for residual in residuals + [monitor.ritz_residual(uniform) for monitor in probe_monitors * is_probed]:
            watch.inspect(residual)
        if _is_done(size, steps, tolerance, step_limit):
            return
        unfinished = [i for i, residual in enumerate(residuals) if residual.size > tolerance]
        unfinished = unfinished or list(range(len(residuals)))
        active = _iterations([monitors[i] for i in unfinished])
        ritz = [residuals[i] for i in unfinished]
        if len(record) > 1 and abs(np.log(size / record[-2][1])) < _IDLE:
            # Weights that span many decades, as for a sensor far from the input, can make the Ritz values useless.
            ritz = [monitors[i][0].ritz_residual(uniform) for i in unfinished]
        shifts = next_shifts(ritz, cache.alive, pencil.factorization_cost(estimates.width))
        is_light = 2 * sum(-p.real < _LIGHT * abs(p) for p in cache.alive) > len(cache.alive)
        if not shifts or _has_stalled(record, tolerance, step_limit, is_light):
            raise not_converged(size, tolerance, f'and ADI has stalled at step {steps}')


def _iterations(monitors: Monitors) -> list[Iteration]:
    return list(dict.fromkeys(monitor.iteration for monitor, _ in monitors))


def _left_out(estimates: SpectralEstimates, iterations: list[Iteration]) -> tuple[float, float]:
    """Return the gain that the factors leave out, and the gain that they hold, both without cancellation.

    Up to an all-pass factor, what is left out is the transfer function from one residual to the other.
    """
    if len(iterations) < 2:
        return 0.0, 1.0
    reach, sight = iterations
    left_out = np.linalg.norm(abs(sight.W).T @ abs(estimates.static.solve(reach.W)), 2)
    return float(left_out), float(np.sqrt(sight.diagonal) @ (abs(reach.E) @ np.sqrt(reach.diagonal)))


def _with_left_out(size: float, estimates: SpectralEstimates, monitors: Monitors, tolerance: float) -> float:
    """Residuals add the squares of the modes' shares, and so overlook many weak modes that act together."""
    if size > tolerance:
        return size
    left_out, held = _left_out(estimates, _iterations(monitors))
    return max(size, left_out / (_LEFT_OUT * held or 1))


def _is_done(size: float, steps: int, tolerance: float, step_limit: int) -> bool:
    logger.info(f'Step {steps}: {digits(size, tolerance)}')
    if not size < _DIVERGED:
        raise unstable('the ADI iteration diverges')
    if size > tolerance and steps >= step_limit:
        raise not_converged(size, tolerance, f'after {steps} ADI steps')
    return size <= tolerance


def _anchors(estimates: SpectralEstimates) -> Anchors:
    """Return the monitors' time scales σ, each with the factorization of A − σE."""
    if estimates.span <= _ONE_MONITOR_SPAN:
        return [(0.0, estimates.static)]
    number = 1 + int(np.ceil(np.log(estimates.span) / np.log(_MONITOR_SPACING)))
    return [
        (rate, estimates.cache[complex(-rate)])
        for rate in np.geomspace(estimates.slowest_magnitudes[0], estimates.fastest, number)
    ]


def _has_stalled(record: list[tuple[int, float]], tolerance: float, step_limit: int, is_light: bool) -> bool:
    """Tell whether the decay in the second half of the run is far too slow for the steps that remain."""
    done = record[-1][0]
    if done < (_LIGHT_PATIENCE if is_light else _PATIENCE):
        return False
    best = min(size for steps, size in record if steps > done / 2)
    earlier = min(size for steps, size in record if done / 4 <= steps <= done / 2)
    rate = np.log(earlier / best) / (done / 2)
    return bool((_LIGHT_SHARE if is_light else _SPEEDUP) * rate * (step_limit - done) < np.log(best / tolerance))
