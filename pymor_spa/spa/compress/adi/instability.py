"""Finding unstable poles of a large model while ADI runs.

No shift in the left half-plane damps an unstable mode, so such modes come to dominate the residual and show as Ritz
values. A stable model that is far from normal can have those too, so each is refined to a pole before it counts, by
inverse iteration: x ← (A − λE)⁻¹E x, with λ moved by the Rayleigh quotient now and then.

By the same token, a random residual that has become small proves that there is no such mode.

Golub and Van Loan, "Matrix Computations", fourth edition, 2013, section 7.6.
"""

import numpy as np

from pymor_spa.errors import SingularModelError
from pymor_spa.failures import found_unstable
from pymor_spa.linalg.basics import norm, random_block
from pymor_spa.linalg.precision import undamped_ratio
from pymor_spa.models.transforms.cayley import to_disc
from pymor_spa.pencils.pencil import Pencil
from pymor_spa.spa.compress.adi.adaptive_shifts import ResidualEstimator, RitzResidual, next_shifts
from pymor_spa.spa.compress.adi.iteration import Iteration
from pymor_spa.spa.compress.adi.wachspress import wachspress_shifts
from pymor_spa.spa.prepare.sparse.spectral_estimates import SpectralEstimates

#: A Ritz value with less relative damping is a suspect, since it has only a few digits.
_SUSPECT_DAMPING = 1e-7
#: The largest misfit of a first suspect. Each false alarm costs factorizations, so the next has to be more convincing.
_FIRST_MISFIT, _STRICTER, _LEAST_MISFIT = 0.1, 0.3, 1e-4
#: A Ritz value that is near a pole gets there with these factorizations, and solves with each, ...
_UPDATES, _SOLVES = 4, 8
#: ... to this relative accuracy, which is finer than what counts as undamped.
_FOUND = 1e-12
#: A mode's share in the squared norm of a random vector of length n is below this over n in one case of a thousand.
_UNLIKELY_SHARE = 1e-6
#: The search alternates between so many cycles of real shifts, with this ratio, and shifts from Ritz values.
_CYCLES, _SPACING = 12, 4
#: It ends after so many rounds, which take out some thousand modes with 0.1% of damping.
_MOST_ROUNDS = 400


def search_for_unstable_poles(estimates: SpectralEstimates) -> bool:
    """Run ADI on a random right-hand side. Tell whether that has proven stability, or raise `UnstablePoleFound`."""
    pencil, cache, uniform = estimates.pencil, estimates.cache, np.ones(estimates.pencil.order)
    probe = Iteration(pencil, estimates.probe, False, estimates.constraints, None)
    monitor, watch = ResidualEstimator(probe, 0.0, estimates.static), InstabilityDetector(pencil, estimates.discrete)
    slowest = min(estimates.slowest_magnitudes[0], estimates.fastest / 2)
    cycle = [complex(p) for p in wachspress_shifts(slowest, estimates.fastest, _SPACING)]
    for _ in range(_MOST_ROUNDS):
        for shift in cycle * _CYCLES:
            probe.step(shift, cache[shift])
        watch.inspect(residual := monitor.ritz_residual(uniform))
        if residual.size <= _UNLIKELY_SHARE / pencil.order:
            return True
        for shift in next_shifts([residual], (), 0):
            probe.step(shift, cache[shift])
    return False


class InstabilityDetector:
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
        if pole is not None and pole.real >= -undamped_ratio(self._pencil.precision) * abs(pole):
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
