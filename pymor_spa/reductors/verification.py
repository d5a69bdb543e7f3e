"""Checks on a reduced model before it is handed back."""

import numpy as np

from pymor_spa.errors import ConvergenceError, warn
from pymor_spa.frequency.samples import gains
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.machine import in_threads
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.linalg.schur import stability_margin
from pymor_spa.systems.matrices import Matrices

_SPOT_CHECKS = 6


def require_stable(rom: Matrices, order: int) -> None:
    if rom.order and not stability_margin(rom.poles(), rom.discrete).min() > 0:
        raise ConvergenceError(
            f'The reduced model of order {order} is unstable. The cut lies between (nearly) equal Hankel singular '
            'values, or below the accuracy of the Gramians, or the original is unstable. '
            'Choose another r, at a gap in hsv().'
        )


class SpotCheck:
    """A few values of a small original's transfer function, solved for directly.

    The dense route rests on rank decisions and Schur forms, which fail silently if a model is conditioned badly enough.
    """

    def __init__(self, original: Matrices, rom: Matrices) -> None:
        """Spread the points over the poles of a stable reduced model."""
        poles = rom.poles()
        rates = abs((poles - 1) / (poles + 1 + 1e-12) if rom.discrete else poles)
        # Off the axis, to stay clear of undamped poles. The error is no larger there.
        s = np.quantile(rates, np.linspace(0, 1, _SPOT_CHECKS)) * np.exp(1j * np.linspace(1.1, 1.5, _SPOT_CHECKS))
        self._points = (1 + s) / (1 - s) if rom.discrete else s
        self._values = _evaluate(original.compact(), self._points)

    def verify(self, rom: Matrices, bound: float) -> None:
        errors = gains(_evaluate(rom, self._points) - self._values)
        sizes = gains(self._values)
        if not np.all(errors <= 1.001 * bound + 1e-9 * sizes.max()):
            warn(
                f'Rounding errors exceed the error bound: the reduced model is off by {errors.max():.2e}, against a '
                f'bound of {bound:.2e}. The original is too ill-conditioned for double precision; '
                'use a better realization, such as a modal or series form.'
            )


def _evaluate(system: Matrices, points: Array) -> Array:
    pencil = Pencil(system.A, system.E)
    return np.array(
        in_threads(lambda s: system.C @ pencil.factorize(-1, s).solve_refined(system.B) + system.D, list(points))
    )
