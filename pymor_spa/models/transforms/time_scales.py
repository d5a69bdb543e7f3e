"""Schur forms of stiff systems, in which slow poles are as accurate as fast ones.

A Schur decomposition of E⁻¹A is off by rounding errors of the size of the fastest pole. But with a real shift σ,

    M = (A − σE)⁻¹E     has the eigenvalues 1/(λ − σ), and     (sE − A)⁻¹ = ((s − σ) M − I)⁻¹ (A − σE)⁻¹.

M comes from solves, which the scaling of the model does not upset, and its Schur form resolves the poles within a few
decades of σ. So the poles are cut into windows at gaps between their magnitudes, and each window gets its own shift.
If M X = X T, YᵀM = T Yᵀ and YᵀX = I for a window's eigenvalues, its part of the system is

    A = σI + T⁻¹,     B = T⁻¹Yᵀ (A − σE)⁻¹B,     C = (C M) X T⁻¹.

B and C pass through the resolvent first, which weights the far faster modes down before X and Y can mix them in.

This is the spectral transformation of Ericsson and Ruhe, Mathematics of Computation 35, 1980, once for each window.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.linalg as spla

from pymor_spa.linalg.basics import EPS, Array, norm
from pymor_spa.linalg.factorization import Factorization, with_lapack
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.linalg.refinement import solve_accurately
from pymor_spa.linalg.scaling import gramian_diagonals, scaled, state_scaling, two_sided_scaling, weighted_balancing
from pymor_spa.linalg.schur import block_diagonalize, block_eigenvalues, real_schur, stability_margin
from pymor_spa.models.projection import Projection, joined
from pymor_spa.models.state_space import StateSpace
from pymor_spa.pencils.pencil import Pencil

#: Up to this ratio of the fastest pole to the slowest, one Schur form of E⁻¹A leaves the slowest ten digits.
NONSTIFF_SPAN = 1e6
#: The same ratio within a window. Its ends lose the digits of the square root: four, or two in a narrow window.
WIDE_SPAN, NARROW_SPAN = 1e8, 1e4
#: Poles that are this much slower than all others have a time scale of their own. Their gain may be huge.
SEPARATED = 1e3
#: A magnitude is good enough to plan windows if it is this fraction of the shift, or of the fastest pole.
_LEGIBLE = 1e-10
#: The same beside a pole at 0, which rounding splits by up to the fifth root of the precision if it is fivefold.
_LEGIBLE_BESIDE_ZERO = 1e-3
#: Poles that are this much slower than the fastest count as 0.
_FLOOR = 1e-40
#: The ratio of neighbouring points at which the Gramians are sampled to scale the states.
_SAMPLE_SPACING = 100
#: Factors by which a shift may move to stay clear of an unstable pole. They avoid round numbers, as poles do not.
_NUDGES = np.array([1.03, 0.61, 1.67])


def schur_part(system: StateSpace) -> tuple[Projection, Array]:
    """Return all of a dense system with regular E in Schur form, and how far rounding may have moved each pole."""
    mass = None if system.E is None else _ScaledLU(system.E)
    A, B = (system.A, system.B) if mass is None else (mass.solve(system.A), mass.solve(system.B))
    d = state_scaling(A, B, system.C)
    T, Q = real_schur(scaled(A, 1 / d, d))
    right, left = d[:, None] * Q, Q / d[:, None]
    form = replace(system, A=T, B=left.T @ B, C=system.C @ right, D=np.zeros_like(system.D), E=None)
    part = Projection(form, right, left if mass is None else mass.solve(left, transposed=True))
    return part, np.full(system.order, DOUBLE * norm(T))


def is_nonstiff(poles: Array) -> bool:
    return bool(abs(poles).max() < NONSTIFF_SPAN * abs(poles).min())


def triangular_form(system: StateSpace, span: float) -> Projection:
    """Return all of a dense system with regular E as a Schur form, with one diagonal block for each window."""
    whole = schur_part(system)[0]
    if is_nonstiff(whole.poles):
        return whole
    rates = pole_magnitudes(system, whole.poles, has_zero=False)
    if rates[0] == 0:  # no shift suits such a pole
        return whole
    return joined([part for part, _ in Windows(system, rates, 0).parts(span)])


def stable_schur_form(system: StateSpace) -> Projection:
    """Return the stable part of a dense system with E = I, whose other poles are known to be artefacts."""
    if system.order == 0:
        return Projection.empty(system)
    origin = system.steady_point
    form = triangular_form(replace(system, A=system.A - origin * system.mass), WIDE_SPAN).shifted(origin)
    return form.divided(stability_margin(form.poles, system.discrete) > 0)[0]


def in_schur_form(system: StateSpace) -> StateSpace:
    """Return that part with the system's D."""
    return replace(stable_schur_form(system).system, D=system.D)


def pole_magnitudes(system: StateSpace, estimates: Array, *, has_zero: bool) -> Array:
    """Return the magnitudes of the finite poles in ascending order, given estimates from one Schur form.

    The fast ones are taken over, and the others are found again with a shift at their top, and so on downwards.
    """
    rates = np.sort(abs(estimates))
    scale, floor, unknown = rates[-1], _FLOOR * rates[-1], len(rates)
    legible = _LEGIBLE_BESIDE_ZERO if has_zero else _LEGIBLE
    while unknown := int(np.sum(rates[:unknown] <= legible * scale)):
        scale = max(rates[unknown - 1], EPS * scale)
        if scale <= floor:
            rates[:unknown] = 0
            break
        shift = _NUDGES[0] * scale
        if Pencil(system.A, system.E).regular(1, -shift) is None:  # it lies within the noise of a pole at 0
            break
        reciprocals = spla.eigvals(_Shifted(system, shift).M)
        rates[:unknown] = np.sort(_magnitudes(reciprocals, shift))[:unknown]
    return np.sort(rates)


class Windows:
    """A dense system whose poles have the ascending magnitudes `rates`, of which the first `zeros` are 0."""

    def __init__(self, system: StateSpace, rates: Array, zeros: int) -> None:
        self._system, self._rates, self._zeros = system, rates, zeros
        # Scaling for one window alone would blow up the states through which next to nothing passes at its rates.
        count = 2 + int(np.log(rates[-1] / rates[zeros]) / np.log(_SAMPLE_SPACING))
        points = np.array([self._clear_of_poles(s) for s in np.geomspace(rates[zeros], rates[-1], count)])
        self._diagonals = gramian_diagonals(system.A, system.mass, system.B, system.C, points)

    def parts(self, span: float) -> list[tuple[Projection, Array]]:
        """Return the other poles in windows within `span`, each with how far rounding may have moved its poles."""
        rates, cuts = self._rates, [self._zeros]
        while cuts[-1] < len(rates):
            lowest = rates[cuts[-1]]
            near, far = np.searchsorted(rates, [np.sqrt(span) * lowest, span * lowest], side='right')
            gaps = np.diff(np.log(rates[near - 1 : far + 1]))
            cuts.append(int(far if far == len(rates) else near + np.argmax(gaps)))
        return [self._part(start, stop, np.sqrt(rates[start] * rates[stop - 1])) for start, stop in pairwise(cuts)]

    def zero_part(self) -> Projection:
        return self._part(0, self._zeros, self._rates[self._zeros])[0]

    def _clear_of_poles(self, shift: float) -> float:
        shifts = _NUDGES * shift
        return float(shifts[np.argmax(abs(self._rates[:, None] / shifts - 1).min(axis=0))])

    def _part(self, start: int, stop: int, shift: float) -> tuple[Projection, Array]:
        system, shift = self._system, self._clear_of_poles(shift)
        shifted = _Shifted(system, shift)
        d = weighted_balancing(shifted.M, *self._diagonals)
        S, Q = spla.schur(scaled(shifted.M, 1 / d, d))
        chosen = np.zeros(len(S), bool)
        chosen[np.argsort(_magnitudes(block_eigenvalues(S), shift))[start:stop]] = True
        T, X, Y, count = block_diagonalize(S, chosen)
        T = T[:count, :count]
        inverse = np.linalg.inv(T)
        X, Y = d[:, None] * (Q @ X[:, :count]) @ inverse, (Q @ Y[:, :count]) / d[:, None] @ inverse.T
        A, B, C = inverse + shift * np.eye(len(T)), Y.T @ shifted.B, (system.C @ shifted.M) @ X
        form = replace(system, A=A, B=B, C=C, D=np.zeros_like(system.D), E=None)
        part = Projection(form, shifted.M @ X, shifted.factors.solve(Y, transposed=True))
        return part, DOUBLE * norm(S) * abs(part.poles - shift) ** 2


def _magnitudes(reciprocals: Array, shift: float) -> Array:
    """Return |λ| for the eigenvalues 1/(λ − shift)."""
    with np.errstate(divide='ignore', over='ignore'):
        return abs(1 + shift * reciprocals) / abs(reciprocals)


class _ScaledLU:
    """An LU decomposition whose pivots do not depend on the units of the equations."""

    def __init__(self, matrix: Array, magnitude: Array | None = None) -> None:
        rows, columns = two_sided_scaling(matrix if magnitude is None else magnitude)
        self._factors: Factorization = with_lapack(scaled(matrix, rows, columns))
        self._scales = rows[:, None], columns[:, None]

    def solve(self, rhs: Array, *, transposed: bool = False) -> Array:
        before, after = self._scales[:: -1 if transposed else 1]
        return after * self._factors.solve(before * rhs, transposed=transposed)


class _Shifted:
    """M = (A − σE)⁻¹E and (A − σE)⁻¹B."""

    def __init__(self, system: StateSpace, shift: float) -> None:
        A, E = system.A, system.mass
        self.factors = _ScaledLU(A - shift * E, abs(A) + shift * abs(E))
        X = np.hstack([E, system.B])
        if (used := X.any(axis=0)).any():  # half the columns of a circuit's E are zero
            X[:, used] = solve_accurately(lambda rhs: -self.factors.solve(rhs), A, E, shift, -X[:, used])[0]
        self.M, self.B = np.hsplit(X, [system.order])
