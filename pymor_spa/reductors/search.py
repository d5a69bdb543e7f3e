"""The best stable reduced model for a weighting.

No weighted balancing wins throughout, and most can lose stability. So each pair of weighted Gramians is tried, and
also each weighted Gramian with the ordinary other one, which as a rule keeps stability. Plain SPA is always among the
candidates. The best stable one is refined, and so is the best unstable one if it was better still. All of them are
measured by the same yardstick, and the smallest error wins.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_spa.balance.minimax import minimax_refinement
from pymor_spa.balance.square_root import DENSE_RESOLUTION, Balancing
from pymor_spa.balance.weighted import weighted_factors
from pymor_spa.balance.weights import Weighting, axis_points
from pymor_spa.balance.yardstick import Yardstick, schur_form
from pymor_spa.errors import ConvergenceError, SingularModelError
from pymor_spa.linalg.basics import TINY, Array
from pymor_spa.residualize.algorithm import Residualization, reduce_onto, truncate
from pymor_spa.systems.matrices import Matrices, zero_system
from pymor_spa.systems.operators import inner, input_vectors
from pymor_spa.systems.solves import Solves
from pymor_spa.systems.time_scales import stable_schur_form
from pymor_spa.systems.triangular import triangular_states
from pymor_spa.verify.checks import is_stable

#: A candidate can fail in these ways. The others remain.
_FAILURES = np.linalg.LinAlgError, SingularModelError, ConvergenceError
#: A rough error that is this much above the best one cannot win.
_CONTENDER = 1.1
#: So many orders in a row have to miss a tolerance to end the descent. An odd one often does, for want of a pair.
_MISSES = 2
#: The states of a refined model are matched to the original's at about so many frequencies, ...
_STATE_POINTS = 200
#: ... in the directions that those excite at least this much.
_EXCITED = 1e-6


@dataclass(frozen=True)
class Candidate:
    reduction: Residualization
    error: float
    stable: bool


class Search:
    """`plain` is the Lyapunov balancing of a stable core, and `solves` are those with its model."""

    def __init__(
        self,
        plain: Balancing,
        solves: Solves,
        weighting: Weighting,
        kept: Matrices | None = None,
        noise: float = 0.0,
        slope: Array | None = None,
    ) -> None:
        """The core may be off by `noise`, so a smaller error is not worth refining."""
        self._noise = max(noise, plain.noise)
        self._plain, self._solves, self.weighting = plain, solves, weighting
        # States below the numerical rank would only cost time.
        minimal = truncate(plain.model, *plain.bases(plain.rank))
        part = stable_schur_form(minimal.rom)
        self._V, self._W = minimal.V.lincomb(part.right), minimal.W.lincomb(part.left)
        core = replace(part.system, D=minimal.rom.D)
        self.yardstick = Yardstick(core, kept or zero_system(plain.model), weighting, slope)
        self._balanced: dict[tuple[int, float], list[Candidate]] = {}
        self._finalists: dict[tuple[int, float], list[Candidate]] = {}

    @property
    def values(self) -> Array:
        """The weighted Hankel values."""
        return self._variants[0].values if self._variants else np.zeros(0)

    def best(self, r: int, s0: float) -> Candidate:
        """Return the stable candidate with the smallest error, or plain SPA if none is stable."""
        return min(self.finalists(r, s0), key=lambda c: c.error, default=self.balanced(r, s0)[0])

    def smallest_order(self, tol: float, s0: float, lowest: int, highest: int) -> int:
        """Return an order that meets `tol` while the next lower ones do not, or else `highest`."""

        def meets(r: int) -> bool:
            return any(c.stable and _CONTENDER * c.error <= tol for c in self.balanced(r, s0))

        failed, r = lowest - 1, min(max(lowest, 1), highest)
        while r < highest and not meets(r):
            failed, r = r, min(2 * r, highest)
        while r - failed > 1:
            middle = (r + failed) // 2
            failed, r = (failed, middle) if meets(middle) else (middle, r)
        # Refinement costs more than balancing, so it only starts from here.
        lower = r - 1
        while lower >= max(lowest, r - _MISSES):
            r, lower = lower if self.best(lower, s0).error <= tol else r, lower - 1
        return r

    def balanced(self, r: int, s0: float) -> list[Candidate]:
        """Return plain SPA, then the models of the weighted balancings, with rough errors."""
        if (r, s0) not in self._balanced:
            found = [self._candidate(self._reduced(*self._plain.bases(r), s0))]
            for variant in self._variants:
                with suppress(*_FAILURES), np.errstate(all='ignore'):
                    if 0 < r <= variant.rank:
                        V, W = (basis.to_numpy() for basis in variant.bases(r))
                        found.append(self._candidate(self._reduced(self._V.lincomb(V), self._W.lincomb(W), s0)))
            self._balanced[r, s0] = found
        return self._balanced[r, s0]

    def finalists(self, r: int, s0: float) -> list[Candidate]:
        """Return the stable candidates that may be the best, refined ones included, with their exact errors."""
        if (r, s0) not in self._finalists:
            ranked = sorted(self.balanced(r, s0), key=lambda c: c.error)
            stable = [c for c in ranked if c.stable]
            found = [c.reduction for c in stable if c.error <= _CONTENDER * stable[0].error]
            for start in stable[:1] + ([] if ranked[0].stable else ranked[:1]):
                with suppress(*_FAILURES), np.errstate(all='ignore'):
                    is_noise = start.stable and start.error <= self._noise * self.yardstick.magnification
                    rom = None if is_noise else minimax_refinement(start.reduction.rom, self.yardstick, s0)
                    if rom is not None and is_stable(rom):
                        found.append(self._with_states(start.reduction, rom, s0))
            self._finalists[r, s0] = [Candidate(each, self.yardstick.error(each.rom), True) for each in found]
        return self._finalists[r, s0]

    @cached_property
    def _variants(self) -> list[Balancing]:
        core = self.yardstick.core
        if core.order == 0:
            return []
        # In balanced coordinates, both ordinary Gramians are the diagonal matrix of the Hankel values.
        plain, pairs = self._plain, weighted_factors(self.yardstick)
        (V, W), E, roots = plain.bases(plain.rank), plain.model.E, np.sqrt(plain.values[: plain.rank])
        U, L = inner(self._W, E.apply(V)) * roots, inner(E.apply(self._V), W) * roots
        pairs += [(pairs[0][0], L), (U, pairs[0][1])]
        model, vectors = core.to_model(), NumpyVectorSpace(core.order).from_numpy
        return [Balancing(model, vectors(U), vectors(L), DENSE_RESOLUTION) for U, L in pairs]

    def _reduced(self, V: VectorArray, W: VectorArray, s0: float) -> Residualization:
        return reduce_onto(self._plain.model, V, W, s0, self._solves)

    def _candidate(self, reduction: Residualization) -> Candidate:
        return Candidate(reduction, self.yardstick.error(reduction.rom, rough=True), is_stable(reduction.rom))

    def _with_states(self, start: Residualization, rom: Matrices, s0: float) -> Residualization:
        """Give a refined model the basis V that takes its states to the original's, by least squares in the bands."""
        model, omega, (form, Q) = self._plain.model, self.yardstick.inside.omega, schur_form(rom)
        points = axis_points(omega[:: 1 + len(omega) // _STATE_POINTS], rom.sampling_time)
        full, reduced = triangular_states(self.yardstick.core, points), Q @ triangular_states(form, points)
        sizes = np.linalg.norm(full, axis=(1, 2), keepdims=True).clip(TINY)
        full, reduced = (np.hstack([*(X / sizes).real, *(X / sizes).imag]) for X in (full, reduced))
        misfit = full - inner(self._W, model.E.apply(start.V)) @ reduced
        V = start.V + self._V.lincomb(np.linalg.lstsq(reduced.T, misfit.T, rcond=_EXCITED)[0].T)
        W = start.W.lincomb(np.linalg.inv(inner(start.W, model.E.apply(V))).T)
        if np.isinf(s0):
            return Residualization(rom, V, W, V, start.coefficients)
        forces = model.E.apply(V).copy()
        forces.append(input_vectors(model))
        coefficients = np.vstack([np.hstack([s0 * np.eye(rom.order) - rom.A, -rom.B]), start.coefficients[rom.order :]])
        return Residualization(rom, V, W, self._solves.resolvent(s0)(forces), coefficients)
