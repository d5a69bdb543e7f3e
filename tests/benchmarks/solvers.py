"""Sparse direct solvers on one shifted matrix of each large model. Those that are not installed are left out."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sps
from harness import header, load, print_setup, row, timed
from scipy.sparse.linalg import splu

from pymor_spa.examples import convection_diffusion_model, heat_model
from pymor_spa.pencils.pencil import Pencil

# Each function analyses the pattern if it can, and returns one that factorizes and in turn returns the solver.


def rslab(M, symmetric):
    import rslab  # noqa: F401

    pencil = Pencil(M.real, None if symmetric else M.imag)
    return lambda: pencil.factorize(1, 0 if symmetric else 1j).solve


def superlu(M, symmetric):
    return lambda: splu(M).solve


def qdldl(M, symmetric):
    import qdldl

    if not symmetric:
        raise NotImplementedError
    solver = qdldl.Solver(M)
    return lambda: solver.update(M) or (lambda B: np.column_stack([solver.solve(b) for b in B.T]))


def to_cvxopt(M):
    import cvxopt

    M = M.tocoo()
    return cvxopt.spmatrix(M.data.tolist(), M.row.tolist(), M.col.tolist(), M.shape)


def in_place(solve, B, dtype):
    import cvxopt

    X = cvxopt.matrix(B.astype(dtype))
    solve(X)
    return np.array(X)


def cholmod(M, symmetric):
    from cvxopt import cholmod

    if not symmetric:
        raise NotImplementedError
    lower = to_cvxopt(sps.tril(M))
    factor = cholmod.symbolic(lower)
    return lambda: cholmod.numeric(lower, factor) or (lambda B: in_place(lambda X: cholmod.solve(factor, X), B, float))


def umfpack(M, symmetric):
    from cvxopt import umfpack

    matrix = to_cvxopt(M)
    pattern = umfpack.symbolic(matrix)

    def factorize():
        factor = umfpack.numeric(matrix, pattern)
        return lambda B: in_place(lambda X: umfpack.solve(matrix, factor, X), B, M.dtype)

    return factorize


def mumps(M, symmetric):
    import mumps

    context = mumps.Context()
    context.set_matrix(M, symmetric=symmetric)
    context.analyze()
    return lambda: context.factor(reuse_analysis=True) or context.solve


def pardiso(M, symmetric):
    import pypardiso

    if np.iscomplexobj(M):  # the wrapper is real only. It also repeats the analysis with each factorization.
        raise NotImplementedError
    solver, matrix = pypardiso.PyPardisoSolver(2 if symmetric else 11), (sps.triu(M) if symmetric else M).tocsr()
    return lambda: solver.factorize(matrix) or (lambda B: solver.solve(matrix, B))


def measure(prepare, M, symmetric, B):
    factorize = prepare(M, symmetric)
    runs = [timed(factorize) for _ in range(3)]
    solves = [timed(runs[-1][1], B) for _ in range(3)]
    assert np.linalg.norm(M @ solves[0][1] - B) < 1e-6 * np.linalg.norm(B)
    return f'{min(run[0] for run in runs):.2f} + {min(solve[0] for solve in solves):.3f}'


def main():
    print_setup()
    cases = {
        'Rail 79,841': (load('rail_refined_79841'), 1.0, 13),
        '3D heat 29,791': (heat_model(31, dimension=3), 100.0, 4),
        'Convection 40,000, complex': (convection_diffusion_model(200), 100 + 300j, 4),
    }
    print('Seconds for a factorization + a solve with a column for each input and output; the best of 3.')
    header('Solver', *cases)
    for prepare in (rslab, superlu, cholmod, umfpack, mumps, pardiso, qdldl):
        cells = []
        with suppress(ImportError):
            for model, shift, width in cases.values():
                A, *_, E = model.to_matrices()
                M = sps.csc_matrix(shift * (sps.identity(model.order) if E is None else E) - A)
                B = np.random.default_rng(0).standard_normal((model.order, width)).astype(M.dtype)
                try:
                    cells.append(measure(prepare, M, not shift.imag, B))
                except NotImplementedError:
                    cells.append('-')
            row(prepare.__name__, *cells)


if __name__ == '__main__':
    main()
