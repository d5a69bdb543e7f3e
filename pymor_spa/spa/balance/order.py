"""From Hankel values to the order of the reduced model."""

from numbers import Integral
from typing import Any, cast

import numpy as np

from pymor_spa.errors import ConvergenceError, InputError, warn
from pymor_spa.linalg.basics import Array
from pymor_spa.models.convert.to_lti import check_positive
from pymor_spa.models.state_space import StateSpace

#: Values with a smaller relative gap count as equal, since their singular vectors keep less than half the digits.
_MIN_RELATIVE_GAP = 1e-8


def tail_sums(values: Array) -> Array:
    """Return twice the sum of the values after the first, after the second, and so on."""
    return 2 * values[:0:-1].cumsum()[::-1]


def check_request(
    r: Any, tol: Any, *, required: bool = True, name: str = 'The order r', model_order: int | None = None
) -> None:
    """Raise unless the order r and the tolerance are valid. If `required`, one of them has to be given."""
    if required and r is None and tol is None:
        raise InputError('Pass the order r, the error tolerance tol, or both. hsv() helps to choose.')
    is_positive_integer = isinstance(r, Integral) and not isinstance(r, bool) and int(r) >= 1
    if r is not None and not is_positive_integer:
        raise InputError(f'{name} must be a positive integer, not {r!r}.')
    check_positive('tol', tol)
    if r is not None and model_order is not None and int(r) > model_order:
        raise InputError(f'r must be at or below the order of the model, {model_order}, not {r}.')


def check_order(r: int, rank: int) -> None:
    """Raise unless the numerical rank allows the order r."""
    _check_rank(rank)
    if r > rank:
        raise InputError(f'r = {r} is above the numerical rank. The largest usable r is {rank}.')


def _check_rank(rank: int) -> None:
    if rank == 0:
        raise InputError(
            'The numerical rank is 0, so the largest usable r is 0: no state links the inputs to the outputs, '
            'and the transfer function is constant. Check B and C, or the samples.'
        )


def choose_order(r: int | None, tol: float | None, bounds: Array, largest: int) -> int:
    """Return r, the first order whose bound meets tol, or the smaller of the two.

    `largest` is the numerical rank, and `bounds[k - 1]` the bound of order k.
    """
    _check_rank(largest)
    if tol is not None:
        sufficient_orders = np.flatnonzero(bounds[:largest] <= tol) + 1
        if len(sufficient_orders) and (r is None or sufficient_orders[0] <= r):
            return int(sufficient_orders[0])
        if r is None:
            raise InputError(
                f'tol = {tol:g} cannot be met: the smallest bound that can be trusted is {bounds[largest - 1]:.3g}, '
                f'at the largest usable order r = {largest}. Raise tol, or pass r.'
            )
    check_order(cast(int, r), largest)
    return int(cast(int, r))


def warn_of_unmet_tol(tol: float | None, r: int, bound: float, name: str = 'bound') -> None:
    """Warn if the bound, which the message calls `name`, is above the tolerance."""
    if tol is not None and bound > tol:
        warn(f'tol = {tol:g} is not met at r = {r}, where the {name} is {bound:.3g}. Raise r or tol.')


def cuts_equal_values(values: Array, r: int) -> bool:
    """Tell whether the last value that the order r keeps equals the first that it drops."""
    if r >= len(values) or not np.isfinite(values[r - 1]):
        return False
    return bool(values[r] >= (1 - _MIN_RELATIVE_GAP) * values[r - 1])


def warn_of_equal_values(values: Array, r: int) -> None:
    if cuts_equal_values(values, r):
        warn(
            f'r = {r} cuts between equal Hankel singular values ({values[r]:.6g}). The reduced model is not unique, '
            'and neither its stability nor the error bound is guaranteed. Choose an order at a gap in hsv().'
        )


def require_stable(rom: StateSpace, order: int) -> None:
    if not rom.is_stable:
        raise ConvergenceError(
            f'The reduced model of order {order} is unstable. The cut lies between (nearly) equal Hankel singular '
            'values, or below the accuracy of the Gramians, or the original is unstable. '
            'Choose another r, at a gap in hsv().'
        )
