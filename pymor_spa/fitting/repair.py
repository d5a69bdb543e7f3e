"""Making an unstable model of samples stable."""

from dataclasses import replace

from pymor_spa.errors import warn
from pymor_spa.fitting.least_squares import Target, refitted
from pymor_spa.fitting.modes import Modes
from pymor_spa.fitting.refinement import VISIBLE, damped
from pymor_spa.systems.matrices import Matrices


def repaired(target: Target, system: Matrices, unstable_count: int) -> Matrices:
    """Mirror the unstable poles and fit B and C again, with a warning. The order and D stay."""
    before = Modes.of(system)
    stable = before.poles.real < 0
    # A pole that was barely unstable must not become a tall peak between two samples.
    moved = damped(target.omega, before.select(~stable).mirrored(), VISIBLE)
    after = refitted(replace(target, constant=system.D), before.select(stable) + moved)
    warn(
        f'Moved {unstable_count} unstable poles to the left half-plane. The relative RMS error at the samples was '
        f'{target.error(before):.2e} and is now {target.error(after):.2e}. '
        "More samples, gramians='interpolant' or fit() may do better."
    )
    return after.realization()
