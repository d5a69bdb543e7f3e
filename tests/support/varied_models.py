"""Seeded random models with huge DC gains, uneven channels, debris or unstable poles, and random requests for them.

Each is the sum of a well-scaled stable rest and a few poles that any good result has. So the textbook's SPA of the rest
tells how small the error can be. Nothing here shares code with the package.
"""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import control
import numpy as np
import scipy.linalg as spla
import scipy.signal
import scipy.sparse as sps
from pymor.models.iosys import LTIModel, SecondOrderModel

from pymor_spa import LRSPAReductor, SPAError, SPAWarning
from pymor_spa.spa.compress.plan import following, plan_for
from support.cases import insulated_plate
from support.models import lti, random_matrices
from support.responses import abcd, eigensystem, modal_response, response
from support.responses import poles as all_poles
from support.textbook import balanced, textbook_spa

#: A result may be this much worse than the textbook's, since large models are compressed only as far as they need.
LEEWAY = 1.5


@dataclass
class Case:
    name: str
    #: It takes the factors of the outputs and of the inputs.
    build: Callable
    rest: LTIModel
    #: The poles that are not in the rest, and their response.
    poles: np.ndarray
    response: Callable = lambda points: 0
    #: Whether the methods for large models have to take it.
    is_large: bool = False


def first_order(A, B, C, D=None, step=0):
    return lambda left, right: lti(
        (A, B * right, left * C, None if D is None else left * D * right), sampling_time=step
    )


def fraction(residue, pole):
    return lambda points: residue / (points - pole)[:, None, None]


def dense(rng, m, p):
    """A random model, and beside it perhaps a pole that is up to 12 decades slower."""
    step = 0.1 * (rng.random() < 0.4)
    A, B, C, D = random_matrices(rng.integers(10**6), rng.integers(10, 25), m, p, discrete=bool(step))
    rest = lti((A, B, C, D), sampling_time=step)
    if rng.random() < 0.3:
        return Case('dense', first_order(A, B, C, D, step), rest, np.zeros(0))
    pole, b, c = (
        bool(step) - 10 ** -rng.uniform(4, 11 if step else 12),
        rng.normal(size=(1, m)),
        rng.normal(size=(p, 1)),
    )
    build = first_order(spla.block_diag(A, pole), np.vstack([B, b]), np.hstack([C, c]), D, step)
    return Case(f'dense, slow pole {abs(pole - bool(step)):.0e}', build, rest, np.array([pole]), fraction(c @ b, pole))


def leaky(rng, m, p):
    """A plate, perhaps with a drift, whose leak is up to 12 decades slower than its diffusion. No entry is rounded."""
    (nx, ny), step = rng.integers(8, 15, 2), 2.0**-5 * (rng.random() < 0.3)
    n, leak = nx * ny, 2.0 ** -rng.integers(14, 36 if step else 43)
    A = insulated_plate(nx, ny) + (rng.random() < 0.4) * sps.eye(n, k=-ny) / 8
    A = sps.diags(2.0 ** rng.integers(0, 2, n)) @ (A - sps.diags(A @ np.ones(n))) if rng.random() < 0.5 else A
    A = (A - sps.diags(A @ np.ones(n))).toarray()
    B, C, w = rng.random((n, m)) ** 8, rng.random((p, n)) ** 8, spla.null_space(A.T)[:, 0]
    P, origin, h = np.outer(np.ones(n), w / w.sum()), bool(step) * np.eye(n), step or 1
    rest = lti((origin + h * (A - P - leak * np.eye(n)), B - P @ B, C), sampling_time=step)
    pole, build = (
        bool(step) - h * leak,
        first_order(sps.csc_matrix(origin + h * (A - leak * np.eye(n))), B, C, None, step),
    )
    return Case(f'plate, leak {leak:.0e}', build, rest, np.array([pole]), fraction(C @ P @ B, pole), rng.random() < 0.7)


def debris(rng, m, p):
    """An integrator beside lags, after orthogonal transformations that should have left the zeros."""
    n, unit = rng.integers(6, 12), 10 ** rng.uniform(-3, 4)
    A, B, C, D = random_matrices(rng.integers(10**6), n, m, p)
    b, c, coupling = rng.normal(size=(1, m)), rng.normal(size=(p, 1)), rng.normal(size=(1, n))
    whole = unit * np.block([[A, np.zeros((n, 1))], [coupling @ A, 0]])
    Q = np.linalg.qr(rng.normal(size=whole.shape))[0]
    whole = Q @ (Q.T @ whole @ Q) @ Q.T
    build = first_order(whole, unit * np.vstack([B, b + coupling @ B]), np.hstack([C - c @ coupling, c]), D)
    return Case('debris', build, lti((unit * A, unit * B, C, D)), np.zeros(1), fraction(unit * c @ b, 0))


def filtered(rng, m, p):
    """A filter with a finite impulse response, whose error ripples although it has no resonance."""
    taps = scipy.signal.firwin(2 * rng.integers(15, 60) + 1, rng.uniform(0.1, 0.4))
    matrices = np.eye(len(taps) - 1, k=-1), np.eye(len(taps) - 1, 1), taps[None, 1:], taps[:1, None]
    return Case('filter', first_order(*matrices, 1), lti(matrices, sampling_time=1), np.zeros(0))


def structure(rng, m, p):
    """A membrane that is held, free or softly suspended, or that has a negative spring or a negative damper."""
    kind, (nx, ny) = rng.choice(['held', 'free', 'soft', 'spring', 'damper']), rng.integers(12, 16, 2)
    n, unit = nx * ny, 2.0 ** rng.integers(-4, 12)
    M, K = np.diag(2.0 ** rng.integers(0, 2, n)), -(unit**2) * insulated_plate(nx, ny).toarray()
    B, C, node = rng.random((n, m)) ** 8, rng.random((p, n)) ** 8, np.diag(np.eye(n)[rng.integers(ny, n)])
    K = (
        K
        + unit**2 * (kind not in ('free', 'soft')) * np.diag(np.arange(n) < ny)
        - 2 * unit**2 * (kind == 'spring') * node
    )
    alpha, beta, soft = unit * 10 ** rng.uniform(-3, -2), 10 ** rng.uniform(-2, -1) / unit, 0.0
    if kind == 'soft':
        soft = unit**2 * 2.0 ** -rng.integers(20, 36)
        alpha = np.sqrt(soft) * rng.uniform(0.1, 1)
    D = alpha * M + beta * (K + soft * M) - (kind == 'damper') * rng.uniform(0.2, 1) * unit * node
    A = np.block([[0 * M, unit * np.eye(n)], [-np.linalg.solve(M, K) / unit, -np.linalg.solve(M, D)]])
    forces, sensors = np.vstack([0 * B, np.linalg.solve(M, B) / unit]), np.hstack([C, 0 * C])
    if kind in ('free', 'soft'):
        P = np.kron(np.eye(2), np.outer(np.ones(n), M.diagonal() / M.trace()))
        A[n:, :n] -= soft / unit * np.eye(n)
        residue, polynomial = np.outer(C.sum(axis=1), B.sum(axis=0)) / M.trace(), [1, alpha + beta * soft, soft]
        poles, kept = np.roots(polynomial), lambda points: residue / np.polyval(polynomial, points)[:, None, None]
        if kind == 'free':  # its pole at −α is an ordinary one
            P = np.kron([[1, unit / alpha], [0, 0]], P[:n, :n])
            poles, kept = np.zeros(1), fraction(residue / alpha, 0)
    else:
        values, vectors = np.linalg.eig(A)
        poles, right, left = (
            values[values.real > 0],
            vectors[:, values.real > 0],
            np.linalg.inv(vectors)[values.real > 0],
        )
        P = (right @ left).real
        kept = lambda points: sensors @ right / (points[:, None, None] - poles) @ left @ forces  # noqa: E731
    rest, matrices = (
        lti((A - A @ P - unit * P, forces - P @ forces, sensors)),
        map(sps.csc_matrix, (M, D, K + soft * M)),
    )
    M, D, K = matrices

    def build(left, right):
        return SecondOrderModel.from_matrices(M, D, K, B * right, left * C)

    return Case(f'structure, {kind}', build, rest, poles, kept, rng.random() < 0.8)


KINDS = (dense, leaky, debris, structure, dense, leaky, filtered)


def gains(values):
    return np.linalg.norm(values, 2, axis=(1, 2))


def frequencies(case, *roms):
    step = case.rest.sampling_time
    poles = np.concatenate([[0.5] if case.name == 'filter' else eigensystem(case.rest)[0], *map(all_poles, roms)])
    rates = np.log(poles[abs(poles) > 1e-3] + 0j) / step if step else poles
    top = np.pi / step if step else 100 * abs(rates).max()
    around = (rates.imag[:, None] + rates.real[:, None] * np.linspace(-1, 1, 5))[rates.imag > 0].ravel()
    omega = np.concatenate(
        [np.geomspace(abs(rates).min() / 30, top, 400), np.linspace(0, top, 1000 * bool(step)), around]
    )
    return np.unique(omega[(omega > 0) & (omega <= top)])


def random_request(rng, case, omega):
    """Return the options, and the factor on the error at each frequency."""
    kind, step = rng.choice(['plain', 'plain', 'band', 'weight']), case.rest.sampling_time
    corner = np.quantile(omega, rng.uniform(0.2, 0.7))
    if kind == 'band':
        band = corner / 4 * (rng.random() < 0.7), corner
        return {'band': band}, lambda omega: 1.0 * ((band[0] <= omega) & (omega <= band[1]))
    if kind == 'weight':
        lag = control.tf([1], [1 / corner, 1])
        lag = control.c2d(lag, step) if step else lag
        return {'input_weight': lag}, lambda omega: abs(lag(np.exp(1j * omega * step) if step else 1j * omega))
    return {}, np.ones_like


def outcome(seed):
    """Return 'met', 'warned', 'raised' or 'wrong', and a line of detail."""
    rng = np.random.default_rng(seed)
    case = KINDS[seed % len(KINDS)](rng, *rng.integers(1, 4, 2))
    (A, B, C, D), step = abcd(case.rest), case.rest.sampling_time
    options, factor = random_request(rng, case, frequencies(case))
    left, right, is_uneven = np.ones((len(C), 1)), np.ones(B.shape[1]), rng.random() < 0.4
    if is_uneven:
        left, right = 10 ** rng.uniform(-6, 6, left.shape), 10 ** rng.uniform(-6, 6, right.shape)
    model = case.build(left, right)
    if is_uneven and (options or rng.random() < 0.5):  # weights bring the channels back to their sizes
        weight = control.append(*[options['input_weight']] * len(right)) if 'input_weight' in options else 1
        options |= {'output_weight': np.diag(1 / left.ravel()), 'input_weight': weight * np.diag(1 / right)}
    elif is_uneven:
        kept = case.response
        case = replace(case, rest=lti((A, B * right, left * C, left * D * right), sampling_time=step))
        case.response, left, right = lambda points, L=left, R=right: L * kept(points) * R, 1, 1
    values = balanced(case.rest)[1]
    r = rng.integers(1, np.clip(np.sum(values > 1e-5 * values[0]) - 1, 2, 16))
    r += values[r] > 0.99 * values[r - 1]
    textbook = textbook_spa(case.rest, r)
    omega = frequencies(case, textbook)
    points = np.exp(1j * omega * step) if step else 1j * omega
    rest = response(case.rest, points) if case.name == 'filter' else modal_response(case.rest, points)
    least = (factor(omega) * gains(rest - response(textbook, points))).max()
    request = (
        {'r': r + len(case.poles)}
        if rng.random() < 0.5
        else {'tol': 1.1 * least if options else 2.1 * values[r:].sum()}
    )
    traits = ['large'] * case.is_large + ['discrete'] * bool(step) + ['uneven'] * is_uneven
    name = ', '.join([case.name, *traits, *options, *(f'{key} = {value:.3g}' for key, value in request.items())])

    route = following(partial(plan_for, limits=(0, 0, 0))) if case.is_large else nullcontext()
    with warnings.catch_warnings(record=True) as caught, route:
        warnings.simplefilter('always', SPAWarning)
        try:
            reductor = LRSPAReductor(model, **options)
            rom = reductor.reduce(**request)
            bound = np.append(reductor.error_bounds(), np.inf)[rom.order - 1]
        except SPAError as error:
            return 'raised', f'{name}: {error}'
    messages = [str(warning.message) for warning in caught if warning.category is SPAWarning]
    if others := [message for message in messages if 'has lost' not in message]:
        return 'warned', f'{name}: {others[0]}'

    exact, poles = rest + case.response(points), np.linalg.eigvals(rom.A.matrix)
    errors = exact - response(rom, points) / left / right
    error = (factor(omega) * (gains(errors) - 1e-9 * gains(exact))).max()
    faults = ['bound'] * bool(error > 1.001 * bound) + ['tol'] * bool(error > request.get('tol', np.inf))
    faults += ['textbook'] * bool('r' in request and error > LEEWAY * least)
    faults += ['order'] * bool(not options and rom.order > r + len(case.poles) + 2)
    growing = [np.sum(abs(each) >= 1 if step else each.real >= 0) for each in (poles, case.poles)]
    faults += ['poles'] * bool(growing[0] != growing[1] or np.sum(poles == 0) != np.sum(case.poles == 0))
    if step or 0 not in case.poles:
        steady = np.array([float(bool(step))])
        gain = (response(case.rest, steady) + case.response(steady))[0]
        sizes = np.minimum(abs(exact).max(axis=(0, 1)), abs(exact).max(axis=(0, 2))[:, None]) + abs(gain)
        faults += ['DC gain'] * bool(np.any(abs(response(rom, steady)[0] / left / right - gain) > 1e-8 * sizes))
    ports = [np.append(abs(X).max(axis=(0, 1)), abs(X).max(axis=(0, 2))) for X in (errors, exact, rest)]
    is_lost = np.any(
        (ports[0] > 0.6 * ports[1]) & (300 * ports[2] < ports[2].max()) & (ports[2] > 1e-13 * ports[2].max())
    )
    faults += ['lost channel'] * bool(is_lost and not options and not messages)
    faults += ['false alarm'] * bool(messages and np.all(ports[0] < 0.2 * ports[2]))
    detail = f'{name}: {faults}, order {rom.order}, error {error:.1e}, textbook {least:.1e}, bound {bound:.1e}'
    return 'wrong' if faults else 'warned' if messages else 'met', f'{detail} {messages[0] if messages else ""}'
