"""Finding unstable poles of a large model while ADI runs.

No shift in the left half-plane damps an unstable mode, so such modes come to dominate the residual and show as Ritz
values. A stable model that is far from normal can have those too, so each is refined to a pole before it counts, by
inverse iteration: x ← (A − λE)⁻¹E x, with λ moved by the Rayleigh quotient now and then.

By the same token, a random residual that has become small proves that there is no such mode.

Golub and Van Loan, "Matrix Computations", fourth edition, 2013, section 7.6.
"""

import numpy as np

from pymor_spa.errors import SingularModelError
from pymor_spa.failures import unstable_pole_found_error
from pymor_spa.linalg.basics import norm, random_block
from pymor_spa.linalg.precision import undamped_ratio
from pymor_spa.models.transforms.cayley import to_disc
from pymor_spa.pencils.pencil import Pencil
from pymor_spa.spa.compress.adi.adaptive_shifts import ResidualEstimator, RitzResidual, next_shifts
from pymor_spa.spa.compress.adi.iteration import Iteration
from pymor_spa.spa.compress.adi.wachspress import wachspress_shifts
from pymor_spa.spa.prepare.sparse.spectral_estimates import SpectralEstimates

#: A Ritz value with less relative damping is a suspect, since it has only a few digits.
_SUSPECT_DAMPING_RATIO = 1e-7
#: The first suspect is followed up only if its misfit is below this.
_FIRST_MISFIT_LIMIT = 0.1
#: Each false alarm costs factorizations, so it lowers the limit for the next suspect by this factor, ...
_MISFIT_LIMIT_FACTOR = 0.3
#: ... down to this.
_MIN_MISFIT_LIMIT = 1e-4
#: A Ritz value that is near a pole gets there with so many factorizations, ...
_MAX_RAYLEIGH_UPDATES = 4
#: ... and so many solves with each, ...
_SOLVES_PER_UPDATE = 8
#: ... to this relative accuracy, which is finer than what counts as undamped.
_POLE_TOLERANCE = 1e-12
#: A mode's fraction of the squared norm of a random vector of length n is below this over n in one case of a thousand.
_UNLIKELY_FRACTION = 1e-6
#: The search alternates between so many cycles of real shifts and shifts from Ritz values.
_CYCLES_PER_ROUND = 12
#: Neighbouring real shifts have this ratio.
_SHIFT_SPACING = 4
#: The search ends after so many rounds, which take out some thousand modes with 0.1% of damping.
_MAX_SEARCH_ROUNDS = 400


def search_for_unstable_poles(estimates: SpectralEstimates) -> bool:
    """Run ADI on a random right-hand side. Tell whether that has proven stability, or raise `UnstablePoleFound`."""
    pencil = estimates.pencil
    cache = estimates.cache
    unit_weights = np.ones(pencil.order)
    probe = Iteration(pencil, estimates.probe, transposed=False, constraints=estimates.constraints, factor=None)
    estimator = ResidualEstimator(probe, 0.0, estimates.A_factorization)
    detector = InstabilityDetector(pencil, estimates.discrete)
    slowest = min(estimates.slowest_magnitudes[0], estimates.fastest / 2)
    cycle = [complex(p) for p in wachspress_shifts(slowest, estimates.fastest, _SHIFT_SPACING)]
    for _ in range(_MAX_SEARCH_ROUNDS):
        for shift in cycle * _CYCLES_PER_ROUND:
            probe.step(shift, cache[shift])
        residual = estimator.ritz_residual(unit_weights)
        detector.inspect(residual)
        if residual.size <= _UNLIKELY_FRACTION / pencil.order:
            return True
        for shift in next_shifts([residual], factorized=(), cost=0):
            probe.step(shift, cache[shift])
    return False


class InstabilityDetector:
    """Follows up Ritz values in the right half-plane."""

    def __init__(self, pencil: Pencil, discrete: bool) -> None:
        self._pencil = pencil
        self._discrete = discrete
        self._misfit_limit = _FIRST_MISFIT_LIMIT

    def inspect(self, residual: RitzResidual) -> None:
        """Raise `UnstableModelError` if a Ritz value leads to an unstable pole."""
        poles = residual.poles
        misfits = residual.misfits
        is_suspect = (poles.real > -_SUSPECT_DAMPING_RATIO * abs(poles)) & (misfits < self._misfit_limit)
        if not is_suspect.any():
            return
        pole = self._inverse_iteration(complex(poles[is_suspect][np.argmin(misfits[is_suspect])]))
        if pole is not None and pole.real >= -undamped_ratio(self._pencil.precision) * abs(pole):
            place = f'z = {to_disc(pole):.4g}' if self._discrete else f's = {pole:.4g}'
            raise unstable_pole_found_error(f'it has a pole at {place}', pole)
        self._misfit_limit = max(_MISFIT_LIMIT_FACTOR * self._misfit_limit, _MIN_MISFIT_LIMIT)

    def _inverse_iteration(self, guess: complex) -> complex | None:
        """Return the pole that the guess leads to, or `None` if the iteration does not converge."""
        x = random_block(self._pencil.order, 1)
        for _ in range(_MAX_RAYLEIGH_UPDATES):
            try:
                factorization = self._pencil.factorize(1, -guess)
            except SingularModelError:
                return guess
            for _ in range(_SOLVES_PER_UPDATE):
                previous = x / norm(x)
                x = factorization.solve(self._pencil.E @ previous)
            correction = complex(np.vdot(x, previous) / np.vdot(x, x))
            guess += correction
            if norm(previous - correction * x) * abs(correction) < _POLE_TOLERANCE * abs(guess):
                return guess
        return None
