"""Seeded random models that are stiff, badly scaled, nearly singular or not minimal, and their true responses.

Each has a small block whose transfer function is evaluated with 60 digits. A large one adds a sparse bulk whose
transfer function is a sum of simple fractions. Nothing here shares code with the package.
"""

import warnings
from dataclasses import dataclass

import mpmath
import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel

from pymor_spa import LRSPAReductor, SPAError, SPAWarning

#: Errors below this fraction of the peak gain count as rounding errors, as the manual says.
ROUNDING = 1e-9


def modal(rng, rates):
    blocks = []
    for rate in rates:
        damping = 10 ** rng.uniform(-3, 0)
        blocks.append(rate * np.array([[-damping, 1], [-1, -damping]]) if rng.random() < 0.4 else [[-rate]])
    A = spla.block_diag(*blocks)
    return A, np.eye(len(A)), abs(A).max(axis=1)


def graded(rng, rates):
    """A dense dissipative matrix, with heat capacities or masses of all sizes."""
    n = len(rates)
    G, J = rng.standard_normal((2, n, n)) / np.sqrt(n)
    return rng.choice([0, 1, 5]) * (J - J.T) - G @ G.T - 0.05 * np.eye(n), np.diag(1 / rates), np.ones(n)


def network(rng, rates):
    """Resistors and capacitors with a single weak leak, so that A is nearly singular."""
    n = len(rates)
    G = np.triu(10 ** rng.uniform(-2, 2, (n, n)) * (rng.random((n, n)) < 0.3), 1) + np.eye(n, k=1)
    A = G + G.T - np.diag((G + G.T).sum(axis=1) + np.eye(n)[0] * 10 ** rng.uniform(-10, 0))
    return A, np.diag(1 / rates), np.ones(n)


def cascade(rng, rates):
    n = len(rates)
    coupling = np.tril(rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.3), -1) + np.eye(n, k=-1)
    return (coupling - np.eye(n)) * (rates if rng.random() < 0.5 else rates[:, None]), np.eye(n), rates


def rotated(rng, rates):
    """Here the entries do not determine the slow poles, so the span ends where those would drown in rounding errors."""
    decades = np.log10(rates.max() / rates.min())
    A, E, sizes = modal(rng, rates.max() * (rates / rates.max()) ** min(1, 13 / decades))
    Q = np.linalg.qr(rng.standard_normal(A.shape))[0]
    return Q @ A @ Q.T, E, np.full(len(A), np.median(sizes))


def algebraic(rng, rates):
    A, E, sizes = graded(rng, rates)
    return A, E * (np.arange(len(A)) % 3 > 0), sizes


KINDS = (modal, graded, network, cascade, rotated, algebraic)


@dataclass
class HardModel:
    name: str
    model: LTIModel
    block: tuple
    bulk: tuple

    def response(self, points):
        rates, B, C = self.bulk
        return exact_response(*self.block, points) + np.array([C / (s + rates) @ B for s in points])


def exact_response(A, B, C, D, E, points):
    with mpmath.workdps(60):
        A, B, C, D, E = (mpmath.matrix(M.tolist()) for M in (A, B, C, D, E))
        values = []
        for s in points:
            LU, pivots = mpmath.mp.LU_decomp(mpmath.mpmathify(complex(s)) * E - A)
            X = [mpmath.mp.U_solve(LU, mpmath.mp.L_solve(LU, B[:, j], pivots)) for j in range(B.cols)]
            values.append([[complex((C[i, :] * x)[0] + D[i, j]) for j, x in enumerate(X)] for i in range(C.rows)])
    return np.array(values)


def hard_model(seed):
    rng = np.random.default_rng(seed)
    kind, decades, (m, p) = KINDS[seed % len(KINDS)], rng.uniform(1, 20), rng.integers(1, 3, 2)
    rates = 10 ** (rng.uniform(-6, 6) + decades * rng.uniform(-0.5, 0.5, rng.integers(3, 9)))
    A, E, sizes = kind(rng, rates)
    weights = np.sqrt(sizes) if rng.random() < 0.7 else np.ones(len(A))  # the first gives fast modes large values
    B, C = weights[:, None] * rng.standard_normal((len(A), m)), weights * rng.standard_normal((p, len(A)))
    name = f'{kind.__name__}, {decades:.0f} decades'
    if rng.random() < 0.25:  # a copy that no input reaches, or that only repeats the first
        name += ', not minimal'
        A, E = spla.block_diag(A, A), spla.block_diag(E, E)
        B, C = np.vstack([B, rng.integers(2) * B]), np.hstack([C, C])
    if rng.random() < 0.5:
        name += ', scaled'
        rows, columns = 10 ** rng.uniform(-6, 6, (2, len(A)))
        A, E, B, C = rows[:, None] * A * columns, rows[:, None] * E * columns, rows[:, None] * B, C * columns
    block, size = (A, B, C, np.zeros((p, m)), E), rng.choice([0, 700, 4200], p=[0.7, 0.05, 0.25])
    bulk_rates = np.exp(rng.uniform(np.log(rates.min()), np.log(rates.max()), size))
    strength = np.sqrt(bulk_rates / max(size, 1))
    bulk = bulk_rates, strength[:, None] * rng.standard_normal((size, m)), strength * rng.standard_normal((p, size))
    if size:
        name += f', sparse with {size} more states'
        A, E = sps.block_diag([A, sps.diags(-bulk_rates)], 'csc'), sps.block_diag([E, sps.identity(size)], 'csc')
        B, C = np.vstack([B, bulk[1]]), np.hstack([C, bulk[2]])
    return HardModel(name, LTIModel.from_matrices(A, B, C, None, E), block, bulk)


def outcome(seed):
    """Return 'met', 'warned', 'raised' or 'wrong', and a line of detail."""
    case, rng = hard_model(seed), np.random.default_rng([seed, 1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always', SPAWarning)
        try:
            reductor = LRSPAReductor(case.model)
            values, s0 = reductor.hsv(), 0 if rng.random() < 0.8 else np.inf
            rom = reductor.reduce(tol=values[np.isfinite(values)].max() * 10 ** rng.uniform(-7, -1), s0=s0)
        except SPAError as error:
            return 'raised', f'{case.name}: {error}'
    if caught := [warning for warning in caught if warning.category is SPAWarning]:
        return 'warned', f'{case.name}: {caught[0].message}'
    A, B, C, D, _ = rom.to_abcde_matrices(format='dense')
    poles = np.linalg.eigvals(A)
    with np.errstate(all='ignore'):
        guesses = spla.eigvals(case.block[0], case.block[4])
    known = np.concatenate([poles, guesses[np.isfinite(guesses) & (guesses != 0)]])
    grid = np.geomspace(abs(known).min() / 100, abs(known).max() * 100, 24)
    points = 1j * np.concatenate([[0], grid, known.imag[known.imag > 0][:12]])
    exact = case.response(points)
    reduced = C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + (0 if D is None else D)
    errors, peak = np.linalg.norm(exact - reduced, 2, axis=(1, 2)), np.linalg.norm(exact, 2, axis=(1, 2)).max()
    bound = np.append(reductor.error_bounds(), 0)[rom.order - 1]
    is_right = poles.real.max() < 0 and errors.max() <= 1.001 * bound + ROUNDING * peak
    is_right &= s0 != 0 or errors[0] <= ROUNDING * peak
    detail = f'{case.name}: error {errors.max():.1e}, at DC {errors[0]:.1e}, bound {bound:.1e}, peak {peak:.1e}'
    return 'met' if is_right else 'wrong', detail
