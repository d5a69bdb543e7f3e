"""ADI shifts for symmetric definite pencils, whose poles fill a real interval.

The k shifts that minimize the largest ADI factor Π |(λ − p)/(λ + p)| over [−b, −a] are

    p_j = −b · dn((j − 1/2) K / k, m),     m = 1 − (a/b)²,

with Jacobi's elliptic function dn and the complete elliptic integral K = K(m).

Wachspress, "The ADI Model Problem", Springer, 2013.
"""

import numpy as np
from scipy.special import ellipj, ellipkm1

from pymor_spa.linalg.basics import Array

#: Beyond this ratio b/a, m rounds to 1, where the shifts are evenly spaced in the logarithm.
_MAX_ELLIPTIC_SPAN = 1e9


def wachspress_shifts(slowest: float, fastest: float, spacing: float) -> Array:
    """Return the best negative shifts for [-fastest, -slowest], so many that neighbours have about this ratio."""
    count = max(2, int(np.ceil(np.log(fastest / slowest) / np.log(spacing))))
    if fastest > _MAX_ELLIPTIC_SPAN * slowest:
        return -fastest * (slowest / fastest) ** ((np.arange(count) + 0.5) / count)
    complement = (slowest / fastest) ** 2
    # The elliptic function is accurate in the upper half only; the lower half is its mirror image.
    arguments = (np.arange((count + 1) // 2) + 0.5) * ellipkm1(complement) / count
    upper = fastest * ellipj(arguments, 1 - complement)[2]
    return -np.concatenate([upper, slowest * (fastest / upper[: count // 2][::-1])])
