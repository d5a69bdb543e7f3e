"""Finding unstable poles of a large model while ADI runs.

No shift in the left half-plane damps an unstable mode, so such modes come to dominate the residual and show as Ritz
values. A stable model that is far from normal can have those too, so each is refined to a pole before it counts, by
inverse iteration: x ← (A − λE)⁻¹E x, with λ moved by the Rayleigh quotient now and then.

Golub and Van Loan, "Matrix Computations", fourth edition, 2013, section 7.6.
"""

import numpy as np

from pymor_spa.compress.adi.adaptive_shifts import RitzResidual
from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import norm, random_block
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.prepare.deflation import UNDAMPED
from pymor_spa.systems.cayley import to_disc
from pymor_spa.systems.failures import found_unstable

#: A Ritz value with less relative damping is a suspect, since it has only a few digits.
_SUSPECT_DAMPING = 1e-7
#: The largest misfit of a first suspect. Each false alarm costs factorizations, so the next has to be more convincing.
_FIRST_MISFIT, _STRICTER, _LEAST_MISFIT = 0.1, 0.3, 1e-4
#: A Ritz value that is near a pole gets there with these factorizations, and solves with each, ...
_UPDATES, _SOLVES = 4, 8
#: ... to this relative accuracy, which is finer than `UNDAMPED`.
_FOUND = 1e-12


class PoleWatch:
    """Follows up Ritz values in the right half-plane."""

    def __init__(self, pencil: Pencil, discrete: bool) -> None:
        self._pencil, self._discrete = pencil, discrete
        self._misfit = _FIRST_MISFIT

    def inspect(self, residual: RitzResidual) -> None:
        """Raise `UnstableModelError` if a Ritz value leads to an unstable pole."""
        poles, misfits = residual.poles, residual.misfits
        suspect = (poles.real > -_SUSPECT_DAMPING * abs(poles)) & (misfits < self._misfit)
        if not suspect.any():
            return
        pole = self._inverse_iteration(complex(poles[suspect][np.argmin(misfits[suspect])]))
        if pole is not None and pole.real >= -UNDAMPED * abs(pole):
            place = f'z = {to_disc(pole):.4g}' if self._discrete else f's = {pole:.4g}'
            raise found_unstable(f'it has a pole at {place}', pole)
        self._misfit = max(_STRICTER * self._misfit, _LEAST_MISFIT)

    def _inverse_iteration(self, guess: complex) -> complex | None:
        x = random_block(self._pencil.order, 1)
        for _ in range(_UPDATES):
            try:
                factorization = self._pencil.factorize(1, -guess)
            except SingularModelError:
                return guess
            for _ in range(_SOLVES):
                previous = x / norm(x)
                x = factorization.solve(self._pencil.E @ previous)
            correction = complex(np.vdot(x, previous) / np.vdot(x, x))
            guess += correction
            if norm(previous - correction * x) * abs(correction) < _FOUND * abs(guess):
                return guess
        return None
