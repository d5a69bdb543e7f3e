"""The figures that Liljegren-Sailer and Gosea publish, and how to recompute them."""

import warnings

import numpy as np

from pymor_spa import QuadBTReductor, QuadSPAReductor, SPAWarning

BANDS = {'build': (1, 100), 'iss12a': (0.1, 100)}
#: (model, J, r): the relative L-infinity errors of QuadSPA and QuadBT.
ERRORS = {
    ('build', 100, 6): (2.4971e-1, 2.7935e-1),
    ('build', 100, 12): (5.7480e-1, 1.0442e-1),
    ('build', 100, 18): (3.6713e-2, 3.8193e-2),
    ('build', 100, 24): (1.0836e-2, 1.0285e-2),
    ('build', 100, 30): (3.9822e-3, 4.5524e-3),
    ('build', 20, 18): (3.4571e-1, 7.9048e-1),
    ('build', 30, 18): (3.2915e-1, 3.8459e-1),
    ('build', 50, 18): (6.0762e-1, 1.9527e-1),
    ('build', 70, 18): (7.0414e-2, 9.9991e-2),
    ('iss12a', 600, 100): (5.6244e-1, 6.0982e-1),
    ('iss12a', 800, 100): (1.6758e-1, 4.4826e-2),
    ('iss12a', 1000, 100): (3.2221e-2, 3.2171e-2),
}
#: J: for ISS12A at r = 100, the absolute deviations of QuadSPA from SPA and of QuadBT from BT.
DEVIATIONS = {
    200: (1.7813e-2, 2.0562e-2),
    600: (6.6425e-3, 7.1800e-3),
    800: (1.9466e-3, 4.3901e-4),
    1000: (2.6942e-4, 2.9588e-4),
}


def paper_models(name, fom, count, r):
    """Return the QuadSPA and QuadBT models as the paper has them, stable or not."""
    omega = np.geomspace(*BANDS[name], count)
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', 'The reduced model is unstable', SPAWarning)
        return [reductor(omega, fom).reduce(r, stable=False) for reductor in (QuadSPAReductor, QuadBTReductor)]
