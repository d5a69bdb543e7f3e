"""Changes of coordinates that isolate the part of a model that can be balanced."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps

from pymor_spa.errors import ConvergenceError
from pymor_spa.linalg.basics import Array, Matrix
from pymor_spa.linalg.scaling import pencil_scaling, scaled, state_scaling, two_sided_scaling
from pymor_spa.linalg.schur import unstable_mask
from pymor_spa.systems.matrices import Matrices


@dataclass(frozen=True)
class Split:
    """A model as the sum of a `core` to be reduced and an unstable part that is `kept`.

    With z the states of the core followed by those kept, the original state is `lift @ z + lift_input @ u`,
    and z is `restrict @ x`.
    """

    core: Matrices
    lift: Matrix
    restrict: Matrix
    lift_input: Array | None = None
    kept: Matrices | None = None
    #: The equations of a sparse core in which E is zero.
    constraints: Array | None = None

    @classmethod
    def trivial(cls, system: Matrices) -> 'Split':
        identity = sps.identity(system.order, format='csr')
        return cls(system, identity, identity)

    def transformed(self, core: Matrices, lift: Matrix, restrict: Matrix, lift_input: Array | None = None) -> 'Split':
        """Append a change of the core's coordinates."""
        terms = [
            term
            for term in (self.lift_input, None if lift_input is None else self.lift @ lift_input)
            if term is not None
        ]
        total_input = np.sum(terms, axis=0) if terms else None
        return replace(
            self, core=core, lift=self.lift @ lift, restrict=restrict @ self.restrict, lift_input=total_input
        )

    def rescaled(self, rows: Array, columns: Array) -> 'Split':
        core = self.core
        keeps_identity = core.E is None and np.all(rows * columns == 1)
        E = None if keeps_identity else scaled(core.mass, rows, columns)
        core = replace(core, A=scaled(core.A, rows, columns), B=rows[:, None] * core.B, C=core.C * columns, E=E)
        return self.transformed(core, sps.diags(columns), sps.diags(1 / columns))


def equilibrate_pencil(split: Split, slowdown: float = 1.0) -> Split:
    """Scale equations and states so that pivots and ranks can be judged."""
    rows, columns = pencil_scaling(split.core.A, split.core.mass, slowdown)
    if max(rows.max() / rows.min(), columns.max() / columns.min()) <= 16:
        return split
    return split.rescaled(rows, columns)


def equilibrate_states(split: Split) -> Split:
    """Scale a dense core with regular E for the Schur decomposition of E⁻¹A."""
    if split.core.E is not None:
        split = split.rescaled(*two_sided_scaling(split.core.E))
    standard = split.core.standard()
    d = state_scaling(standard.A - standard.discrete * np.eye(standard.order), standard.B, standard.C)
    if split.core.E is None:
        return split.rescaled(1 / d, d)
    return split.rescaled(np.exp2(-np.frexp(abs(split.core.E * d).max(axis=1))[1].astype(float)), d)


def split_off_unstable(split: Split) -> Split:
    """Move the unstable and marginally stable poles of a dense core with regular E to the kept part."""
    system = split.core.standard()
    T, Q = spla.schur(system.A)
    unstable = unstable_mask(T, system.discrete)
    pairs = np.flatnonzero(T.diagonal(-1))
    unstable[pairs] = unstable[pairs + 1] = unstable[pairs] | unstable[pairs + 1]
    T, Q, _, _, k, _, _, failed = spla.lapack.dtrsen(~unstable, T, Q, job='N')
    lift, restrict = Q.copy(), Q.T.copy()
    if 0 < k < len(T) and not failed:
        coupling, scale, failed = spla.lapack.dtrsyl(T[:k, :k], T[k:, k:], -T[:k, k:], isgn=-1)
        lift[:, k:] += Q[:, :k] @ coupling / scale
        restrict[:k] -= coupling / scale @ Q[:, k:].T
    if failed:
        raise ConvergenceError(
            'Stable and unstable poles lie too close together to be separated. '
            'Shift the model (A - αE for a small α), reduce it, and shift it back.'
        )
    B, C = restrict @ system.B, system.C @ lift
    core = replace(system, A=T[:k, :k], B=B[:k], C=C[:, :k])
    kept = replace(system, A=T[k:, k:], B=B[k:], C=C[:, k:], D=np.zeros_like(system.D))
    return replace(split.transformed(core, lift, restrict), kept=kept)


def parallel(first: Matrices, second: Matrices) -> Matrices:
    """Return the sum of two dense systems with E = I."""
    B, C = np.vstack([first.B, second.B]), np.hstack([first.C, second.C])
    return replace(first, A=spla.block_diag(first.A, second.A), B=B, C=C, D=first.D + second.D)
