"""A chip package in three dimensions, by finite volumes: a benchmark for large and for parametric thermal models.

    python make_package.py CELLS OUT.mat

Board, solder, substrate, two dies, glue, mould and a copper lid, 20 x 20 x 4 mm, in SI units.
The order is CELLS**3 / 2.
The model is  M x' = -(K + h_top K_top + h_bottom K_bottom + h_side K_side) x + B u,  y = B.T x,
with four heat sources in watts, their mean temperatures above the ambient, and film coefficients h in W/(m^2 K).
"""

import sys

import numpy as np
import scipy.io
import scipy.sparse as sps

#: Conductivity and heat capacity per volume.
BOARD, SOLDER, SUBSTRATE, SILICON, GLUE, MOULD, COPPER = (
    (0.4, 1.9e6),
    (30, 1.6e6),
    (15, 2.2e6),
    (140, 1.65e6),
    (3, 2e6),
    (0.8, 1.7e6),
    (390, 3.45e6),
)
SIZE = np.array([0.02, 0.02, 0.004])


def package(cells, dies=((0.2, 0.45, 0.25, 0.75), (0.55, 0.8, 0.35, 0.6))):
    """Return M, K, K_top, K_bottom, K_side and B by name. Each die is (x0, x1, y0, y1), as shares of the width."""
    shape = np.array([cells, cells, cells // 2])
    step = SIZE / shape
    x, y, z = np.meshgrid(*[(np.arange(n) + 0.5) / n for n in shape], indexing='ij')
    on_die = [(x0 < x) & (x < x1) & (y0 < y) & (y < y1) for x0, x1, y0, y1 in dies]
    on_any, on_ball = np.any(on_die, axis=0), (8 * x % 1 < 0.5) & (8 * y % 1 < 0.5)
    layers = [
        (z < 0.25, BOARD),
        ((z < 0.375) & on_ball, SOLDER),
        (z < 0.375, MOULD),
        (z < 0.5, SUBSTRATE),
        ((z < 0.7) & on_any, SILICON),
        ((z < 0.8) & on_any, GLUE),
        (z < 0.8, MOULD),
        (z < 1, COPPER),
    ]
    k, c = (np.select([where for where, _ in layers], [material[i] for _, material in layers]) for i in (0, 1))
    index, area, n = np.arange(k.size).reshape(shape), step.prod() / step, k.size
    K = sps.csr_matrix((n, n))
    for axis in range(3):
        i, j = (np.delete(index, end, axis).ravel() for end in (-1, 0))
        g = 2 * area[axis] / step[axis] / (1 / k.flat[i] + 1 / k.flat[j])
        K += sps.csr_matrix((np.r_[g, g, -g, -g], (np.r_[i, j, i, j], np.r_[i, j, j, i])), (n, n))

    def faces(*sides):
        return sps.diags(
            sum(np.bincount(index.take(end, axis).ravel(), minlength=n) * area[axis] for axis, end in sides)
        )

    halves = [die & side & (z > 0.6) & (z < 0.7) for die in on_die for side in (y < 0.5, y > 0.5)]
    B = np.column_stack([half.ravel() / half.sum() for half in halves])
    return {
        'M': sps.diags(c.ravel() * step.prod()).tocsc(),
        'K': K.tocsc(),
        'K_top': faces((2, -1)).tocsc(),
        'K_bottom': faces((2, 0)).tocsc(),
        'K_side': faces((0, 0), (0, -1), (1, 0), (1, -1)).tocsc(),
        'B': B,
    }


def cooled(m, top=2000.0, bottom=20.0, side=10.0):
    """Return (A, B, C, D, E) for these film coefficients."""
    A = -(m['K'] + top * m['K_top'] + bottom * m['K_bottom'] + side * m['K_side'])
    return sps.csc_matrix(A), m['B'], m['B'].T, None, m['M']


if __name__ == '__main__':
    A, B, C, _, E = cooled(package(int(sys.argv[1])))
    scipy.io.savemat(sys.argv[2], {'A': A, 'B': B, 'C': C, 'E': E}, do_compression=True)
