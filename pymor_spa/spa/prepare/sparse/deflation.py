"""A few unstable or very slow poles of a large sparse pencil: finding them, and solving without them.

With right and left bases X and Y of those poles, and YᵀE X = I, the rest of the model has the inputs B − E X YᵀB and
the outputs C − C X YᵀE. Solves with A + pE stay sparse. Projecting before and after each keeps rounding errors from
bringing the poles back. The bases come from inverse subspace iteration on each cluster of poles.

Saad, "Numerical Methods for Large Eigenvalue Problems", second edition, SIAM, 2011, chapters 4 and 5.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as spla
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from pymor_spa.errors import SingularModelError, UnstableModelError
from pymor_spa.failures import singular_pencil, too_many_unstable
from pymor_spa.linalg.basics import EPS, TINY, Array, largest_pole_estimate, random_block
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.precision import undamped_ratio
from pymor_spa.pencils.pencil import Pencil

#: More poles than these would make the projections cost more than the solves, and hint at a wrong sign.
MAX_DEFLATED_POLES = 100
#: So many poles around a point are looked at, to this accuracy, with so many restarts of Arnoldi's method at most.
_NEIGHBOURS, _ROUGHLY, _RESTARTS = 24, 1e-8, 15
#: An unstable pole beyond this share of the distance that was searched may well have more behind it.
_RIM = 0.3
#: Where the unstable poles go on, so many at a time take fewer solves each.
_FURTHER_NEIGHBOURS = 80
#: The shift lies this far from a pole, relatively, and its cluster reaches this far.
_OFFSET, _CLUSTER = 1e-5, 1e-4
#: Each step gains the ratio of those two at least.
_STEPS = 14
#: A block has so many vectors at first, and doubles while the cluster fills it.
_FIRST_BLOCK = 4
#: The search for the end of the noise around a pole at 0 starts at this share of the fastest rate, with this step.
_LEAST_NOISE, _NOISE_STEP = EPS, 30
#: Poles that span more than this were never at 0, so a pencil that is still singular there is so for every s.
_MOST_NOISE = 1e-2
#: Poles at 0 are looked for from this multiple of their noise, and kept apart from the others by this factor.
_CLEAR = 30


@dataclass(frozen=True)
class Deflation:
    """Bases with YᵀE X = I. The first `zero_count` columns belong to poles at 0."""

    X: Array
    Y: Array
    zero_count: int = 0
    #: Where A + pE is regular, though slower than all other poles, and the slowest of those.
    offset: float = 0.0
    slowest: float = 0.0

    @classmethod
    def none(cls, order: int) -> 'Deflation':
        return cls(*np.zeros((2, order, 0)))

    @property
    def count(self) -> int:
        return self.X.shape[1]

    def extended(self, X: Array, Y: Array) -> 'Deflation':
        return replace(self, X=np.hstack([self.X, X]), Y=np.hstack([self.Y, Y]))


class DeflatedPencil(Pencil):
    """A pencil whose solves see neither the deflated poles nor their share of the right-hand side."""

    def __init__(self, pencil: Pencil, deflation: Deflation) -> None:
        for name in ('order', 'sparse', 'symmetric', 'precision', 'A', 'E', 'is_direct', 'factorization_cost'):
            setattr(self, name, getattr(pencil, name))
        self.whole, self.deflation = pencil, deflation
        self._EX, self._EtY = pencil.E @ deflation.X, pencil.E.T @ deflation.Y
        self.poles = np.linalg.eigvals(deflation.Y.T @ (pencil.A @ deflation.X))

    def projected(self, forces: Array, *, transposed: bool = False) -> Array:
        if transposed:
            return forces - self._EtY @ (self.deflation.X.T @ forces)
        return forces - self._EX @ (self.deflation.Y.T @ forces)

    def factorize(self, a: complex, e: complex, *, threads: int | None = None) -> Factorization:
        e = e or -a * self.deflation.offset
        whole, X, Y = self.whole.factorize(a, e, threads=threads), self.deflation.X, self.deflation.Y

        def solve(rhs: Array, transposed: bool, rtol: float | None) -> Array:
            x = whole.solve(self.projected(rhs, transposed=transposed), transposed=transposed, rtol=rtol)
            return x - Y @ (self._EX.T @ x) if transposed else x - X @ (self._EtY.T @ x)

        count = whole.positive_count and whole.positive_count - int(np.sum((a * self.poles + e).real > 0))
        return replace(whole, backend=solve, positive_count=count)

    def for_sweep(self) -> Pencil:
        return DeflatedPencil(self.whole.for_sweep(), self.deflation)

    def regular(self, a: complex, e: complex) -> Factorization | None:
        return self.factorize(a, e)

    @cached_property
    def E_solver(self) -> Factorization | None:
        return self.whole.E_solver

    @property
    def factor_entries(self) -> int:
        return self.whole.factor_entries


def deflate_zero_poles(pencil: Pencil) -> Deflation:
    """Return the poles that the noise in A cannot tell from 0."""
    if pencil.A_factorization is not None:
        return Deflation.none(pencil.order)
    fastest = largest_pole_estimate(pencil.A, pencil.E) or 1
    noise = _LEAST_NOISE * fastest
    while pencil.regular(1, -noise) is None:
        noise *= _NOISE_STEP
        if noise > _MOST_NOISE * fastest:
            raise singular_pencil()
    # From far closer than the slowest other pole, even a chain of poles at 0 converges at once.
    shift = np.sqrt(EPS) * fastest
    for _ in range(_STEPS):
        rates = np.sort(abs(_poles_near(pencil, max(shift, _CLEAR * noise))))
        others = rates[rates > max(noise, _OFFSET * shift)]
        if len(others) == 0 or shift <= max(others[0] / _CLEAR, _CLEAR * noise):
            break
        shift = others[0] / _CLEAR**2
    slowest = float(others[0]) if len(others) else _CLEAR * max(shift, _CLEAR * noise)
    # Any closer to 0, the vectors of a chain would become parallel, and the later ones lose digits.
    shift = max(slowest / _CLEAR, _CLEAR * noise)
    X, Y = _cluster(pencil, shift, 0, max(noise, shift / 3))
    return Deflation(*_biorthogonal(pencil, X, Y), X.shape[1], max(_CLEAR * noise, _CLUSTER * slowest), slowest)


def deflate_around(pencil: Pencil, deflation: Deflation, point: complex, margin: Any) -> Deflation:
    """Add the poles around a point that are not stable. `margin` tells for each pole how far inside it has to be."""

    def is_kept(poles: Array) -> Array:
        return poles.real >= -margin(poles) - undamped_ratio(pencil.precision) * abs(poles)

    rest = DeflatedPencil(pencil, deflation)
    poles = _surveyed_poles(rest, point, MAX_DEFLATED_POLES - deflation.count, is_kept)
    poles = np.append(poles, _snapped(np.array(point.real + 1j * abs(point.imag)))) if point else poles
    done: list[complex] = []
    for pole in poles[poles.real >= -margin(poles) - _ROUGHLY * abs(poles)]:
        if any(abs(pole - other) <= _CLUSTER * abs(pole) / 2 for other in done):
            continue
        done.append(pole)
        X, Y = _cluster(rest, pole + _OFFSET * abs(pole), pole, _CLUSTER * abs(pole))
        if X.shape[1] == 0:
            continue
        X, Y = _biorthogonal(pencil, X, Y)
        if is_kept(np.linalg.eigvals(Y.T @ (pencil.A @ X))).any():
            deflation = deflation.extended(X, Y)
            rest = DeflatedPencil(pencil, deflation)
        if deflation.count > MAX_DEFLATED_POLES:
            raise too_many_unstable(MAX_DEFLATED_POLES)
    return deflation


def deflate_slow_poles(pencil: Pencil, deflation: Deflation, below: float, above: float) -> Deflation:
    """Add the poles beneath a gap between these two magnitudes."""
    radius = min(_CLEAR * below, np.sqrt(below * above))
    try:
        X, Y = _cluster(DeflatedPencil(pencil, deflation), np.sqrt(below * radius), 0, radius)
    except UnstableModelError:  # with that many poles, the gap was not there
        return deflation
    return (
        deflation.extended(*_biorthogonal(pencil, X, Y))
        if deflation.count + X.shape[1] <= MAX_DEFLATED_POLES
        else deflation
    )


def _surveyed_poles(pencil: Pencil, point: complex, room: int, is_kept: Callable[[Array], Array]) -> Array:
    """Return the poles of the upper half-plane around a point, and go on from each unstable one near the rim of those.

    Counting poles takes far less than deflating them, so a model with more than there is `room` for is refused here.
    """
    found, centres, radii = np.zeros(0, complex), np.zeros(0, complex), np.zeros(0)

    def remoteness(poles: Array) -> Array:
        return (abs(poles[:, None] - centres) / radii).min(axis=1, initial=np.inf)

    while True:
        point = complex(point.real, abs(point.imag))
        poles = _poles_near(
            pencil, point * (1 + _OFFSET), _FURTHER_NEIGHBOURS if len(found) > _NEIGHBOURS else _NEIGHBOURS
        )
        radius = max(abs(poles - point).max(initial=0) + _OFFSET * abs(point), TINY)
        poles = _snapped(poles)
        found = np.append(found, poles[(poles.imag >= 0) & (remoteness(poles) > 1)])
        centres, radii = np.append(centres, point), np.append(radii, radius)
        growing = found[is_kept(found)]
        if len(growing) + np.count_nonzero(growing.imag) > room:
            raise too_many_unstable(MAX_DEFLATED_POLES)
        if remoteness(growing).max(initial=0) < _RIM:
            return found
        point = growing[remoteness(growing).argmax()]


def _snapped(poles: Array) -> Array:
    """Move those poles onto the real axis that are in one cluster with their conjugates."""
    return poles.real + 1j * poles.imag * (abs(poles.imag) > _CLUSTER * abs(poles))


def _poles_near(pencil: Pencil, point: complex, count: int = _NEIGHBOURS) -> Array:
    """Return those of the nearest poles that Arnoldi's method finds quickly."""
    try:
        factorization = pencil.factorize(1, -point)
    except SingularModelError:
        return np.array([point], complex)
    shape, dtype = (pencil.order,) * 2, factorization.matrix.dtype
    operator = LinearOperator(shape, lambda x: factorization.solve(pencil.E @ x.reshape(-1, 1)), dtype=dtype)
    start, count = operator @ random_block(pencil.order, 1)[:, 0], min(count, pencil.order - 2)
    try:
        values = eigs(operator, count, v0=start, tol=_ROUGHLY, maxiter=_RESTARTS, return_eigenvectors=False)
    except ArpackNoConvergence as error:
        values = error.eigenvalues
    return point + 1 / values[abs(values) > EPS * abs(values).max(initial=0)]


def _cluster(pencil: Pencil, shift: complex, centre: complex, radius: float) -> tuple[Array, Array]:
    """Return real right and left bases of the poles within `radius` of `centre`, and of their conjugates."""
    factorization, size = pencil.factorize(1, -shift), _FIRST_BLOCK

    def is_inside(real: complex, imaginary: float = 0.0) -> bool:
        mu = real + 1j * imaginary  # its pole is shift + 1/μ
        return abs(1 + (shift - centre) * mu) <= radius * abs(mu)

    while True:
        bases = []
        for E, transposed in ((pencil.E, False), (pencil.E.T, True)):
            Q = random_block(pencil.order, size)
            for _ in range(_STEPS):
                Q = np.linalg.qr(factorization.solve(E @ Q, transposed=transposed))[0]
            small = Q.conj().T @ factorization.solve(E @ Q, transposed=transposed)
            _, Z, count = spla.schur(small, 'complex' if np.iscomplexobj(small) else 'real', sort=is_inside)
            Q = Q @ Z[:, :count]
            bases.append(np.hstack([Q.real, Q.imag]) if np.iscomplexobj(Q) else Q)
        if count < size and bases[0].shape == bases[1].shape:
            return bases[0], bases[1]
        size *= 2
        if size > 2 * MAX_DEFLATED_POLES:
            raise too_many_unstable(MAX_DEFLATED_POLES)


def _biorthogonal(pencil: Pencil, X: Array, Y: Array) -> tuple[Array, Array]:
    return X, np.linalg.solve(Y.T @ (pencil.E @ X), Y.T).T
