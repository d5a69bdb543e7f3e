"""A few unstable or very slow poles of a large sparse pencil: finding them, and solving without them.

With right and left bases X and Y of those poles, and YᵀE X = I, the rest of the model has the inputs B − E X YᵀB and
the outputs C − C X YᵀE. Solves with A + pE stay sparse. Projecting before and after each keeps rounding errors from
bringing the poles back. The bases come from inverse subspace iteration on each cluster of poles.

Saad, "Numerical Methods for Large Eigenvalue Problems", second edition, SIAM, 2011, chapters 4 and 5.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as spla
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from pymor_spa.errors import SingularModelError, UnstableModelError
from pymor_spa.failures import singular_pencil_error, too_many_unstable_error
from pymor_spa.linalg.basics import EPS, TINY, Array, largest_pole_estimate, random_block
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.precision import undamped_ratio
from pymor_spa.pencils.pencil import Pencil

#: More poles than these would make the projections cost more than the solves, and hint at a wrong sign.
MAX_DEFLATED_POLES = 100
#: Arnoldi's method looks at so many poles around a point.
_NEIGHBOUR_COUNT = 24
#: Where the unstable poles go on, so many at a time take fewer solves each.
_LARGE_NEIGHBOUR_COUNT = 80
#: Arnoldi's method has only to locate the poles, for which this relative accuracy will do.
_ARNOLDI_RTOL = 1e-8
#: It is restarted so many times at most, and then only the poles that have converged are used.
_MAX_ARNOLDI_RESTARTS = 15
#: An unstable pole beyond this fraction of the distance that was searched may well have more behind it.
_RIM_FRACTION = 0.3
#: The shift for inverse iteration lies this far from a pole, relatively.
_SHIFT_OFFSET = 1e-5
#: The cluster of a pole reaches this far, relatively.
_CLUSTER_RADIUS = 1e-4
#: Inverse iteration takes so many steps, each of which gains at least the ratio of that radius to that offset.
_INVERSE_ITERATION_STEPS = 14
#: A block has so many vectors at first, and doubles while the cluster fills it.
_FIRST_BLOCK_SIZE = 4
#: Rounding makes the pencil singular in a disc around a pole at 0, of at least this fraction of the fastest pole.
_MIN_SINGULAR_RADIUS = EPS
#: The search for the edge of that disc advances by this factor.
_SINGULAR_RADIUS_GROWTH = 30
#: Poles that span more than this were never at 0, so a pencil that is still singular there is so for every s.
_MAX_SINGULAR_RADIUS = 1e-2
#: The search for the slowest pole beyond that disc moves its shift so many times at most.
_MAX_SEARCH_STEPS = 14
#: The shifts for poles at 0 stay this factor outside that disc, and this factor below the other poles.
_SEPARATION = 30


@dataclass(frozen=True)
class Deflation:
    """The right and left bases of the deflated poles, with YᵀE X = I."""

    X: Array
    Y: Array
    #: So many of the first columns belong to poles at 0.
    zero_count: int = 0
    #: With poles at 0, this point stands in for 0. The pencil is regular there, and all other poles are faster.
    offset: float = 0.0
    #: With poles at 0, this is the magnitude of the slowest other pole.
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
    """A pencil whose solves see neither the deflated poles nor their part of the right-hand side."""

    def __init__(self, pencil: Pencil, deflation: Deflation) -> None:
        for name in ('order', 'sparse', 'symmetric', 'precision', 'A', 'E', 'is_direct', 'factorization_cost'):
            setattr(self, name, getattr(pencil, name))
        self.whole = pencil
        self.deflation = deflation
        self._EX = pencil.E @ deflation.X
        self._EtY = pencil.E.T @ deflation.Y
        #: The deflated poles.
        self.poles = np.linalg.eigvals(deflation.Y.T @ (pencil.A @ deflation.X))

    def projected(self, rhs: Array, *, transposed: bool = False) -> Array:
        """Return a right-hand side without the part that excites the deflated poles."""
        if transposed:
            return rhs - self._EtY @ (self.deflation.X.T @ rhs)
        return rhs - self._EX @ (self.deflation.Y.T @ rhs)

    def factorize(self, a: complex, e: complex, *, threads: int | None = None) -> Factorization:
        if e == 0:  # poles at 0 would make A itself singular
            e = -a * self.deflation.offset
        whole = self.whole.factorize(a, e, threads=threads)
        X = self.deflation.X
        Y = self.deflation.Y

        def solve(rhs: Array, transposed: bool, rtol: float | None) -> Array:
            x = whole.solve(self.projected(rhs, transposed=transposed), transposed=transposed, rtol=rtol)
            if transposed:
                return x - Y @ (self._EX.T @ x)
            return x - X @ (self._EtY.T @ x)

        # The inertia, if it is known, leaves the deflated poles out too.
        positive_count = whole.positive_count
        if positive_count:
            positive_count -= int(np.sum((a * self.poles + e).real > 0))
        return replace(whole, backend=solve, positive_count=positive_count)

    def for_sweep(self) -> Pencil:
        return DeflatedPencil(self.whole.for_sweep(), self.deflation)

    def factorize_if_regular(self, a: complex, e: complex) -> Factorization | None:
        return self.factorize(a, e)

    @cached_property
    def E_solver(self) -> Factorization | None:
        return self.whole.E_solver

    @property
    def factor_entries(self) -> int:
        return self.whole.factor_entries


def deflate_zero_poles(pencil: Pencil) -> Deflation:
    """Return the poles that the errors in A cannot tell from 0."""
    if pencil.A_factorization is not None:
        return Deflation.none(pencil.order)
    fastest = largest_pole_estimate(pencil.A, pencil.E) or 1
    singular_radius = _singular_radius(pencil, fastest)
    slowest = _slowest_nonzero_pole(pencil, singular_radius, fastest)

    min_shift = _SEPARATION * singular_radius
    # Any closer to 0, the vectors of a chain would become parallel, and the later ones lose digits.
    shift = max(slowest / _SEPARATION, min_shift)
    X, Y = _cluster_bases(pencil, shift, centre=0, radius=max(singular_radius, shift / 3))
    X, Y = _biorthogonal(pencil, X, Y)
    return Deflation(X, Y, zero_count=X.shape[1], offset=max(min_shift, _CLUSTER_RADIUS * slowest), slowest=slowest)


def _singular_radius(pencil: Pencil, fastest: float) -> float:
    """Return the radius of the disc around 0 in which the errors in the entries could make the pencil singular."""
    radius = _MIN_SINGULAR_RADIUS * fastest
    while pencil.factorize_if_regular(1, -radius) is None:
        radius *= _SINGULAR_RADIUS_GROWTH
        if radius > _MAX_SINGULAR_RADIUS * fastest:
            raise singular_pencil_error()
    return radius


def _slowest_nonzero_pole(pencil: Pencil, singular_radius: float, fastest: float) -> float:
    """Estimate the magnitude of the slowest pole outside the singular disc."""
    min_shift = _SEPARATION * singular_radius
    # From far closer than the slowest other pole, even a chain of poles at 0 converges at once.
    shift = np.sqrt(EPS) * fastest
    for _ in range(_MAX_SEARCH_STEPS):
        magnitudes = np.sort(abs(_poles_near(pencil, max(shift, min_shift))))
        nonzero = magnitudes[magnitudes > max(singular_radius, _SHIFT_OFFSET * shift)]
        if len(nonzero) == 0:
            return _SEPARATION * max(shift, min_shift)
        is_close_enough = shift <= max(nonzero[0] / _SEPARATION, min_shift)
        if is_close_enough:
            break
        shift = nonzero[0] / _SEPARATION**2
    return float(nonzero[0])


def deflate_around(pencil: Pencil, deflation: Deflation, point: complex, margin: Callable[[Array], Array]) -> Deflation:
    """Add the poles around a point that are not stable. `margin` tells for each pole how far inside it has to be."""

    def is_not_stable(poles: Array) -> Array:
        return poles.real >= -margin(poles) - undamped_ratio(pencil.precision) * abs(poles)

    deflated = DeflatedPencil(pencil, deflation)
    poles = _surveyed_poles(deflated, point, MAX_DEFLATED_POLES - deflation.count, is_not_stable)
    if point != 0:
        poles = np.append(poles, _snapped_to_real_axis(np.array(point.real + 1j * abs(point.imag))))
    candidates = poles[poles.real >= -margin(poles) - _ARNOLDI_RTOL * abs(poles)]

    centres: list[complex] = []
    for pole in candidates:
        radius = _CLUSTER_RADIUS * abs(pole)
        is_covered = any(abs(pole - centre) <= radius / 2 for centre in centres)
        if is_covered:
            continue
        centres.append(pole)
        X, Y = _cluster_bases(deflated, pole + _SHIFT_OFFSET * abs(pole), pole, radius)
        if X.shape[1] == 0:
            continue
        X, Y = _biorthogonal(pencil, X, Y)
        if is_not_stable(np.linalg.eigvals(Y.T @ (pencil.A @ X))).any():
            deflation = deflation.extended(X, Y)
            deflated = DeflatedPencil(pencil, deflation)
        if deflation.count > MAX_DEFLATED_POLES:
            raise too_many_unstable_error(MAX_DEFLATED_POLES)
    return deflation


def deflate_slow_poles(pencil: Pencil, deflation: Deflation, below: float, above: float) -> Deflation:
    """Add the poles beneath a gap between these two magnitudes, unless they are too many."""
    radius = min(_SEPARATION * below, np.sqrt(below * above))
    try:
        X, Y = _cluster_bases(DeflatedPencil(pencil, deflation), np.sqrt(below * radius), centre=0, radius=radius)
    except UnstableModelError:  # with that many poles, the gap was not there
        return deflation
    if deflation.count + X.shape[1] > MAX_DEFLATED_POLES:
        return deflation
    return deflation.extended(*_biorthogonal(pencil, X, Y))


def _surveyed_poles(
    pencil: Pencil, point: complex, max_unstable: int, is_not_stable: Callable[[Array], Array]
) -> Array:
    """Return the poles of the upper half-plane around a point, and go on from each unstable one near the rim of those.

    Counting poles takes far less than deflating them, so a model with more than `max_unstable` is refused here.
    """
    found = np.zeros(0, complex)
    # These discs have been searched.
    centres = np.zeros(0, complex)
    radii = np.zeros(0)

    def relative_distances(poles: Array) -> Array:
        """Return for each pole its least distance from the centre of a disc, in units of that disc's radius."""
        return (abs(poles[:, None] - centres) / radii).min(axis=1, initial=np.inf)

    while True:
        point = complex(point.real, abs(point.imag))
        count = _LARGE_NEIGHBOUR_COUNT if len(found) > _NEIGHBOUR_COUNT else _NEIGHBOUR_COUNT
        poles = _poles_near(pencil, point * (1 + _SHIFT_OFFSET), count)
        radius = max(abs(poles - point).max(initial=0) + _SHIFT_OFFSET * abs(point), TINY)
        poles = _snapped_to_real_axis(poles)
        is_new = (poles.imag >= 0) & (relative_distances(poles) > 1)
        found = np.append(found, poles[is_new])
        centres = np.append(centres, point)
        radii = np.append(radii, radius)

        unstable = found[is_not_stable(found)]
        count_with_conjugates = len(unstable) + np.count_nonzero(unstable.imag)
        if count_with_conjugates > max_unstable:
            raise too_many_unstable_error(MAX_DEFLATED_POLES)
        distances = relative_distances(unstable)
        if distances.max(initial=0) < _RIM_FRACTION:
            return found
        point = unstable[distances.argmax()]


def _snapped_to_real_axis(poles: Array) -> Array:
    """Move those poles onto the real axis that are in one cluster with their conjugates."""
    is_complex = abs(poles.imag) > _CLUSTER_RADIUS * abs(poles)
    return poles.real + 1j * poles.imag * is_complex


def _poles_near(pencil: Pencil, point: complex, count: int = _NEIGHBOUR_COUNT) -> Array:
    """Return those of the nearest poles that Arnoldi's method finds quickly."""
    try:
        factorization = pencil.factorize(1, -point)
    except SingularModelError:
        return np.array([point], complex)

    def shift_and_invert(x: Array) -> Array:
        return factorization.solve(pencil.E @ x.reshape(-1, 1))

    operator = LinearOperator((pencil.order, pencil.order), shift_and_invert, dtype=factorization.matrix.dtype)
    v0 = operator @ random_block(pencil.order, 1)[:, 0]
    count = min(count, pencil.order - 2)
    try:
        values = eigs(
            operator, count, v0=v0, tol=_ARNOLDI_RTOL, maxiter=_MAX_ARNOLDI_RESTARTS, return_eigenvectors=False
        )
    except ArpackNoConvergence as error:
        values = error.eigenvalues
    is_finite_pole = abs(values) > EPS * abs(values).max(initial=0)
    return point + 1 / values[is_finite_pole]


def _cluster_bases(pencil: Pencil, shift: complex, centre: complex, radius: float) -> tuple[Array, Array]:
    """Return real right and left bases of the poles within `radius` of `centre`, and of their conjugates."""
    factorization = pencil.factorize(1, -shift)

    def is_inside(real: complex, imaginary: float = 0.0) -> bool:
        mu = real + 1j * imaginary  # its pole is shift + 1/μ
        return abs(1 + (shift - centre) * mu) <= radius * abs(mu)

    def invariant_subspace(block_size: int, *, transposed: bool) -> tuple[Array, int]:
        """Run inverse subspace iteration. Return a real basis for the Ritz values inside, and their number."""
        E = pencil.E.T if transposed else pencil.E
        Q = random_block(pencil.order, block_size)
        for _ in range(_INVERSE_ITERATION_STEPS):
            Q = np.linalg.qr(factorization.solve(E @ Q, transposed=transposed))[0]
        projected = Q.conj().T @ factorization.solve(E @ Q, transposed=transposed)
        _, Z, count = spla.schur(projected, 'complex' if np.iscomplexobj(projected) else 'real', sort=is_inside)
        Q = Q @ Z[:, :count]
        basis = np.hstack([Q.real, Q.imag]) if np.iscomplexobj(Q) else Q
        return basis, count

    block_size = _FIRST_BLOCK_SIZE
    while block_size <= 2 * MAX_DEFLATED_POLES:
        X, _ = invariant_subspace(block_size, transposed=False)
        Y, count = invariant_subspace(block_size, transposed=True)
        if count < block_size and X.shape == Y.shape:
            return X, Y
        block_size *= 2
    raise too_many_unstable_error(MAX_DEFLATED_POLES)


def _biorthogonal(pencil: Pencil, X: Array, Y: Array) -> tuple[Array, Array]:
    """Return bases of the same spaces with YᵀE X = I."""
    return X, np.linalg.solve(Y.T @ (pencil.E @ X), Y.T).T
