"""The search for the largest error over frequency."""

import time
from dataclasses import replace

import numpy as np

from pymor_spa.analysis.subject import Subject, difference, frequency_range, gains_or_nan, resonances, within
from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.machine import core_count
from pymor_spa.linalg.scaling import scaled, state_scaling
from pymor_spa.systems.bilinear import bilinear
from pymor_spa.systems.matrices import Matrices
from pymor_spa.systems.split import parallel

#: Up to this order of both models together, the largest error is certified.
_EXACT_ORDER = 600
#: Seconds for the eigenvalues of a matrix of order 1000, on a slow machine.
_EIGENVALUE_SECONDS = 2.0


class Sweep:
    """Errors at a growing set of frequencies. Once the time is up, it ignores requests for more."""

    def __init__(self, original: Subject, rom: Subject, deadline: float) -> None:
        self._original, self._rom, self._deadline = original, rom, deadline
        self.omega, self.errors, self.gains = np.zeros(0), np.zeros(0), np.zeros(0)
        self._seconds_a_point = 0.0
        self._record(np.zeros(1))

    def search(self, band: tuple[float, float] | None) -> bool:
        """Cover the band from coarse to fine, and return whether the largest error is certified."""
        original, rom = self._original, self._rom
        models = [rom, original] if self._has_poles() else [rom]
        lowest, highest = band or frequency_range(models, 100)
        if band is None and not rom.sampling_time and original.evaluator.feedthrough is not None:
            self._store(np.array([np.inf]), original.evaluator.feedthrough[None], rom.standard.D[None])
        thorough = original.is_cheap
        finest = int(np.ceil(np.log2(1 + (20 if thorough else 3) * np.log10(highest / lowest))))
        for level in range(min(2, finest), finest + 1):
            self._add(np.geomspace(lowest, highest, 2**level + 1))
        for model in models:
            omega = resonances(model, np.array([-0.6, 0, 0.6]) if thorough else np.zeros(1))
            self._add(omega[within(omega, (lowest, highest))])
        for _ in range(12 if thorough else 4):
            self._add(self._around_peaks(8 if thorough else 2, lowest))
        return band is None and len(models) == 2 and self._certify()

    def _has_poles(self) -> bool:
        if not self._original.is_small or not self._affords(self._original.order or 0):
            return False
        try:
            return len(self._original.poles) > 0
        except InputError:  # improper
            return False

    def _affords(self, order: int) -> bool:
        return time.monotonic() + _EIGENVALUE_SECONDS * (order / 1000) ** 2.5 < self._deadline

    def _add(self, omega: Array) -> bool:
        omega = np.unique(omega[~np.isclose(omega[:, None], self.omega, rtol=1e-12, atol=0).any(axis=1)])
        while len(omega):
            # Batches double, so that the first ones tell what the later ones will cost.
            count = min(len(omega), max(core_count(), len(self.omega)))
            affordable = (self._deadline - time.monotonic()) / (1.5 * self._seconds_a_point + 1e-9)
            if affordable < 1:
                return False
            chosen = np.linspace(0, len(omega) - 1, int(min(count, affordable))).astype(int)
            self._record(omega[chosen])
            omega = np.delete(omega, chosen)
        return True

    def _record(self, omega: Array) -> None:
        start = time.monotonic()
        try:
            with np.errstate(all='ignore'):
                values = self._original(omega)
        except ArithmeticError:  # a function with a pole, or a removable singularity, at 0
            if omega.any():
                raise
            values = np.nan * self._rom(omega)
        self._store(omega, values, self._rom(omega))
        self._seconds_a_point = (time.monotonic() - start) / len(omega)

    def _store(self, omega: Array, original: Array, reduced: Array) -> None:
        order = np.argsort(np.append(self.omega, omega))
        self.errors = np.append(self.errors, gains_or_nan(difference(original, reduced)))[order]
        self.gains = np.append(self.gains, gains_or_nan(original))[order]
        self.omega = np.append(self.omega, omega)[order]

    def _around_peaks(self, count: int, lowest: float) -> Array:
        """Return the midpoints on both sides of the highest local maxima."""
        inside = (self.omega >= lowest) & np.isfinite(self.omega)
        omega, errors = self.omega[inside], np.nan_to_num(self.errors[inside])
        peaks = 1 + np.flatnonzero((errors[1:-1] >= errors[:-2]) & (errors[1:-1] >= errors[2:]))
        peaks = peaks[errors[peaks] > 0.3 * errors.max(initial=0)]
        peaks = peaks[np.argsort(-errors[peaks])[:count]]
        return np.sqrt(np.concatenate([omega[peaks - 1], omega[peaks + 1]]) * np.tile(omega[peaks], 2))

    def _certify(self) -> bool:
        """Run the level-set iteration of Bruinsma and Steinbuch from the largest error so far."""
        first, second, step = self._original.standard, self._rom.standard, self._rom.sampling_time
        rates = np.append(self._original.rates, self._rom.rates)
        is_marginal = np.any(abs(rates.real) <= 1e-7 * np.maximum(abs(rates), np.median(abs(rates))))
        # A tiny error is the difference of two nearly equal models, which the eigenvalues cannot resolve.
        if len(rates) > _EXACT_ORDER or is_marginal or not self.errors.max() > 1e-6 * self.gains.max():
            return False
        error = parallel(first, replace(second, C=-second.C, D=-second.D))
        error = bilinear(error) if step else error
        for _ in range(20):
            level = (1 + 1e-6) * max(self.errors.max(), np.linalg.norm(error.D, 2))
            if not self._affords(2 * error.order):
                break
            omega = _crossings(error, level)
            omega = 2 * np.arctan(omega) / step if step else omega
            if not self._add(np.append((omega[1:] + omega[:-1]) / 2, np.sqrt(omega[1:] * omega[:-1]))):
                break
            if self.errors.max() <= level:
                return True
        return False


def _crossings(system: Matrices, level: float) -> Array:
    """Return frequencies that include all at which a singular value equals `level`: a Hamiltonian's eigenvalues."""
    d = state_scaling(system.A, system.B, system.C)
    A, B, C, D = scaled(system.A, 1 / d, d), system.B / d[:, None], system.C * d / level, system.D / level
    gain = np.linalg.solve(np.eye(D.shape[1]) - D.T @ D, np.hstack([D.T @ C, B.T]))
    hamiltonian = np.block([[A, 0 * A], [-C.T @ C, -A.T]]) + np.vstack([B, -C.T @ D]) @ gain
    return np.unique(abs(np.linalg.eigvals(hamiltonian).imag))
