"""Small, ordinary models that are hard to get right. Each returns (A, B, C, ...) unless it says otherwise."""

import numpy as np
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sps

from pymor_spa import second_order_model
from pymor_spa.examples import cantilever_model


def insulated_plate(nx, ny):
    """Return the finite volume Laplacian of an nx by ny grid, whose rows sum to zero."""

    def line(k):
        return sps.diags([1, np.r_[-1, np.full(k - 2, -2), -1], 1], [-1, 0, 1], (k, k), dtype=float)

    return sps.kronsum(line(ny), line(nx), format='csc')


def unit(n, *indices):
    return sps.identity(n, format='csc')[:, list(indices)].toarray()


def light_port(capacity, k=70):
    """A cooled plate whose port node has almost no heat capacity: a very fast mode with a large Hankel value."""
    n, port = k * k, k * (k // 2) + k // 2
    E = sps.diags(np.where(np.arange(n) == port, capacity, 1.0), format='csc')
    return insulated_plate(k, k) - sps.diags(1.0 * (np.arange(n) < k)), unit(n, port), unit(n, port).T, None, E


def dirichlet(style, k=70, penalty=1e30):
    """One plate with a cold edge, as finite element codes export it. All styles equal 'condensed'."""
    n = k * k
    A = n * insulated_plate(k, k)
    E, B, C = sps.identity(n) + A / (12 * n), n * unit(n, k * (k // 2) + k // 3), unit(n, n - k - 3).T
    edge = sps.diags(1.0 * (np.arange(n) < k))
    inner = sps.identity(n) - edge
    if style == 'condensed':
        return sps.csc_matrix(A)[k:, k:], B[k:], C[:, k:], None, sps.csc_matrix(E)[k:, k:]
    A, E = {
        'penalty': (A - penalty * edge, E),
        'rows': (inner @ A - edge, inner @ E),
        'plus one': (inner @ A @ inner + edge, inner @ E @ inner + edge),
    }[style]
    return sps.csc_matrix(A), B, C, None, sps.csc_matrix(E)


def floating_plate(k=80):
    """No cooling at all: one integrator."""
    n = k * k
    return insulated_plate(k, k), unit(n, 3, n // 2), unit(n, 0, n - 1).T, None, None


def rod(n=5000):
    """Heater and sensor at opposite ends."""
    return sps.diags([1.0, -2, 1], [-1, 0, 1], (n, n), format='csc'), unit(n, 0), unit(n, n - 1).T, None, None


def fin():
    """The sensor is so far from the heater that the gain is about 1e-19."""
    return insulated_plate(300, 16) - 0.02 * sps.identity(4800), unit(4800, 0), unit(4800, 4799).T, None, None


def decay_chain(decades, n=30):
    """Nuclides that decay into each other. All poles are stable, and exactly the diagonal."""
    rates = 10 ** np.random.default_rng(1).permutation(np.linspace(3 - decades, 3, n))
    return np.diag(-rates) + np.diag(rates[:-1], -1), unit(n, 0), rates[None], None, None


def motion_stage(modes=12, suspension=1.0):
    """A mass on a soft spring, with flexible modes from 90 rad/s up. Without suspension it is a double integrator."""
    w = np.r_[suspension, 90 * (1 + 0.7 * np.arange(modes))]
    damping, gain = (
        np.r_[0.1 * suspension, 0.04 * w[1:]],
        np.r_[1, -0.5 * (-1.0) ** np.arange(modes) / np.arange(1, modes + 1)],
    )
    A = la.block_diag(*[[[0, 1], [-x * x, -d]] for x, d in zip(w, damping, strict=True)])
    return A, np.kron(gain, [0, 1])[:, None], np.kron(np.ones(modes + 1), [1, 0])[None], None, None


def stokes(k=60, seed=0):
    """Creeping flow in a cavity on a staggered grid: index 2. Two forces in; a velocity and a pressure out."""
    step = sps.diags([-1.0, 1], [0, 1], (k - 1, k)) * k
    along = -step @ step.T
    across = sps.diags([1, np.r_[-3, np.full(k - 2, -2), -3], 1], [-1, 0, 1], (k, k), dtype=float) * k * k
    laplacian = sps.block_diag([sps.kronsum(across, along), sps.kronsum(along, across)])
    gradient = sps.vstack([sps.kron(step, sps.identity(k)), sps.kron(sps.identity(k), step)]).tocsc()[:, 1:]
    v, p = gradient.shape
    rng = np.random.default_rng(seed)
    B, C = unit(v + p, *rng.integers(v, size=2)), unit(v + p, rng.integers(v), v + rng.integers(p)).T
    E = sps.diags(1.0 * (np.arange(v + p) < v), format='csc')
    return sps.bmat([[laplacian, -gradient], [-gradient.T, None]], format='csc'), B, C, None, E


def triple_chain(length=1500, rayleigh=0.002, viscosity=5.0):
    """Truhar and Veselić's three chains of masses, with three dampers. Returns (M, E, K, B, Cp)."""
    chain = sps.diags([-1.0, 2, -1], [-1, 0, 1], (length, length))
    K = sps.block_diag([10 * chain, 20 * chain, chain, [[81.0]]]).tolil()
    for i, stiffness in enumerate((10, 20, 1)):
        K[(i + 1) * length - 1, -1] = K[-1, (i + 1) * length - 1] = -stiffness
    M, B = sps.diags(np.r_[np.repeat([1.0, 2, 3], length), 10]), np.ones((3 * length + 1, 1))
    dampers = sps.diags(viscosity * np.isin(np.arange(len(B)), [0, length - 1, 2 * length]))
    return M.tocsc(), sps.csc_matrix(rayleigh * (M + K) + dampers), K.tocsc(), B, B.T


def power_grid(k=200, ports=100):
    """An RC mesh with a supply pad at every 997th node and many current ports."""
    n, rng = k * k, np.random.default_rng(4)
    A = insulated_plate(k, k) - sps.diags(5.0 * (np.arange(n) % 997 == 0))
    B = unit(n, *rng.choice(n, ports, replace=False))
    return sps.csc_matrix(A), B, B.T, None, sps.diags(1e-12 * rng.uniform(0.5, 2, n), format='csc')


def free_beam(elements=64):
    """A free steel beam, pushed and measured at one end: two rigid-body modes. Returns (M, E, K, B, Cp)."""
    h, n = 1 / elements, 2 * elements + 2
    T = np.diag([1, h, 1, h])
    k = 175 / h**3 * T @ np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) @ T
    m = 0.785 * h / 420 * T @ np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) @ T
    K, M = np.zeros((n, n)), np.zeros((n, n))
    for first in range(0, n - 2, 2):
        K[first : first + 4, first : first + 4] += k
        M[first : first + 4, first : first + 4] += m
    return M, K / 2**17, K, unit(n, n - 2), unit(n, n - 2).T


def generators(seed=0, count=10):
    """Coupled generators, with one speed as the output. Their common angle is a pole at 0 that it cannot see."""
    rng = np.random.default_rng(seed)
    lines = np.triu(rng.uniform(5, 20, (count, count)), 1)
    coupling, lightness = np.diag((lines + lines.T).sum(1)) - lines - lines.T, np.diag(1 / rng.uniform(6, 12, count))
    A = np.block([[0 * coupling, 377 * np.eye(count)], [-lightness @ coupling, -8 * lightness]])
    return A, lightness[0, 0] * unit(2 * count, count), unit(2 * count, count).T, None, None


def line(k, end=1):
    """Return the second differences of k points: with free ends for end = 1, and held ones for end = 2."""
    return sps.diags([-1, np.r_[end, np.full(k - 2, 2), end], -1], [-1, 0, 1], (k, k), dtype=float)


def printed(X, digits):
    """Return the matrix as it comes back from a text file."""
    values, places = np.unique(X, return_inverse=True)
    return np.array([float(f'{x:.{digits - 1}e}') for x in values])[places].reshape(X.shape)


def leaky_plate(leak=1e-6, k=64):
    """A plate that is nearly insulated: its DC gain is 1e7 times its gain at 10 rad/s."""
    x, y = np.divmod(np.arange(k * k), k)
    patches = [
        1.0 * ((np.minimum(x, y) >= a * k) & (np.maximum(x, y) < b * k))
        for a, b in ((0.1, 0.3), (0.6, 0.9), (0.1, 0.4), (0.4, 0.6))
    ]
    A = -k * k * sps.kronsum(line(k), line(k)) - leak * sps.identity(k * k)
    return A.tocsc(), 100 * np.column_stack(patches[:2]), np.array([p / p.sum() for p in patches[2:]])


def pi_with_lag():
    """(0.5 + 0.25/s)(s + 30)/(s + 31) as control.ss gives it with slycot: one column of A is rounding debris."""
    return (
        np.array([[-31, -6.1e-15], [-1, -2.2e-16]]),
        np.array([[-1.0], [0]]),
        np.array([[0.25, 7.5]]),
        np.array([[0.5]]),
    )


def fir_lowpass(taps=129):
    """The matrices of a filter, for a sampling time of 1."""
    h = scipy.signal.firwin(taps, 0.2)
    return np.eye(taps - 1, k=-1), np.eye(taps - 1, 1), h[None, 1:], h[:1, None]


def pascals_and_metres():
    """Two outputs of very different size. The weight diag(1e-5, 1e6) evens them out."""
    A = la.block_diag(-np.diag(np.arange(1.0, 21)), [[0, 1], [-2500, -1]])
    C = np.array([np.r_[np.full(20, 1e5), 0, 0], np.r_[np.zeros(20), 1e-6, 0]])
    return A, np.r_[np.ones(20), 0, 2500][:, None], C


def balancing_robot(position_unit=1000.0):
    """Return an LQG controller and its plant, with one motor and two sensors. The loop is the same in any unit."""
    A = np.array([[0, 1, 0, 0], [55, -0.6, 0, 6], [0, 0, 0, 1], [-3.5, 0.07, 0, -0.9]])
    B, C, U = np.array([[0], [-120], [0], [19.0]]), np.eye(4)[[0, 2]], np.diag([1, position_unit])
    F = B.T @ la.solve_continuous_are(A, B, 100 * C.T @ C, np.eye(1))
    L = 1e4 * la.solve_continuous_are(A.T, C.T, B @ B.T, 1e-4 * np.eye(2)) @ C.T
    return (A - B @ F - L @ C, L @ np.linalg.inv(U), F, 0), (A, B, U @ C, 0)


def radiation(d=1e-2):
    """The wave damping of a floating body: strictly passive for any d > 0, with a peak gain of 1.4e8."""
    rng, As, Bs = np.random.default_rng(0), [], []
    for _ in range(20):
        w, z = rng.uniform(0.4, 3), rng.uniform(0.15, 0.6)
        b = rng.standard_normal(3) * [300, 500, 3000]
        As.append([[0, 1], [-w * w, -2 * z * w]])
        Bs.append([0 * b, b])
    return la.block_diag(*As), np.vstack(Bs), np.vstack(Bs).T, d * np.eye(3)


def cascade(n=220):
    """Lags in series, whose A is triangular by nature."""
    p = np.geomspace(1e-3, 1e5, n)
    return np.diag(-p) + np.diag(0.5 * p[1:], -1), np.sqrt(p)[:, None], np.ones((1, n))


def flutter(k=46, frequency=300.0):
    """A damped membrane carries a small part with a negative damper, so two poles are near 3 ± frequency·i.

    Returns (M, E, K, B, Cp).
    """
    n = k * k
    K0, eye = k * k * sps.kronsum(line(k, 2), 1.3 * line(k, 2)), sps.identity(n)
    v = sps.csc_matrix(([1.0, -1], ([n * 7 // 10 + k // 3, n], [0, 0])))
    link, (x, y) = 1e-4 * v @ v.T, np.divmod(np.arange(n), k)
    B = np.r_[np.exp(-((x - k / 3) ** 2 + (y - k / 2) ** 2) / 30), 0][:, None]
    M, D, K = (
        sps.block_diag([X, [[last]]], 'csc') for X, last in ((eye, 1e-4), (0.05 * eye + 2e-3 * K0, 0.0), (K0, 0.0))
    )
    return M, D - 6 * link, K + frequency**2 * link, B, B.T


def magnetic_bearings(k=46):
    """A free body on two negative springs, with one unstable pole. Returns (M, E, K, B, Cp)."""
    K, B = 1e7 * sps.kronsum(line(k), line(k), 'csc'), np.zeros((k * k, 2))
    B[k + 1, 0] = B[k * k - k - 5, 1] = 1
    return 5 / k**2 * sps.identity(k * k, format='csc'), 2e-5 * K, (K - 5e4 * sps.diags(B.sum(axis=1))).tocsc(), B, B.T


def coupled_lines(lines=4, cells=82, reach=20, seed=0):
    """RLC lines in modified nodal analysis, with mutual inductances. An inductor at each port makes a term in s."""
    rng, count = np.random.default_rng(seed), lines * cells
    first, nodes = np.arange(0, count, cells), sps.identity(2 * count + lines, format='csc')
    inner, outer, ports = nodes[:, : 2 * count : 2], nodes[:, 1 : 2 * count : 2], nodes[:, 2 * count :]
    before = np.arange(count) - 1
    before[first] = count + np.arange(lines)
    inductors = sps.hstack([outer, ports], 'csc')[:, before] - inner

    def stamp(branches, value):
        return branches @ sps.diags(value * rng.uniform(0.5, 2, branches.shape[1])) @ branches.T

    G = stamp(inner - outer, 50) + stamp(outer[:, first + cells - 1], 5e-4)
    capacitance = stamp(outer, 1e-13) + stamp(outer[:, cells:] - outer[:, :-cells], 3e-14)
    along, across = (abs(x[:, None] - x) for x in np.divmod(np.arange(count), cells)[::-1])
    L = 1e-10 * 0.5 ** (along + across) * (1 - along / reach).clip(0)
    A, B = sps.bmat([[-G, -inductors], [inductors.T, None]], 'csc'), np.pad(ports.toarray(), ((0, count), (0, 0)))
    return A, B, B.T, None, sps.block_diag([capacitance, sps.csc_matrix(L)], 'csc')


def oscillators(count, growing=0, damping=0.02, seed=0):
    """Modes that do not interact, with gains over several decades. So many of the lowest are unstable."""
    rng = np.random.default_rng(seed)
    omega, ratios = np.sort(rng.uniform(1, 100, count)), np.where(np.arange(count) < growing, -damping, damping)
    A = sps.block_diag([[[-z * w, w], [-w, -z * w]] for w, z in zip(omega, ratios, strict=True)], 'csc')
    weights = np.repeat(10 ** rng.uniform(-4, 0, count), 2)[:, None]
    return A, weights * rng.standard_normal((2 * count, 2)), (weights * rng.standard_normal((2 * count, 2))).T


def short_bar():
    """The quarter of the example cantilever beside its clamp, with the rest held, and two forces near its middle."""
    bar = cantilever_model(1)
    near = np.arange(bar.order) % (bar.order // 3) < 36
    M, K = (X.matrix[near][:, near] for X in (bar.M, bar.K))
    return second_order_model(M, K, unit(108, 53, 89))
