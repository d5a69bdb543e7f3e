"""Checks on a reduced model before it is handed back."""

from dataclasses import replace

import numpy as np

from pymor_spa.errors import ConvergenceError
from pymor_spa.linalg.basics import Array, gain
from pymor_spa.linalg.schur import stability_margin
from pymor_spa.systems.matrices import Matrices
from pymor_spa.verify.reference import ROUNDING, Reference

#: The bound is attained by some models, and the Hankel values in it have errors of their own.
_BOUND_SLACK = 1.001


def is_stable(rom: Matrices) -> bool:
    return bool(np.all(stability_margin(rom.poles(), rom.discrete) > 0))


def require_stable(rom: Matrices, order: int) -> None:
    if not is_stable(rom):
        raise ConvergenceError(
            f'The reduced model of order {order} is unstable. The cut lies between (nearly) equal Hankel singular '
            'values, or below the accuracy of the Gramians, or the original is unstable. '
            'Choose another r, at a gap in hsv().'
        )


def values_at(rom: Matrices, points: Array) -> Array:
    resolvents = np.linalg.solve(points[:, None, None] * np.eye(rom.order) - rom.A, rom.B[None])
    return rom.C @ resolvents + rom.D


def with_matched_value(rom: Matrices, reference: Reference, s0: float) -> Matrices:
    """Adjust D so that the reduced core has the original's value at s0, as far as that is known.

    This takes out what compression and rounding changed. Were it much, the check of the bound would show it.
    """
    if (sample := reference.matched(s0)) is None:
        return rom
    correction = (sample.value - values_at(rom, np.array([s0]))[0]).real
    # Beside a large unstable part, the value is known less well than the reduced model has it already.
    return (
        rom if gain(correction) <= sample.allowance > ROUNDING * reference.gain else replace(rom, D=rom.D + correction)
    )


def excess_error(rom: Matrices, feedthrough: Array, reference: Reference, bound: float) -> float | None:
    """Return the largest error of a reduced core if it is above the bound. `feedthrough` is the core's H(∞)."""
    reference.cover(rom.poles(), 1 + reference.point_count // 2)
    points = np.array(list(reference.samples), complex)
    error = max([gain(rom.D - feedthrough), *reference.errors(values_at(rom, points))])
    return None if error <= _BOUND_SLACK * bound + ROUNDING * reference.gain else error
