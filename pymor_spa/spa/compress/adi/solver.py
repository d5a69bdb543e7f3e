"""ADI that factorizes few shifts, and shares them between steps and between the two Gramians.

pyMOR's loop assembles and factorizes a new matrix at every step, and copies its factor at every append.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import count
from operator import methodcaller
from typing import NamedTuple

import numpy as np
from pymor.core.logger import getLogger

from pymor_spa.failures import gramians_not_converged_error, unstable_error
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import in_threads, serial_blas
from pymor_spa.models.transforms.cayley import PORT_FACTOR
from pymor_spa.progress import describe_digits
from pymor_spa.spa.balance.square_root import DENSE_RESOLUTION
from pymor_spa.spa.compress.adi.adaptive_shifts import ResidualEstimator, RitzResidual, next_shifts
from pymor_spa.spa.compress.adi.instability import InstabilityDetector
from pymor_spa.spa.compress.adi.iteration import GrowingFactor, Iteration
from pymor_spa.spa.compress.adi.wachspress import wachspress_shifts
from pymor_spa.spa.compress.compressed_model import CompressedModel, from_factors
from pymor_spa.spa.prepare.sparse.decomposition import SparseDecomposition
from pymor_spa.spa.prepare.sparse.spectral_estimates import SpectralEstimates

#: Neighbouring shifts for real poles have this ratio. A cycle of them lowers the residual about sixtyfold.
_CYCLE_SPACING = 6
#: The fraction of the gain that is left out may be this multiple of the tolerance. It is taken without cancellation.
_LEFT_OUT_TOLERANCE_FACTOR = 10
#: ADI often idles at first, so its rate is not judged before this step, ...
_MIN_STEPS_BEFORE_STALL = 80
#: ... and it may still speed up by this factor.
_MAX_SPEEDUP = 3
#: A round that changes the residual by less than this fraction has done nothing.
_MIN_RELATIVE_CHANGE = 0.1
#: Shifts with a smaller damping ratio each take out little more than one mode. If most are such, ...
_LIGHT_DAMPING_RATIO = 0.2
#: ... ADI is judged from this step on, ...
_LIGHT_DAMPING_MIN_STEPS = 20
#: ... and has to promise success in this fraction of the steps, since projection is faster.
_LIGHT_DAMPING_STEP_FRACTION = 0.2
#: The residual of a stable model may grow for a while, but not to this size.
_MAX_RESIDUAL = 1e40
#: Compressing a factor may change it by this fraction of what the tolerance allows.
_COMPRESSION_FRACTION = 1e-3
#: Up to this span of the poles, the residual estimator at 0 sees them all.
_MAX_SINGLE_POINT_SPAN = 1e9
#: Beyond that span, the expansion points of the estimators stand this far apart.
_EXPANSION_POINT_SPACING = 1e4
#: An unstable mode takes a while to grow out of the random residual, so that is inspected once in so many rounds.
_ROUNDS_PER_PROBE = 4

logger = getLogger('pymor.spa.ADI')


class _ExpansionPoint(NamedTuple):
    """A point σ around which residuals are measured, with the factorization of A − σE."""

    sigma: float
    factorization: Factorization


class _WeightedEstimator(NamedTuple):
    """A residual estimator with the weights of its norm. These may be a Gramian's diagonal, which grows in place."""

    estimator: ResidualEstimator
    weights: Array

    def size(self) -> float:
        return self.estimator.size(self.weights)

    def ritz_residual(self) -> RitzResidual:
        return self.estimator.ritz_residual(self.weights)


class _Progress(NamedTuple):
    """The relative residual after so many steps."""

    steps: int
    size: float


def adi_projections(sparse: SparseDecomposition, tolerance: float, step_limit: int) -> Iterator[CompressedModel]:
    """Yield the one model that follows from ADI's factors of both Gramians."""
    yield _projection(sparse, tolerance, step_limit)  # from a function of its own, which frees the factors


def _projection(sparse: SparseDecomposition, tolerance: float, step_limit: int) -> CompressedModel:
    system = sparse.system
    sides = [(system.B, False), (system.C.T, True)]
    with serial_blas():
        factors, left_out = adi_factors(sparse.estimates, sides, tolerance, step_limit)
    model = system.to_model()
    U, L = map(model.solution_space.from_numpy, factors)
    return from_factors(model, U, L, max(tolerance, DENSE_RESOLUTION), left_out)


def adi_factors(
    estimates: SpectralEstimates, sides: Sequence[tuple[Array, bool]], tolerance: float, step_limit: int
) -> tuple[list[Array], float]:
    """Return a Gramian factor for each right-hand side: B, or Cᵀ with `True` for the transposed equation.

    For both sides together, also return an estimate of the gain that the factors leave out.
    """
    pencil = estimates.pencil
    scale = PORT_FACTOR if estimates.discrete else 1
    # In a stiff model, an error δ in a slow direction counts δ² times the span.
    accuracy = _COMPRESSION_FRACTION * np.sqrt(min(tolerance, 1 / estimates.span))
    factors = [GrowingFactor(pencil.order, accuracy) for _ in sides]
    iterations = [
        Iteration(pencil, scale * block, transposed, estimates.constraints, factor)
        for (block, transposed), factor in zip(sides, factors, strict=True)
    ]
    # Weighting each residual with the other Gramian makes it independent of the states' units.
    weights = [other.diagonal for other in iterations[::-1]] if len(iterations) == 2 else [np.ones(pencil.order)]
    points = _expansion_points(estimates)
    estimators = [
        _WeightedEstimator(ResidualEstimator(iteration, *point), row_weights)
        for iteration, row_weights in zip(iterations, weights, strict=True)
        for point in points
    ]
    if estimates.is_definite:
        _run_with_cyclic_shifts(estimates, estimators, tolerance, step_limit)
    else:
        _run_with_adaptive_shifts(estimates, estimators, points, tolerance, step_limit)
    return [factor.release() for factor in factors], _left_out(estimates, iterations)[0]


def _run_with_cyclic_shifts(
    estimates: SpectralEstimates, estimators: list[_WeightedEstimator], tolerance: float, step_limit: int
) -> None:
    """Repeat one cycle of Wachspress shifts. The poles are real and known to be stable, so none is looked for."""
    iterations = _iterations(estimators)
    slowest = min(estimates.slowest_magnitudes[0], estimates.fastest / 2)
    shifts = [complex(p) for p in wachspress_shifts(slowest, estimates.fastest, _CYCLE_SPACING)]
    estimates.cache.prepare(shifts)
    for steps in count(len(shifts), len(shifts)):
        for shift in shifts:
            in_threads(methodcaller('step', shift, estimates.cache[shift]), iterations)
        shifts.reverse()  # if not all factorizations fit, this starts with those still alive
        size = float(np.max(in_threads(_WeightedEstimator.size, estimators)))
        size = _with_left_out(size, estimates, iterations, tolerance)
        if _is_done(size, steps, tolerance, step_limit):
            return


def _run_with_adaptive_shifts(
    estimates: SpectralEstimates,
    estimators: list[_WeightedEstimator],
    points: list[_ExpansionPoint],
    tolerance: float,
    step_limit: int,
) -> None:
    """Take each round's shifts from the Ritz values of the residuals, and look among those for unstable poles."""
    pencil = estimates.pencil
    cache = estimates.cache
    iterations = _iterations(estimators)
    # A random right-hand side exposes the unstable modes that B and C barely touch.
    probe = Iteration(pencil, estimates.probe, transposed=False, constraints=estimates.constraints, factor=None)
    probe_estimators = [ResidualEstimator(probe, *point) for point in points]
    detector = InstabilityDetector(pencil, estimates.discrete)
    unit_weights = np.ones(pencil.order)

    shifts = [complex(-(point.sigma or estimates.slowest_magnitudes[0])) for point in points]
    active = iterations
    steps = 0
    history: list[_Progress] = []
    while True:
        # Take the steps, and measure what is left.
        cache.prepare(shifts)
        for shift in shifts[: step_limit - steps]:
            in_threads(methodcaller('step', shift, cache[shift]), [*active, probe])
            steps += 1
        residuals = in_threads(_WeightedEstimator.ritz_residual, estimators)
        size = float(np.max([residual.size for residual in residuals]))
        size = _with_left_out(size, estimates, iterations, tolerance)
        history.append(_Progress(steps, size))

        # Look for unstable poles before the result is accepted.
        inspected = list(residuals)
        if size <= tolerance or len(history) % _ROUNDS_PER_PROBE == 0:
            inspected += [estimator.ritz_residual(unit_weights) for estimator in probe_estimators]
        for residual in inspected:
            detector.inspect(residual)
        if _is_done(size, steps, tolerance, step_limit):
            return

        # Choose shifts for the residuals that are still too large, or for all if only the gain left out is.
        unfinished = [i for i, residual in enumerate(residuals) if residual.size > tolerance]
        unfinished = unfinished or list(range(len(residuals)))
        active = _iterations([estimators[i] for i in unfinished])
        if _was_idle(history):
            # Weights that span many decades, as for a sensor far from the input, can make the Ritz values useless.
            targets = [estimators[i].estimator.ritz_residual(unit_weights) for i in unfinished]
        else:
            targets = [residuals[i] for i in unfinished]
        shifts = next_shifts(targets, cache.alive, pencil.factorization_cost(estimates.port_count))
        if not shifts or _has_stalled(history, tolerance, step_limit, _are_lightly_damped(cache.alive)):
            raise gramians_not_converged_error(size, tolerance, f'and ADI has stalled at step {steps}')


def _iterations(estimators: list[_WeightedEstimator]) -> list[Iteration]:
    """Return the iterations that these estimators measure, each once."""
    return list(dict.fromkeys(estimator.iteration for estimator, _ in estimators))


def _left_out(estimates: SpectralEstimates, iterations: list[Iteration]) -> tuple[float, float]:
    """Return the gain that the factors leave out, and the gain that they hold, both without cancellation.

    Up to an all-pass factor, what is left out is the transfer function from one residual to the other.
    """
    if len(iterations) < 2:
        return 0.0, 1.0
    controllability, observability = iterations
    left_out = np.linalg.norm(abs(observability.W).T @ abs(estimates.A_factorization.solve(controllability.W)), 2)
    held = np.sqrt(observability.diagonal) @ (abs(controllability.E) @ np.sqrt(controllability.diagonal))
    return float(left_out), float(held)


def _with_left_out(size: float, estimates: SpectralEstimates, iterations: list[Iteration], tolerance: float) -> float:
    """Raise a residual's `size` that meets the tolerance to what the gain left out calls for.

    Residuals add the squares of the modes' contributions, and so overlook many weak modes that act together.
    """
    if size > tolerance:
        return size
    left_out, held = _left_out(estimates, iterations)
    return max(size, left_out / (_LEFT_OUT_TOLERANCE_FACTOR * held or 1))


def _is_done(size: float, steps: int, tolerance: float, step_limit: int) -> bool:
    """Log the progress, and tell whether ADI has converged. Raise if it diverges or has run out of steps."""
    logger.info(f'Step {steps}: {describe_digits(size, tolerance)}')
    if not size < _MAX_RESIDUAL:
        raise unstable_error('the ADI iteration diverges')
    if size > tolerance and steps >= step_limit:
        raise gramians_not_converged_error(size, tolerance, f'after {steps} ADI steps')
    return size <= tolerance


def _expansion_points(estimates: SpectralEstimates) -> list[_ExpansionPoint]:
    """Return the point 0, or for a stiff model points all over the magnitudes of its poles."""
    if estimates.span <= _MAX_SINGLE_POINT_SPAN:
        return [_ExpansionPoint(0.0, estimates.A_factorization)]
    number = 1 + int(np.ceil(np.log(estimates.span) / np.log(_EXPANSION_POINT_SPACING)))
    sigmas = np.geomspace(estimates.slowest_magnitudes[0], estimates.fastest, number)
    return [_ExpansionPoint(sigma, estimates.cache[complex(-sigma)]) for sigma in sigmas]


def _was_idle(history: list[_Progress]) -> bool:
    """Tell whether the last round has left the residual about as it was."""
    return len(history) > 1 and abs(np.log(history[-1].size / history[-2].size)) < _MIN_RELATIVE_CHANGE


def _are_lightly_damped(shifts: Collection[complex]) -> bool:
    """Tell whether most of the shifts lie close to the imaginary axis."""
    light_count = sum(-p.real < _LIGHT_DAMPING_RATIO * abs(p) for p in shifts)
    return 2 * light_count > len(shifts)


def _has_stalled(history: list[_Progress], tolerance: float, step_limit: int, is_lightly_damped: bool) -> bool:
    """Tell whether the decay in the second half of the run is far too slow for the steps that remain."""
    done = history[-1].steps
    min_steps = _LIGHT_DAMPING_MIN_STEPS if is_lightly_damped else _MIN_STEPS_BEFORE_STALL
    if done < min_steps:
        return False
    best = min(size for steps, size in history if steps > done / 2)
    earlier = min(size for steps, size in history if done / 4 <= steps <= done / 2)
    rate = np.log(earlier / best) / (done / 2)
    allowance = _LIGHT_DAMPING_STEP_FRACTION if is_lightly_damped else _MAX_SPEEDUP
    return bool(allowance * rate * (step_limit - done) < np.log(best / tolerance))
