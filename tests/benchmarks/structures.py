"""A steel bracket at r = 30, beside SciPy's eigsh, modal truncation with static correction, and pyMOR's reductors."""

import argparse
import sys
from functools import partial

import numpy as np
import scipy.linalg as spla
from harness import DATA, header, isolated, limited, print_setup, row
from pymor.models.iosys import SecondOrderModel
from pymor.reductors.mt import MTReductor
from pymor.reductors.sobt import SOBTpReductor
from scipy.sparse.linalg import LinearOperator, eigs, eigsh, splu

from pymor_spa import LRSPAReductor, sample

sys.path.insert(0, str(DATA.parent / 'tools'))


def bracket(cells, free=False):
    from make_bracket import bracket

    matrices = bracket(cells, free=free)
    return SecondOrderModel.from_matrices(*(matrices[name] for name in ('M', 'E', 'K', 'B', 'Cp')))


def ours(fom):
    reductor = LRSPAReductor(fom)
    return reductor.reduce(30).to_matrices()[:4], reductor.error_bounds()[29]


def lowest_modes(fom):
    return eigsh(fom.K.matrix, 60, fom.M.matrix, sigma=0)


def second_order_bt(fom):
    SOBTpReductor(fom).reduce(15)


def modal_truncation(fom):
    MTReductor(fom.to_lti()).reduce(30)


def errors(fom, rom, squares, modes):
    """Return our largest error, and that of 15 modes with static correction, at 60 resonances and 20 more points."""
    omega = np.sort(np.append(np.sqrt(squares), np.geomspace(100, 1e6, 20)))
    (A, B, C, D), exact, kept = rom, sample(fom, omega).Hs, modes[:, np.argsort(squares)[:15]]
    b, c, w2 = kept.T @ fom.B.matrix, fom.Cp.matrix @ kept, np.sort(squares)[:15]
    damping = np.einsum('ij,ij->j', kept, fom.E.matrix @ kept)
    correction = fom.Cp.matrix @ splu(fom.K.matrix).solve(fom.B.matrix) - c / w2 @ b
    reduced = [C @ np.linalg.solve(s * np.eye(30) - A, B) + D for s in 1j * omega]
    modal = [c / (s * s + s * damping + w2) @ b + correction for s in 1j * omega]
    return [float(np.linalg.norm(exact - values, 2, axis=(1, 2)).max()) for values in (reduced, modal)]


def hankel_deviation(free):
    """Compare the first 31 finite Hankel values with those of a full modal decomposition."""
    fom = bracket(2, free)
    M, D, K = (getattr(fom, name).matrix for name in 'MEK')
    inverses, modes = spla.eigh(M.toarray(), (K + 1e6 * M).toarray())
    modes, squares = (modes / np.sqrt(inverses))[:, ::-1], (1 / inverses - 1e6)[::-1]
    squares[: 6 * free] = 0
    damping = np.einsum('ij,ij->j', modes, D @ modes)
    root = np.sqrt(damping**2 / 4 - squares + 0j)
    poles, weights = np.append(-damping / 2 + root, -damping / 2 - root), np.append(1 / (2 * root), -1 / (2 * root))
    stable = abs(poles) > 1e-6
    b, c = (np.tile(modes.T @ port, (2, 1))[stable] for port in (fom.B.matrix, fom.Cp.matrix.T))
    poles, b = poles[stable], b * weights[stable, None]
    # The Gramians of a diagonal model are Cauchy-like, and Arnoldi's method finds the top of their product.
    cauchy = -1 / (poles[:, None] + poles.conj())
    P, Q = cauchy * (b @ b.conj().T), cauchy.conj() * (c.conj() @ c.T)

    product = LinearOperator(P.shape, lambda x: P @ (Q @ x), dtype=complex)
    expected = np.sort(np.sqrt(abs(eigs(product, 31, ncv=90, return_eigenvectors=False))))[::-1]
    values = LRSPAReductor(fom).hsv()
    return float(abs(values[np.isfinite(values)][:31] / expected - 1).max())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('parts', nargs='*', default=['speed', 'large', 'values', 'peers'])
    parser.add_argument('--limit', type=float, default=600, help='seconds for each of the peers')
    arguments = parser.parse_args()
    parts = arguments.parts
    print_setup()
    if 'speed' in parts:
        header('CELLS', 'ours, s', 'peak, GB', 'eigsh, s', 'ratio', 'error', '15 modes', 'bound')
        seconds, memory, (rom, bound) = isolated(partial(bracket, 4), ours, 3)
        peer, _, (squares, modes) = isolated(partial(bracket, 4), lowest_modes)
        row(4, seconds, memory, peer, peer / seconds, *errors(bracket(4), rom, squares, modes), bound)
    if 'large' in parts:
        header('CELLS', 'ours, s', 'peak, GB')
        row(8, *isolated(partial(bracket, 8), ours)[:2])
    if 'values' in parts:
        header('CELLS = 2', 'Hankel values 1-31 differ by')
        for free in (False, True):
            row('free' if free else 'clamped', hankel_deviation(free))
    if 'peers' in parts:
        header('CELLS = 4', 'outcome')
        for name, run in (('SOBTpReductor', second_order_bt), ('MTReductor', modal_truncation)):
            row(name, limited(partial(bracket, 4), run, arguments.limit))


if __name__ == '__main__':
    main()
