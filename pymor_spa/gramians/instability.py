"""Finding unstable poles of a large model while ADI runs."""

import numpy as np

from pymor_spa.errors import SingularModelError
from pymor_spa.gramians.adaptive_shifts import Projection
from pymor_spa.gramians.failures import unstable
from pymor_spa.linalg.basics import norm, random_block
from pymor_spa.linalg.pencil import Pencil

#: A pole with less relative damping counts as undamped.
_UNDAMPED = 1e-11
_FALSE_ALARMS = 6


class PoleWatch:
    """Follows up Ritz values in the right half-plane.

    No ADI shift damps an unstable mode, so such modes come to dominate the residual and show as Ritz values.
    A stable model that is far from normal can have those too, so each is refined to a pole before it counts.
    """

    def __init__(self, pencil: Pencil, discrete: bool) -> None:
        self._pencil, self._discrete = pencil, discrete
        self._false_alarms = 0

    def inspect(self, projection: Projection) -> None:
        """Raise `UnstableModelError` if a Ritz value leads to an unstable pole."""
        poles, misfits = projection.poles, projection.misfits
        # Each false alarm costs factorizations, so the next suspect has to be more convincing.
        suspect = (poles.real > -1e-7 * abs(poles)) & (
            misfits < 0.1 ** (1 + min(self._false_alarms, _FALSE_ALARMS) / 2)
        )
        if not suspect.any():
            return
        pole = self._refine(complex(poles[suspect][np.argmin(misfits[suspect])]))
        if pole is None or pole.real < -_UNDAMPED * abs(pole):
            self._false_alarms += 1
        elif self._discrete:
            raise unstable(f'it has a pole at z = {(1 + pole) / (1 - pole) if pole != 1 else np.inf:.4g}')
        else:
            raise unstable(f'it has a pole at s = {pole:.4g}')

    def _refine(self, guess: complex) -> complex | None:
        """Run inverse iteration with a few updates of the shift."""
        x = random_block(self._pencil.order, 1)
        for _ in range(4):
            try:
                factorization = self._pencil.factorize(1, -guess)
            except SingularModelError:
                return guess
            for _ in range(8):
                previous = x / norm(x)
                x = factorization.solve(self._pencil.E @ previous)
            correction = complex(np.vdot(x, previous) / np.vdot(x, x))
            guess += correction
            if norm(previous - correction * x) * abs(correction) < 1e-12 * abs(guess):
                return guess
        return None
