"""How well a reduced model follows a start, and how well its states give the whole field.

The free response y(t) from x has the transform s·Y(s) = s C (sE − A)⁻¹E x. For a real s > 0 that is a weighted mean of
y over the time 1/s. So an error there is an error at some time, of at least that size.
"""

from contextlib import suppress

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import SingularModelError, warn
from pymor_spa.linalg.basics import TINY, Array, gain, gains
from pymor_spa.models.operators import inner, output_vectors
from pymor_spa.models.transforms.s_plane import to_s_plane
from pymor_spa.response.grids import peak_points
from pymor_spa.spa.residualize.reconstruction import ReducedStates
from pymor_spa.spa.verify.intermediate import Intermediate

#: A start is checked at so many time scales, from the slowest pole to this factor beyond the fastest.
_TIME_SCALES = 5
_FASTEST_SCALE = 10
#: The means of a well-kept start are off by less than this share of the largest, at any order that suits the inputs.
_LOST = 0.05
#: Means below this share of what the outputs would see of such a state elsewhere are rounding errors.
_UNSEEN = 1e-9
#: The field is checked against the original in the steady state, at its worst frequency, and at so many others.
_OTHER_POINTS = 2
#: The original may show this factor more than the intermediate model, which holds the states to that share.
_SURPRISE, _STATE_ACCURACY = 2, 1e-3


def warn_of_lost_response(
    states: ReducedStates, x: VectorArray, reduced: Array, damping_ratio: float | None, remedy: str
) -> None:
    """The original's matrices lack a modal damping, which changes the means by up to its ratio."""
    rom, fom = states.rom, states.map.fom
    rates = abs(to_s_plane(rom.poles(), rom.sampling_time)) * (rom.sampling_time or 1)
    rates = rates[np.isfinite(rates) & (rates > TINY)]
    lowest, highest = (rates.min(), _FASTEST_SCALE * rates.max()) if len(rates) else (1.0, 1.0)
    force, no_input, C = fom.E.apply(x), np.zeros((fom.dim_input, len(x))), output_vectors(fom)
    sizes, errors = [_UNSEEN * C.norm().max() * x.norm()], [np.zeros(len(x))]
    for rate in np.geomspace(lowest / np.sqrt(2), highest, _TIME_SCALES):  # the root keeps it off an unstable pole
        s = rom.steady_point + rate
        with suppress(SingularModelError, np.linalg.LinAlgError):
            exact = -rate * inner(C, states.map.solve(s, force, no_input))
            approximate = rate * rom.C @ np.linalg.solve(s * np.eye(rom.order) - rom.A, reduced[: rom.order])
            sizes.append(np.linalg.norm(exact, axis=0))
            errors.append(np.linalg.norm(exact - approximate, axis=0))
    share = (np.max(errors, axis=0) / np.max(sizes, axis=0).clip(TINY)).max(initial=0)
    if share > _LOST + (damping_ratio or 0):
        warn(
            f'The reduced model has lost much of the response to this state: the means of its outputs over time are '
            f'off by up to {share:.0%} of the largest. The error bound does not cover that. {remedy}'
        )


def field_error(intermediate: Intermediate, states: ReducedStates, *, warns: bool) -> float:
    """Return the largest error of the lifted states over frequency, relative to the peak of the states themselves."""
    form = intermediate.compressed.system
    reduced = states.reduction.system
    rom = states.rom
    inputs, expected, peak = np.eye(rom.B.shape[1]), 0.0, 0.0
    own_points = peak_points(reduced.schur_form()[0])
    grid = np.append(own_points, [] if form is None else peak_points(form))
    points = grid[np.linspace(0, len(own_points) - 1, _OTHER_POINTS + 2).astype(int)]
    if form is not None and form.order and intermediate.unstable_part is intermediate.decomposition.unstable_part:
        R, exact = intermediate.field_factor, form.states(grid)
        lifted = states.lift_to_balanced(np.hstack(list(reduced.states(grid))), np.tile(inputs, len(grid)))
        errors = gains(R @ (exact - np.array(np.hsplit(lifted.to_numpy(), len(grid)))))
        expected, peak, points[-1] = errors.max(), gains(R @ exact).max(), grid[errors.argmax()]
    # The noise around a pole at 0 would hide everything, and the original's matrices lack a modal damping.
    structure, measured = intermediate.model.structure, 0.0
    points = (
        points[:0] if structure and structure.damping_ratio else points[bool(intermediate.unstable_part.zero_count) :]
    )
    for s in points if intermediate.reference.has_matrices else _on_the_real_axis(points, rom.sampling_time):
        with suppress(SingularModelError, np.linalg.LinAlgError):
            s = s if s.imag else s.real
            exact = states.map.solve(s, states.map.fom.solution_space.zeros(len(inputs)), inputs)
            lifted = states.lift_scaled(np.linalg.solve(s * np.eye(rom.order) - rom.A, rom.B), inputs)
            measured, peak = max(measured, _gain(exact - lifted)), max(peak, _gain(exact))
    if warns and measured > max(_SURPRISE * expected, _STATE_ACCURACY * peak):
        warn(
            f'reconstruct() is off by {measured / peak:.1%} of the peak of the field, since compression has dropped '
            'states that no output sees. Add outputs in those parts of the model.'
        )
    return float(max(expected, measured) / (peak or 1))


def _on_the_real_axis(points: Array, sampling_time: float) -> Array:
    """The user's solvers may be real ones."""
    return 1 + abs(points - 1) if sampling_time else abs(points)


def _gain(vectors: VectorArray) -> float:
    return float(np.sqrt(gain(inner(vectors, vectors))))
