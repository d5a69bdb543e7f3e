"""Growing the projection of a structure until a request is content with it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
from pymor.core.logger import getLogger

from pymor_spa.errors import ConvergenceError
from pymor_spa.limits import SMALL_ORDER
from pymor_spa.linalg.basics import TINY
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.models.normal_modes import NormalModes
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.progress import digits
from pymor_spa.spa.compress.compressed_model import CompressedModel, ErrorEstimate
from pymor_spa.spa.compress.rational_krylov.projection import krylov_projections
from pymor_spa.spa.compress.second_order.enclosure import EnclosingSolves
from pymor_spa.spa.compress.second_order.error_bound import Errors
from pymor_spa.spa.compress.second_order.space import StructureSpace
from pymor_spa.spa.prepare.decomposition import Decomposition
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.sparse.spectral_estimates import SpectralEstimates
from pymor_spa.spa.prepare.structure.decomposition import decompose_by_modes
from pymor_spa.spa.prepare.structure.stability import PreparedStructure
from pymor_spa.spa.prepare.unstable_part import UnstablePart

#: The first round takes so many vectors for each direction of the ports, and the second number at least.
_FIRST_STEPS, _FEWEST_VECTORS = 10, 36
#: The first-order form of more vectors is too large for the dense stages.
_MOST_VECTORS = SMALL_ORDER // 2
#: The error is estimated whenever the basis has grown by this factor.
_GROWTH = 1.4
#: If that has not lowered the estimate by this factor, Z is factorized where the error is largest.
_GOOD_PROGRESS = 0.4
#: The Krylov space of a point serves the frequencies within this factor.
_REACH = 3
#: With so many affordable factorizations, the error can be measured all along the axis instead of bounded.
_CHEAP = 50
#: The loop error below which no unstable mode is missing. It is far below 1, since the damping is only estimated.
_LOOP_ERROR = 1e-2
#: A basis that is accurate enough grows so many more times to get there.
_PATIENCE = 2
#: Hankel values that no request has asked for take this share of the peak gain, and between so many vectors.
_ACCURACY, _SETTLED, _PLENTY = 1e-3, 120, 300
#: Rounding errors allow no finer share of the peak gain.
_FINEST = 1e-8

logger = getLogger('pymor.spa.Krylov')


def structure_projections(_: PreparedModel, core: PreparedStructure) -> Iterator[tuple[Decomposition, CompressedModel]]:
    """Yield ever finer projections. Whether one is fine enough is for the request to say."""
    previous, point, waited = np.inf, 0.0, 0
    with serial_blas():
        space = StructureSpace(core)
        can_grow = space.extend(space.size + np.clip(_FIRST_STEPS * space.width, _FEWEST_VECTORS, _SETTLED))
    while True:
        with serial_blas():
            modes, bound = space.in_modes()
            errors, is_proven = bound.errors(), bound.loop_error() <= _LOOP_ERROR
        error, is_full = errors.likely.max() / (errors.peak or TINY), not can_grow or space.size >= _MOST_VECTORS
        logger.info(f'{space.size} of up to {_MOST_VECTORS} vectors: {digits(error, _FINEST)}')
        is_last = is_full or (is_proven and errors.bounds.max() <= _FINEST * errors.peak)
        is_settled = space.size >= _SETTLED and (
            error <= _ACCURACY or (space.size >= _PLENTY and not _suits_krylov(core))
        )
        waited += is_settled
        # Poles that negative dampers make grow are kept, so they need their digits at any order.
        if is_last or (is_proven and (is_settled or not core.negative_dampers.size)) or waited > _PATIENCE:
            with serial_blas():
                offered, projection = _offered(core, replace(modes, is_resolved=bound.is_resolved), errors)
            yield offered, replace(projection, is_proven=is_proven, is_preliminary=not (is_settled or is_last))
        if is_last:
            return

        # The point moves to the largest error once that is out of its reach, or the resolved modes advance too slowly.
        worst, is_slow, previous = errors.omega[errors.likely.argmax()], error > _GOOD_PROGRESS * previous, error
        is_near = point / _REACH <= worst <= _REACH * (point or bound.resolved_below)
        if is_slow and space.size >= _SETTLED and _suits_krylov(core):
            raise ConvergenceError('The structure has many close modes. They suit a rational Krylov projection.')
        point = point if is_near and (point or not is_slow) else worst
        with serial_blas():
            size = min(_MOST_VECTORS, _GROWTH * space.size)
            if core.model.options.needs_modes:  # K itself resolves the low modes fastest
                space.extend((space.size + size) / 2)
            can_grow = space.extend(size, point)


def krylov_on_structure(_: PreparedModel, core: PreparedStructure) -> Iterator[tuple[Decomposition, CompressedModel]]:
    """For many close modes and cheap factorizations, as in a long chain of masses."""
    if _suits_krylov(core) and core.is_dissipative:  # the general methods search the others for unstable poles
        whole = core.model.first_order
        estimates = SpectralEstimates(core.pencil, False, sum(whole.system.D.shape))
        for compressed in krylov_projections(whole.system, estimates):
            yield Decomposition(whole, UnstablePart.none(whole.system), core.solves), compressed


def _suits_krylov(core: PreparedStructure) -> bool:
    is_held = core.shift == 0 and not np.any(core.stiffness >= 0)
    needs_modes = core.structure.damping_ratio or core.model.options.needs_modes
    return is_held and not needs_modes and core.pencil.affordable_factorizations >= _CHEAP


def _offered(structure: PreparedStructure, modes: NormalModes, errors: Errors) -> tuple[Decomposition, CompressedModel]:
    core = decompose_by_modes(structure.model, structure.solves, modes)
    has_margin = structure.model.options.stability_margin is not None
    if (
        core.unstable_part.as_found.order > core.unstable_part.zero_count
        and structure.is_dissipative
        and not has_margin
    ):
        raise ConvergenceError(
            'The projected structure has undamped modes. If only a few dampers act, add damping_ratio or rayleigh.'
        )
    rounding = modes.rounding_errors(structure.structure, errors.omega)
    error = ErrorEstimate(errors.omega, errors.bounds + rounding)
    # The stable part is that of the projected structure already.
    projection = Projection.identity(cast(StateSpace, core.system))
    compressed = CompressedModel(projection, error, likely_error=float(errors.likely.max()))
    is_definite = structure.shift == 0 and np.all(structure.stiffness > 0)
    if is_definite and structure.rayleigh is not None and structure.pencil.affordable_factorizations == 1:
        core = replace(core, original=EnclosingSolves(structure.solves, modes, structure.rayleigh, error.largest))
    return core, compressed
