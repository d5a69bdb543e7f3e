"""How well a reduced model follows an initial state, and how well its states give the whole field.

The free response y(t) from x has the transform s·Y(s) = s C (sE − A)⁻¹E x. For a real s > 0 that is a weighted mean of
y over the time 1/s. So an error there is an error at some time, of at least that size.
"""

from contextlib import suppress

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import SingularModelError, warn
from pymor_spa.linalg.basics import TINY, Array, gain, gains
from pymor_spa.models.operators import inner, output_vectors
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.s_plane import to_s_plane
from pymor_spa.response.grids import peak_points
from pymor_spa.spa.residualize.reconstruction import ReducedStates
from pymor_spa.spa.verify.intermediate import Intermediate

#: An initial state is checked at so many time scales, from the slowest pole on.
_TIME_SCALE_COUNT = 5
#: The last time scale lies this factor beyond the fastest pole.
_FASTEST_SCALE_FACTOR = 10
#: The means for a well-kept initial state are off by less than this fraction of the largest, at any order that suits
#: the inputs.
_MAX_MEAN_ERROR = 0.05
#: Means below this fraction of what the outputs would see of such a state elsewhere are rounding errors.
_MIN_OBSERVABLE_MEAN = 1e-9
#: The field is checked against the original in the steady state, at its worst frequency, and at so many others.
_EXTRA_FIELD_POINTS = 2
#: The original may show this many times the error of the field that the intermediate model predicts.
_MAX_FIELD_ERROR_RATIO = 2
#: The intermediate model holds the states to this fraction of their peak.
_STATE_ACCURACY = 1e-3


def warn_of_lost_response(
    states: ReducedStates, x: VectorArray, reduced: Array, damping_ratio: float | None, remedy: str
) -> None:
    """Warn if the free responses from the `reduced` states are far from those from the full states x."""
    error = _free_response_error(states, x, reduced)
    # The original's matrices lack a modal damping, which changes the means by up to its ratio.
    if error > _MAX_MEAN_ERROR + (damping_ratio or 0):
        warn(
            f'The reduced model has lost much of the response to this state: the means of its outputs over time are '
            f'off by up to {error:.0%} of the largest. The error bound does not cover that. {remedy}'
        )


def _free_response_error(states: ReducedStates, x: VectorArray, reduced: Array) -> float:
    """Return the largest error in the means of the outputs, relative to the largest mean for the same state."""
    rom = states.rom
    fom = states.state_map.fom
    Ex = fom.E.apply(x)
    C = output_vectors(fom)
    no_input = np.zeros((fom.dim_input, len(x)))
    sizes = [_MIN_OBSERVABLE_MEAN * C.norm().max() * x.norm()]
    errors = [np.zeros(len(x))]
    for offset in _inverse_time_scales(rom):
        s = rom.steady_point + offset
        with suppress(SingularModelError, np.linalg.LinAlgError):
            exact = -offset * inner(C, states.state_map.solve(s, Ex, no_input))
            approximate = offset * rom.C @ np.linalg.solve(s * np.eye(rom.order) - rom.A, reduced[: rom.order])
            sizes.append(np.linalg.norm(exact, axis=0))
            errors.append(np.linalg.norm(exact - approximate, axis=0))
    return (np.max(errors, axis=0) / np.max(sizes, axis=0).clip(TINY)).max(initial=0)


def _inverse_time_scales(rom: StateSpace) -> Array:
    """Return distances from the steady state's point that span the poles. In discrete time they are per step."""
    magnitudes = abs(to_s_plane(rom.poles(), rom.sampling_time)) * (rom.sampling_time or 1)
    magnitudes = magnitudes[np.isfinite(magnitudes) & (magnitudes > TINY)]
    lowest = magnitudes.min() if len(magnitudes) else 1.0
    highest = _FASTEST_SCALE_FACTOR * magnitudes.max() if len(magnitudes) else 1.0
    return np.geomspace(lowest / np.sqrt(2), highest, _TIME_SCALE_COUNT)  # the root keeps it off an unstable pole


def field_error(intermediate: Intermediate, states: ReducedStates, *, warns: bool) -> float:
    """Return the largest error of the lifted states over frequency, relative to the peak of the states themselves.

    The intermediate model predicts it on a grid, and the original is solved with at a few points.
    """
    compressed = intermediate.compressed.system
    reduced_grid = peak_points(states.reduction.system.schur_form()[0])
    grid = np.append(reduced_grid, [] if compressed is None else peak_points(compressed))
    points = grid[np.linspace(0, len(reduced_grid) - 1, _EXTRA_FIELD_POINTS + 2).astype(int)]

    predicted = 0.0
    peak = 0.0
    if compressed is not None and compressed.order and not intermediate.balances_unstable_part:
        errors, peak = _predicted_field_errors(compressed, intermediate.field_factor, states, grid)
        predicted = errors.max()
        points[-1] = grid[errors.argmax()]

    measured, measured_peak = _measured_field_error(states, _solvable_points(intermediate, points, states.rom))
    peak = max(peak, measured_peak)
    if warns and measured > max(_MAX_FIELD_ERROR_RATIO * predicted, _STATE_ACCURACY * peak):
        warn(
            f'reconstruct() is off by {measured / peak:.1%} of the peak of the field, since compression has dropped '
            'states that no output sees. Add outputs in those parts of the model.'
        )
    return float(max(predicted, measured) / (peak or 1))


def _predicted_field_errors(
    compressed: StateSpace, R: Array, states: ReducedStates, grid: Array
) -> tuple[Array, float]:
    """Return the error against the compressed model's states at each point, and their peak, in the norm ‖R x‖."""
    exact = compressed.states(grid)
    reduced_states = np.hstack(list(states.reduction.system.states(grid)))
    inputs = np.tile(np.eye(states.rom.B.shape[1]), len(grid))
    lifted = np.array(np.hsplit(states.lift_to_balanced(reduced_states, inputs).to_numpy(), len(grid)))
    return gains(R @ (exact - lifted)), gains(R @ exact).max()


def _solvable_points(intermediate: Intermediate, points: Array, rom: StateSpace) -> Array:
    """Return points at which the original can be solved with, in place of these. The first is the steady state."""
    structure = intermediate.model.structure
    if structure is not None and structure.damping_ratio:  # the original's matrices lack a modal damping
        points = points[:0]
    elif intermediate.unstable_part.zero_count:  # the rounding errors around a pole at 0 would hide everything
        points = points[1:]
    if intermediate.reference.has_matrices:
        return points
    # The user's solvers may be real ones.
    return 1 + abs(points - 1) if rom.sampling_time else abs(points)


def _measured_field_error(states: ReducedStates, points: Array) -> tuple[float, float]:
    """Return the largest error against the original's states at these points, and the peak of those states."""
    rom = states.rom
    inputs = np.eye(rom.B.shape[1])
    error = 0.0
    peak = 0.0
    for point in points:
        s = point if point.imag else point.real
        with suppress(SingularModelError, np.linalg.LinAlgError):
            exact = states.state_map.solve(s, states.state_map.fom.solution_space.zeros(len(inputs)), inputs)
            lifted = states.lift_scaled(np.linalg.solve(s * np.eye(rom.order) - rom.A, rom.B), inputs)
            error = max(error, _spectral_norm(exact - lifted))
            peak = max(peak, _spectral_norm(exact))
    return error, peak


def _spectral_norm(vectors: VectorArray) -> float:
    return float(np.sqrt(gain(inner(vectors, vectors))))
