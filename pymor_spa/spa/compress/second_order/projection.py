"""Growing the projection of a structure until a request is content with it.

Each round estimates the error, yields the projection if it may be of use, chooses the next expansion point, and extends
the basis there.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from pymor.core.logger import getLogger

from pymor_spa.errors import ConvergenceError
from pymor_spa.limits import SMALL_ORDER
from pymor_spa.linalg.basics import TINY
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.models.normal_modes import NormalModes
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.progress import describe_digits
from pymor_spa.spa.compress.compressed_model import CompressedModel, ErrorEstimate
from pymor_spa.spa.compress.rational_krylov.projection import krylov_projections
from pymor_spa.spa.compress.second_order.enclosure import EnclosingSolves
from pymor_spa.spa.compress.second_order.error_bound import ErrorBound, ProjectionErrors
from pymor_spa.spa.compress.second_order.space import StructureSpace
from pymor_spa.spa.prepare.decomposition import Decomposition
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.sparse.spectral_estimates import SpectralEstimates
from pymor_spa.spa.prepare.structure.decomposition import decompose_by_modes
from pymor_spa.spa.prepare.structure.stability import PreparedStructure
from pymor_spa.spa.prepare.unstable_part import UnstablePart

#: The first round takes so many vectors for each direction of the ports, ...
_FIRST_STEPS = 10
#: ... and so many vectors at least.
_MIN_FIRST_VECTORS = 36
#: The first-order form of more vectors is too large for the dense stages.
_MAX_VECTORS = SMALL_ORDER // 2
#: The error is estimated whenever the basis has grown by this factor.
_GROWTH_FACTOR = 1.4
#: If that has not lowered the estimate by this factor, Z is factorized where the error is largest.
_SLOW_RATE = 0.4
#: The Krylov space of an expansion point serves the frequencies within this factor.
_POINT_RANGE_FACTOR = 3
#: With so many affordable factorizations, the error can be measured all along the axis instead of bounded.
_MIN_KRYLOV_FACTORIZATIONS = 50
#: Below this loop error no unstable mode is missing. It is far below 1, since the damping is only estimated.
_MAX_LOOP_ERROR = 1e-2
#: A basis that is accurate enough grows so many more times to get below that loop error.
_MAX_STABILITY_ROUNDS = 2
#: Hankel values that no request has asked for are settled once the error is this fraction of the peak gain.
_SETTLED_ERROR = 1e-3
#: They take at least so many vectors, ...
_MIN_SETTLED_VECTORS = 120
#: ... and so many will do at any error, unless the rational Krylov projection could take over.
_MAX_SETTLED_VECTORS = 300
#: Rounding errors allow no smaller error, as a fraction of the peak gain.
_MIN_RELATIVE_ERROR = 1e-8

logger = getLogger('pymor.spa.Krylov')


class _Estimate(NamedTuple):
    """The projection on the basis of one round, and what is known of its accuracy."""

    modes: NormalModes
    bound: ErrorBound
    errors: ProjectionErrors
    #: The largest likely error, as a fraction of the peak gain.
    relative_error: float
    #: Whether no unstable mode is missing.
    is_stability_proven: bool
    #: Whether the Hankel values are good enough to be shown without a request.
    is_settled: bool
    #: Whether the basis cannot grow any more, or would gain nothing by it.
    is_last: bool


def structure_projections(
    _: PreparedModel, prepared: PreparedStructure
) -> Iterator[tuple[Decomposition, CompressedModel]]:
    """Yield ever finer projections. Whether one is fine enough is for the request to say."""
    with serial_blas():
        space = StructureSpace(prepared)
        first_vectors = np.clip(_FIRST_STEPS * space.width, _MIN_FIRST_VECTORS, _MIN_SETTLED_VECTORS)
        can_grow = space.extend(space.size + first_vectors)
    point = 0.0
    previous_error = np.inf
    settled_rounds = 0
    while True:
        estimate = _estimate(prepared, space, can_grow)
        if estimate.is_settled:
            settled_rounds += 1

        if _is_worth_yielding(prepared, estimate, settled_rounds):
            yield _approximation(prepared, estimate)
        if estimate.is_last:
            return

        point = _next_point(prepared, space, estimate, point, previous_error)
        previous_error = estimate.relative_error

        can_grow = _extend(prepared, space, point)


def _estimate(prepared: PreparedStructure, space: StructureSpace, can_grow: bool) -> _Estimate:
    """Project onto the basis as it is, and judge the result."""
    with serial_blas():
        modes, bound = space.in_modes()
        errors = bound.errors()
        is_stability_proven = bound.loop_error() <= _MAX_LOOP_ERROR
    relative_error = errors.likely.max() / (errors.peak or TINY)
    logger.info(f'{space.size} of up to {_MAX_VECTORS} vectors: {describe_digits(relative_error, _MIN_RELATIVE_ERROR)}')

    is_full = not can_grow or space.size >= _MAX_VECTORS
    is_exact = is_stability_proven and errors.bounds.max() <= _MIN_RELATIVE_ERROR * errors.peak
    is_settled = _is_settled(prepared, space.size, relative_error)
    return _Estimate(modes, bound, errors, relative_error, is_stability_proven, is_settled, is_last=is_full or is_exact)


def _is_settled(prepared: PreparedStructure, size: int, relative_error: float) -> bool:
    if size < _MIN_SETTLED_VECTORS:
        return False
    if relative_error <= _SETTLED_ERROR:
        return True
    return size >= _MAX_SETTLED_VECTORS and not _suits_krylov(prepared)


def _is_worth_yielding(prepared: PreparedStructure, estimate: _Estimate, settled_rounds: int) -> bool:
    """Hold a projection back while unstable poles may be missing or inexact, but not for ever."""
    if estimate.is_last or settled_rounds > _MAX_STABILITY_ROUNDS:
        return True
    if prepared.negative_dampers.size:
        # Poles that negative dampers make grow are kept, so they need their digits at any order.
        return estimate.is_stability_proven and estimate.is_settled
    return estimate.is_stability_proven


@serial_blas()
def _approximation(prepared: PreparedStructure, estimate: _Estimate) -> tuple[Decomposition, CompressedModel]:
    """Split the projected structure into its stable and unstable parts, and attach the error bound."""
    modes = replace(estimate.modes, is_resolved=estimate.bound.is_resolved)
    decomposition = decompose_by_modes(prepared.model, prepared.solves, modes)
    unstable_part = decomposition.unstable_part
    has_nonzero_unstable_poles = unstable_part.as_found.order > unstable_part.zero_count
    has_margin = prepared.model.options.stability_margin is not None
    if has_nonzero_unstable_poles and prepared.is_dissipative and not has_margin:
        raise ConvergenceError(
            'The projected structure has undamped modes. If only a few dampers act, add damping_ratio or rayleigh.'
        )

    errors = estimate.errors
    rounding = modes.rounding_errors(prepared.structure, errors.omega)
    error = ErrorEstimate(errors.omega, errors.bounds + rounding)
    compressed = CompressedModel(
        Projection.identity(cast(StateSpace, decomposition.system)),  # that of the projected structure already
        error,
        is_stability_proven=estimate.is_stability_proven,
        likely_error=float(errors.likely.max()),
        is_preliminary=not (estimate.is_settled or estimate.is_last),
    )
    # The check of a huge structure has to make do with the factorization of K.
    is_definite = prepared.shift == 0 and np.all(prepared.stiffness > 0)
    if is_definite and prepared.rayleigh is not None and prepared.pencil.affordable_factorizations == 1:
        solves = EnclosingSolves(prepared.solves, modes, prepared.rayleigh, error.largest)
        decomposition = replace(decomposition, original=solves)
    return decomposition, compressed


def _next_point(
    prepared: PreparedStructure, space: StructureSpace, estimate: _Estimate, point: float, previous_error: float
) -> float:
    """Return the next expansion point, or raise if the rational Krylov projection would do better.

    The point moves to the largest error once that is out of its range. It also leaves 0 if the resolved modes advance
    too slowly.
    """
    is_slow = estimate.relative_error > _SLOW_RATE * previous_error
    if is_slow and space.size >= _MIN_SETTLED_VECTORS and _suits_krylov(prepared):
        raise ConvergenceError('The structure has many close modes. They suit a rational Krylov projection.')

    worst = estimate.errors.omega[estimate.errors.likely.argmax()]
    if point:
        stays = point / _POINT_RANGE_FACTOR <= worst <= _POINT_RANGE_FACTOR * point
    else:
        stays = not is_slow and worst <= _POINT_RANGE_FACTOR * estimate.bound.resolved_below
    return point if stays else worst


@serial_blas()
def _extend(prepared: PreparedStructure, space: StructureSpace, point: float) -> bool:
    """Grow the basis at the expansion point, and tell whether it can grow further."""
    size = min(_MAX_VECTORS, _GROWTH_FACTOR * space.size)
    if prepared.model.options.needs_modes:  # K itself resolves the low modes fastest
        space.extend((space.size + size) / 2)
    return space.extend(size, point)


def krylov_on_structure(
    _: PreparedModel, prepared: PreparedStructure
) -> Iterator[tuple[Decomposition, CompressedModel]]:
    """Yield rational Krylov projections of the first-order form.

    They suit many close modes and cheap factorizations, as in a long chain of masses.
    """
    if _suits_krylov(prepared) and prepared.is_dissipative:  # the general methods search the others for unstable poles
        whole = prepared.model.first_order
        estimates = SpectralEstimates(prepared.pencil, discrete=False, port_count=sum(whole.system.D.shape))
        for compressed in krylov_projections(whole.system, estimates):
            yield Decomposition(whole, UnstablePart.none(whole.system), prepared.solves), compressed


def _suits_krylov(prepared: PreparedStructure) -> bool:
    """Tell whether the structure has no rigid or soft modes, needs no modal form, and is cheap to factorize."""
    is_supported = prepared.shift == 0 and not np.any(prepared.stiffness >= 0)
    needs_modes = prepared.structure.damping_ratio or prepared.model.options.needs_modes
    if not is_supported or needs_modes:
        return False
    return prepared.pencil.affordable_factorizations >= _MIN_KRYLOV_FACTORIZATIONS
