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
MAX_NONSTIFF_SPAN = 1e6
#: A window may span this ratio. Its ends lose the digits of the square root, which are four.
WIDE_SPAN = 1e8
#: The ends of a window that spans this ratio lose only two digits.
NARROW_SPAN = 1e4
#: Poles that are this much slower than all others have a time scale of their own. Their gain may be huge.
TIME_SCALE_GAP = 1e3
#: A magnitude is good enough to plan windows if it is this fraction of the shift, or of the fastest pole.
_MIN_RESOLVED_FRACTION = 1e-10
#: It takes this fraction beside a pole at 0, which rounding splits by up to the fifth root of the precision if it is
#: fivefold.
_MIN_RESOLVED_FRACTION_BESIDE_ZERO = 1e-3
#: Poles that are this much slower than the fastest count as 0.
_ZERO_POLE_TOLERANCE = 1e-40
#: The Gramians are sampled to scale the states, at points that are this factor apart.
_SAMPLE_SPACING = 100
#: A shift may move by these factors to stay clear of an unstable pole. They avoid round numbers, as poles do not.
_SHIFT_FACTORS = np.array([1.03, 0.61, 1.67])


def schur_part(system: StateSpace) -> tuple[Projection, Array]:
    """Return all of a dense system with regular E in Schur form, and how far rounding may have moved each pole."""
    if system.E is None:
        E_factors = None
        A = system.A
        B = system.B
    else:
        E_factors = _ScaledLU(system.E)
        A = E_factors.solve(system.A)
        B = E_factors.solve(system.B)
    d = state_scaling(A, B, system.C)
    T, Q = real_schur(scaled(A, 1 / d, d))
    V = d[:, None] * Q
    W = Q / d[:, None]
    form = replace(system, A=T, B=W.T @ B, C=system.C @ V, D=np.zeros_like(system.D), E=None)
    if E_factors is not None:
        W = E_factors.solve(W, transposed=True)
    part = Projection(form, V, W)
    return part, np.full(system.order, DOUBLE * norm(T))


def is_nonstiff(poles: Array) -> bool:
    """Tell whether one Schur form resolves all of these poles."""
    return bool(abs(poles).max() < MAX_NONSTIFF_SPAN * abs(poles).min())


def triangular_form(system: StateSpace, span: float) -> Projection:
    """Return all of a dense system with regular E as a Schur form, with one diagonal block for each window."""
    whole = schur_part(system)[0]
    if is_nonstiff(whole.poles):
        return whole
    magnitudes = pole_magnitudes(system, whole.poles, has_zero=False)
    if magnitudes[0] == 0:  # no shift suits such a pole
        return whole
    return joined([part for part, _ in Windows(system, magnitudes, 0).parts(span)])


def stable_schur_form(system: StateSpace) -> Projection:
    """Return the stable part of a dense system with E = I, whose other poles are known to be artefacts."""
    if system.order == 0:
        return Projection.empty(system)
    origin = system.steady_point
    form = triangular_form(replace(system, A=system.A - origin * system.mass), WIDE_SPAN).shifted(origin)
    return form.divided(stability_margin(form.poles, system.discrete) > 0)[0]


def in_schur_form(system: StateSpace) -> StateSpace:
    """Return the system of `stable_schur_form`, with the original's D."""
    return replace(stable_schur_form(system).system, D=system.D)


def pole_magnitudes(system: StateSpace, estimates: Array, *, has_zero: bool) -> Array:
    """Return the magnitudes of the finite poles in ascending order, given estimates from one Schur form.

    The fast ones are taken over, and the others are found again with a shift at their top, and so on downwards.
    """
    magnitudes = np.sort(abs(estimates))
    resolution = _MIN_RESOLVED_FRACTION_BESIDE_ZERO if has_zero else _MIN_RESOLVED_FRACTION
    scale = magnitudes[-1]
    zero_below = _ZERO_POLE_TOLERANCE * scale
    unresolved = len(magnitudes)
    while True:
        unresolved = int(np.sum(magnitudes[:unresolved] <= resolution * scale))
        if unresolved == 0:
            break
        scale = max(magnitudes[unresolved - 1], EPS * scale)
        if scale <= zero_below:
            magnitudes[:unresolved] = 0
            break
        shift = _SHIFT_FACTORS[0] * scale
        if (
            Pencil(system.A, system.E).factorize_if_regular(1, -shift) is None
        ):  # it is within the rounding error of a pole at 0
            break
        reciprocals = spla.eigvals(_ShiftInvert(system, shift).M)
        magnitudes[:unresolved] = np.sort(_magnitudes_from_reciprocals(reciprocals, shift))[:unresolved]
    return np.sort(magnitudes)


class Windows:
    """The split of a dense system into windows of poles, each of which gets a Schur form at its own shift.

    The poles have the ascending `magnitudes`, of which the first `zero_count` are 0.
    """

    def __init__(self, system: StateSpace, magnitudes: Array, zero_count: int) -> None:
        self._system = system
        self._magnitudes = magnitudes
        self._zero_count = zero_count
        # Scaling for one window alone would blow up the states through which next to nothing passes at its frequencies.
        slowest = magnitudes[zero_count]
        fastest = magnitudes[-1]
        count = 2 + int(np.log(fastest / slowest) / np.log(_SAMPLE_SPACING))
        points = np.array([self._clear_of_poles(s) for s in np.geomspace(slowest, fastest, count)])
        self._diagonals = gramian_diagonals(system.A, system.mass, system.B, system.C, points)

    def parts(self, span: float) -> list[tuple[Projection, Array]]:
        """Return the nonzero poles in windows within `span`, each with how far rounding may have moved its poles."""
        magnitudes = self._magnitudes
        return [
            self._part(start, stop, shift=np.sqrt(magnitudes[start] * magnitudes[stop - 1]))
            for start, stop in pairwise(self._cuts(span))
        ]

    def zero_part(self) -> Projection:
        """Return the part with the poles at 0."""
        return self._part(0, self._zero_count, shift=self._magnitudes[self._zero_count])[0]

    def _cuts(self, span: float) -> list[int]:
        """Return the indices at which windows start or end. Each ends at the widest gap in the top half of its span."""
        magnitudes = self._magnitudes
        cuts = [self._zero_count]
        while cuts[-1] < len(magnitudes):
            lowest = magnitudes[cuts[-1]]
            earliest, latest = np.searchsorted(magnitudes, [np.sqrt(span) * lowest, span * lowest], side='right')
            gaps = np.diff(np.log(magnitudes[earliest - 1 : latest + 1]))
            is_last = latest == len(magnitudes)
            cuts.append(int(latest if is_last else earliest + np.argmax(gaps)))
        return cuts

    def _clear_of_poles(self, shift: float) -> float:
        """Move a shift a little, to where it is farthest from the magnitudes of the poles."""
        shifts = _SHIFT_FACTORS * shift
        distances = abs(self._magnitudes[:, None] / shifts - 1).min(axis=0)
        return float(shifts[np.argmax(distances)])

    def _part(self, start: int, stop: int, shift: float) -> tuple[Projection, Array]:
        """Return the window with the poles `start:stop`, by the module's equations, and their rounding errors."""
        system = self._system
        shift = self._clear_of_poles(shift)
        shifted = _ShiftInvert(system, shift)
        d = weighted_balancing(shifted.M, *self._diagonals)
        S, Q = spla.schur(scaled(shifted.M, 1 / d, d))

        by_magnitude = np.argsort(_magnitudes_from_reciprocals(block_eigenvalues(S), shift))
        chosen = np.zeros(len(S), bool)
        chosen[by_magnitude[start:stop]] = True
        T, X, Y, count = block_diagonalize(S, chosen)
        T = T[:count, :count]

        # From here on, X and Y include the factor T⁻¹.
        inverse = np.linalg.inv(T)
        X = d[:, None] * (Q @ X[:, :count]) @ inverse
        Y = (Q @ Y[:, :count]) / d[:, None] @ inverse.T
        A = inverse + shift * np.eye(len(T))
        B = Y.T @ shifted.B
        C = (system.C @ shifted.M) @ X
        form = replace(system, A=A, B=B, C=C, D=np.zeros_like(system.D), E=None)
        part = Projection(form, shifted.M @ X, shifted.factors.solve(Y, transposed=True))
        return part, DOUBLE * norm(S) * abs(part.poles - shift) ** 2


def _magnitudes_from_reciprocals(reciprocals: Array, shift: float) -> Array:
    """Return |λ| for the eigenvalues 1/(λ − shift)."""
    with np.errstate(divide='ignore', over='ignore'):
        return abs(1 + shift * reciprocals) / abs(reciprocals)


class _ScaledLU:
    """An LU decomposition whose pivots do not depend on the units of the equations."""

    def __init__(self, matrix: Array, magnitude: Array | None = None) -> None:
        rows, columns = two_sided_scaling(matrix if magnitude is None else magnitude)
        self._factors: Factorization = with_lapack(scaled(matrix, rows, columns))
        self._row_scales = rows[:, None]
        self._column_scales = columns[:, None]

    def solve(self, rhs: Array, *, transposed: bool = False) -> Array:
        before = self._column_scales if transposed else self._row_scales
        after = self._row_scales if transposed else self._column_scales
        return after * self._factors.solve(before * rhs, transposed=transposed)


class _ShiftInvert:
    """The spectral transformation at a shift σ: M = (A − σE)⁻¹E, (A − σE)⁻¹B, and the factors of A − σE."""

    def __init__(self, system: StateSpace, shift: float) -> None:
        A = system.A
        E = system.mass
        self.factors = _ScaledLU(A - shift * E, abs(A) + shift * abs(E))
        X = np.hstack([E, system.B])
        nonzero = X.any(axis=0)  # half the columns of a circuit's E are zero
        if nonzero.any():
            X[:, nonzero] = solve_accurately(lambda rhs: -self.factors.solve(rhs), A, E, shift, -X[:, nonzero])[0]
        self.M, self.B = np.hsplit(X, [system.order])
