"""Rail, regularly refined: each triangle of the published mesh with 109 states is split in four, again and again.

The mesh follows from the matrices. Its triangles are those of the graph of E, and their areas and the boundary's
shares of B solve linear equations. Given the areas, the stiffness is linear in the squared lengths of the edges. The
children of a triangle are similar to it, so no coordinates are needed.
"""

import numpy as np
import scipy.sparse as sps
from harness import load
from pymor.models.iosys import LTIModel

#: For each corner of a triangle, the ends of the opposite edge.
OPPOSITE = np.array([[1, 2], [2, 0], [0, 1]])


def edges_of(triangles):
    edges, numbers = np.unique(np.sort(triangles[:, OPPOSITE].reshape(-1, 2)), axis=0, return_inverse=True)
    return edges, numbers.reshape(-1, 3)


def assembled(cells, local, n):
    size = cells.shape[1]
    return sps.csc_matrix((local.ravel(), (np.repeat(cells, size, 1).ravel(), np.tile(cells, size).ravel())), (n, n))


def films(ends, shares, n):
    return assembled(ends, shares.sum(axis=1)[:, None, None] * (1 + np.eye(2)) / 3, n)


def coarse_mesh(A, B, E):
    """Return the triangles, their areas and corners' conductances, the boundary edges, and their shares of B."""
    linked = np.triu(E, 1) > 0
    triangles = np.argwhere(linked[:, :, None] & linked[None] & linked[:, None])
    edges, numbers = edges_of(triangles)
    sides = np.eye(len(edges))[numbers]
    areas = np.linalg.lstsq(sides.sum(axis=1).T / 12, E[tuple(edges.T)], rcond=None)[0]
    ends = edges[np.bincount(numbers.ravel()) == 1]
    touched = np.eye(len(A))[ends].sum(axis=1).T
    shares = np.column_stack([np.linalg.lstsq(touched * b[ends].all(axis=1), b, rcond=None)[0] for b in B.T])
    cotangents = (1 - 2 * np.eye(3)) @ sides / areas[:, None, None]
    conductances = (A + films(ends, shares, len(A)).toarray())[tuple(edges.T)]
    squares = np.linalg.solve(np.einsum('tce,tcf->ef', sides, cotangents), conductances)
    return triangles, areas, cotangents @ squares, ends, shares


def refined_rail(level):
    """The levels 4 to 7 have 20,209, 79,841, 317,377 and 1,265,537 states."""
    A, B, C, _, E = (X.toarray() if sps.issparse(X) else X for X in load('rail_109').to_matrices())
    n, (triangles, areas, corners, ends, shares) = len(A), coarse_mesh(A, B, E)
    for _ in range(level):
        edges, numbers = edges_of(triangles)
        (i, j, k), (jk, ki, ij) = triangles.T, n + numbers.T
        middles = n + np.searchsorted(edges @ [n, 1], np.sort(ends) @ [n, 1])
        triangles = np.hstack([[i, ij, ki], [ij, j, jk], [ki, jk, k], [jk, ki, ij]]).T
        ends = np.hstack([[ends[:, 0], middles], [middles, ends[:, 1]]]).T
        areas, corners, shares = np.tile(areas / 4, 4), np.tile(corners, (4, 1)), np.tile(shares / 2, (2, 1))
        n += len(edges)
    links = corners.reshape(-1, 1, 1) * (1 - 2 * np.eye(2))
    A, B = (
        assembled(triangles[:, OPPOSITE].reshape(-1, 2), links, n) - films(ends, shares, n),
        np.zeros((n, B.shape[1])),
    )
    np.add.at(B, ends, shares[:, None])
    E = assembled(triangles, areas[:, None, None] * (1 + np.eye(3)) / 12, n)
    return LTIModel.from_matrices(A, B, np.pad(C, ((0, 0), (0, n - C.shape[1]))), E=E)
