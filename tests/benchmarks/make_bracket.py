"""Write a steel bracket as a second-order model: make_bracket.py CELLS OUT.mat [free].

An L-shaped arm with a window, meshed with cubic trilinear elements, CELLS of them through its 20 mm thickness.
CELLS = 2, 4, 6, 8 give about 4, 27, 83 and 187 thousand degrees of freedom. One end is clamped, unless `free` is given.
Three forces act at the tip, and the outputs are three displacements elsewhere. Units are SI.
The damping is Rayleigh's, with a ratio of 1% at 100 Hz and at 5 kHz.
"""

import sys
from itertools import product

import numpy as np
import scipy.io
import scipy.sparse as sps

YOUNG, POISSON, DENSITY, THICKNESS = 210e9, 0.3, 7850.0, 0.02
CORNERS = np.array(list(product((0, 1), repeat=3)))


def element_matrices(h):
    lame, shear = YOUNG * POISSON / ((1 + POISSON) * (1 - 2 * POISSON)), YOUNG / (2 * (1 + POISSON))
    K, M = np.zeros((8, 3, 8, 3)), np.zeros((8, 8))
    for point in product(0.5 + np.array([-0.5, 0.5]) / np.sqrt(3), repeat=3):
        factors = np.where(CORNERS, point, 1 - np.array(point))
        shape = factors.prod(axis=1)
        slope = shape[:, None] / factors * (2 * CORNERS - 1) / h
        K += lame * np.einsum('ai,bj->aibj', slope, slope) + shear * np.einsum('aj,bi->aibj', slope, slope)
        K += shear * np.einsum('ab,ij->aibj', slope @ slope.T, np.eye(3))
        M += DENSITY * np.outer(shape, shape)
    return K.reshape(24, 24) * h**3 / 8, np.kron(M, np.eye(3)) * h**3 / 8


def bracket(cells, *, free=False, size=(20, 12, 4), ratio=0.01):
    """Return M, E (the damping), K, B and Cp. `size` is the two legs' lengths and their width, in thicknesses."""
    length, reach, width = size
    index = np.indices((length * cells, reach * cells, cells)).reshape(3, -1).T
    x, y = (index[:, :2].T + 0.5) / cells
    window = (abs(x - length / 3) < 2) & (abs(y - width / 2) < width / 4)
    index = index[((y < width) | (x > length - width)) & ~window]
    nodes, elements = np.unique((index[:, None] + CORNERS).reshape(-1, 3), axis=0, return_inverse=True)
    dofs = (3 * elements.reshape(-1, 8, 1) + np.arange(3)).reshape(-1, 24)
    rows, columns = np.repeat(dofs, 24, axis=1).ravel(), np.tile(dofs, 24).ravel()
    K, M = (
        sps.csc_matrix((np.tile(m.ravel(), len(dofs)), (rows, columns))) for m in element_matrices(THICKNESS / cells)
    )

    def patch(x, y, direction):
        near = np.all(abs(nodes[:, :2] / cells - (x, y)) <= 0.5, axis=1)
        return np.kron(near / near.sum(), np.eye(3)[direction])

    B = np.column_stack([patch(length - 1, reach - 1, k) for k in range(3)])
    C = np.array([patch(length - width + 1, reach - 2, 0), patch(length - 2, 1, 1), patch(length / 2, width - 1, 2)])
    keep = np.repeat(free | (nodes[:, 0] > 0), 3)
    K, M = (m[keep][:, keep] for m in (K, M))
    M.eliminate_zeros()
    low, high = 2 * np.pi * 100, 2 * np.pi * 5000
    return {'M': M, 'E': 2 * ratio / (low + high) * (low * high * M + K), 'K': K, 'B': B[keep], 'Cp': C[:, keep]}


if __name__ == '__main__':
    scipy.io.savemat(sys.argv[2], bracket(int(sys.argv[1]), free=sys.argv[3:] == ['free']), do_compression=True)
