"""ADI shifts for symmetric definite pencils, whose poles fill a real interval.

The k shifts that minimize the largest ADI factor Π |(λ − p)/(λ + p)| over [−b, −a] are

    p_j = −b · dn((j − 1/2) K / k, m),     m = 1 − (a/b)²,

with Jacobi's elliptic function dn and the complete elliptic integral K = K(m).

Wachspress, "The ADI Model Problem", Springer, 2013.
"""

import numpy as np
from scipy.special import ellipj, ellipkm1

from pymor_spa.linalg.basics import Array


def wachspress_shifts(slowest: float, fastest: float, count: int) -> Array:
    """Return the negative shifts that minimize the largest ADI factor over [-fastest, -slowest]."""
    complement = (slowest / fastest) ** 2
    # The elliptic function is accurate in the upper half only; the lower half is its mirror image.
    arguments = (np.arange((count + 1) // 2) + 0.5) * ellipkm1(complement) / count
    upper = fastest * ellipj(arguments, 1 - complement)[2]
    return -np.concatenate([upper, slowest * (fastest / upper[: count // 2][::-1])])
