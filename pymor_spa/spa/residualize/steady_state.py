"""Giving a reduced model the original's value at the matching point, to the last digit.

Algorithm 2 matches the intermediate model, which differs from the original by some Δ there. If Δ is within the errors
at all frequencies, it joins D. A larger Δ comes from rounding errors δA that the slowest poles magnify:

    Δ = Y δA X,     X = (s₀I − A)⁻¹B,     Y = C (s₀I − A)⁻¹.

In D it would spoil all higher frequencies. So the least δA that explains it is added to A, by Newton's method.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymor_spa.linalg.basics import Array, gain, gains
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.s_plane import axis_points, to_s_plane
from pymor_spa.models.transforms.time_scales import TIME_SCALE_GAP
from pymor_spa.response.grids import resonances
from pymor_spa.response.solves import accurate_value

#: Each step of Newton's method doubles the digits, so these few are enough.
_NEWTON_STEPS = 3
#: A value is matched once it is within this fraction, a tenth of what the check allows for rounding.
_MATCH_TOLERANCE = 1e-10


def with_matched_value(rom: StateSpace, s0: float, value: Array, harmless: float, allowed: float) -> StateSpace:
    """Return the reduced model, corrected so that its transfer function has this `value` at s0.

    An error of `harmless` does not show at any frequency, and one of `allowed` may occur at a resonance.
    """
    mismatch = _mismatch(rom, s0, value)
    if gain(mismatch) > harmless and rom.order:
        moved = _with_moved_poles(rom, s0, value)
        if moved.is_stable and _change_at_resonances(rom, moved) <= allowed + gain(mismatch):
            rom = moved
            mismatch = _mismatch(moved, s0, value)
        would_harm = abs(mismatch) > harmless
        is_matched = abs(mismatch) <= _MATCH_TOLERANCE * abs(value)
        mismatch = np.where(would_harm & is_matched, 0, mismatch)
    return replace(rom, D=rom.D + mismatch)


def _mismatch(rom: StateSpace, s0: float, value: Array) -> Array:
    return value - accurate_value(rom, s0, np.eye(rom.B.shape[1]))


def _with_moved_poles(rom: StateSpace, s0: float, value: Array) -> StateSpace:
    """Remove the mismatch at s0 by the least change of A, and what is then left of it by a change of B."""
    _, blocks = connected_components(rom.A != 0, directed=False)
    is_within_block = blocks[:, None] == blocks  # the time scales of a stiff model stay apart
    for _ in range(_NEWTON_STEPS):
        resolvent = np.linalg.inv(s0 * np.eye(rom.order) - rom.A)
        Y_inverse = np.linalg.pinv(rom.C @ resolvent, 1 / TIME_SCALE_GAP)
        X_inverse = np.linalg.pinv(resolvent @ rom.B, 1 / TIME_SCALE_GAP)
        rom = replace(rom, A=rom.A + is_within_block * (Y_inverse @ _mismatch(rom, s0, value) @ X_inverse))
    # In discrete time a slow pole is 1 less a small number, which rounds it. The residue makes up for that.
    resolvent = np.linalg.inv(s0 * np.eye(rom.order) - rom.A)
    Y_inverse = np.linalg.pinv(rom.C @ resolvent, 1 / TIME_SCALE_GAP)
    return replace(rom, B=rom.B + Y_inverse @ _mismatch(rom, s0, value))


def _change_at_resonances(rom: StateSpace, moved: StateSpace) -> float:
    """Return the largest gain of the difference between the two models at the resonances of the first."""
    points = axis_points(resonances(to_s_plane(rom.poles(), rom.sampling_time)), rom.sampling_time)
    before = rom.response(points)
    after = moved.response(points)
    return float(gains(after - before).max(initial=0))
