"""Real exports, a cantilever and a steel bracket, beside SciPy's eigsh, modal truncation and pyMOR's reductors."""

import argparse
from functools import partial

import numpy as np
import scipy.linalg as spla
from harness import data_file, header, isolated, limited, print_setup, row, side_by_side, timed
from pymor.models.iosys import SecondOrderModel
from pymor.reductors.mt import MTReductor
from pymor.reductors.sobt import SOBTpReductor
from scipy.sparse.linalg import LinearOperator, eigs, eigsh, splu

from pymor_spa import LRSPAReductor, compare, load_model, sample, second_order_model
from pymor_spa.examples import cantilever_model


def bracket(cells, free=False):
    from make_bracket import bracket

    matrices = bracket(cells, free=free)
    return SecondOrderModel.from_matrices(*(matrices[name] for name in ('M', 'E', 'K', 'B', 'Cp')))


def ours(fom):
    reductor = LRSPAReductor(fom)
    return reductor.reduce(30).to_matrices()[:4], reductor.error_bounds()[29]


def lowest_modes(fom):
    return eigsh(fom.K.matrix, 60, fom.M.matrix, sigma=0)


#: A load for each export.
LOADS = {
    'abaqus_beam': '2.x',
    'abaqus_block': 3,
    'ansys_damper': '30.y',
    'ansys_rotor': 2,
    'bcsst11': 700,
    'nastran_wing': '101.3',
}


def reduced(fom, **options):
    LRSPAReductor(fom, **options).reduce(20)


def reduced_file(r, path, **ports):
    reductor = LRSPAReductor(fom := load_model(path, **ports), damping_ratio=0.01)
    return fom, reductor.reduce(r), reductor.error_bounds()[r - 1], 2 * reductor.hsv()[r]


def exports():
    header('Export', 'Unknowns', 'r', 'Reading and reducing, s', 'error', '2σ', 'bound')
    for name, load in LOADS.items():
        r = 4 if name == 'abaqus_beam' else 20
        job = partial(reduced_file, r, data_file(f'exports/{name}'), loads=[load])
        times, results = zip(*(timed(job) for _ in range(3)), strict=True)
        fom, rom, bound, least = results[0]
        row(name, fom.order, r, sorted(times)[1], compare(fom, rom).worst_error, least, bound)


def with_velocities():
    fom = cantilever_model(2)
    return second_order_model(fom.M.matrix, fom.K.matrix, fom.B.matrix, Cv=fom.Cp.matrix)


def cantilevers():
    header('Cantilever', 'ours, s', 'peak, GB', 'peer, s', 'ratio')
    modal, large = partial(reduced, damping_ratio=0.01), partial(cantilever_model, 6)
    row('6 cells, beside eigsh', *side_by_side((large, modal), (large, lowest_modes), 3))
    for name, run in (('Rayleigh', partial(reduced, rayleigh=(1, 1e-6))), ('modal', modal)):
        jobs = (partial(cantilever_model, 2), run), (with_velocities, run)
        row(f'2 cells, {name} damping, beside velocities', *side_by_side(*jobs, 3))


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
    parser.add_argument('parts', nargs='*', default=['exports', 'cantilevers', 'speed', 'large', 'values', 'peers'])
    parser.add_argument('--limit', type=float, default=600, help='seconds for each of the peers')
    arguments = parser.parse_args()
    parts = arguments.parts
    print_setup()
    if 'exports' in parts:
        exports()
    if 'cantilevers' in parts:
        cantilevers()
    if 'speed' in parts:
        header('CELLS', 'ours, s', 'peak, GB', 'eigsh, s', 'ratio', 'error', '15 modes', 'bound')
        times = side_by_side((partial(bracket, 4), ours), (partial(bracket, 4), lowest_modes), 3)
        rom, bound = ours(fom := bracket(4))
        row(4, *times, *errors(fom, rom, *lowest_modes(fom)), bound)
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
