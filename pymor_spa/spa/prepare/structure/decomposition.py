"""The decomposition of a structure from its modes, whether they are all its modes or those of a projection."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.models.modal_form import ModalForm
from pymor_spa.models.normal_modes import NormalModes
from pymor_spa.models.second_order import max_entry_error
from pymor_spa.pencils.basis import lazy_product
from pymor_spa.response.solves import Evaluation, StructureSolves
from pymor_spa.spa.prepare.decomposition import Decomposition
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.structure.spectrum import divide_modes

#: Rounding errors in K spoil the response of an unsupported or softly held structure below this fraction of its first
#: elastic frequency.
_UNRELIABLE_FRACTION = 0.3


def decompose_by_modes(model: PreparedModel, solves: StructureSolves, modes: NormalModes) -> Decomposition:
    """Divide the modes into the stable and the unstable part, with bases in the user's model.

    The modes that are not stable are split off only now, since dampers may couple them to the others.
    """
    stable, unstable_part = divide_modes(modes.form, model.options.stability_margin, max_entry_error(solves.structure))
    V = lazy_product(model.free_states, _TrialBasis(modes.shapes))
    W = lazy_product(model.free_states, _TestBasis(modes.shapes, modes.form, solves))
    unstable_part = replace(unstable_part, projection=unstable_part.projection.embedded(V, W), warning=modes.warning)
    has_rigid_or_soft_modes = np.any(modes.form.stiffness[modes.is_slow] >= 0)
    if has_rigid_or_soft_modes:
        unstable_part = replace(unstable_part, unreliable_below=_UNRELIABLE_FRACTION * modes.lowest_frequency)
    return Decomposition(stable.lazy().embedded(V, W), unstable_part, ModalSolves(solves, modes), modes=modes)


class _TrialBasis(LinearOperator):
    """The basis V, which takes the positions and velocities of the modes to (q, q̇)."""

    def __init__(self, shapes: Any) -> None:
        super().__init__(float, (2 * shapes.shape[0], 2 * shapes.shape[1]))
        self._shapes = shapes

    def _matmat(self, coefficients: Array) -> Array:
        return np.vstack([self._shapes @ half for half in np.vsplit(coefficients, 2)])


class _TestBasis(_TrialBasis):
    """The basis W. The first half of the equations is tested with vectors that are biorthogonal to the modes."""

    def __init__(self, shapes: Any, form: ModalForm, solves: StructureSolves) -> None:
        super().__init__(shapes)
        # Both M and K give such vectors. M has more digits for the low modes, and K for the high ones.
        middle = np.sqrt(form.frequencies.min() * form.frequencies.max()) if len(form.frequencies) else 0
        is_high = form.stiffness > middle**2 * form.mass
        self._K_weights = 1 / np.where(is_high, form.stiffness, np.inf)[:, None]
        self._M_weights = 1 / np.where(is_high, np.inf, form.mass)[:, None]
        self._pencil = solves.pencil

    def _matmat(self, coefficients: Array) -> Array:
        position, velocity = np.vsplit(coefficients, 2)
        structure = self._pencil.structure
        dual = structure.K @ (self._shapes @ (self._K_weights * position))
        dual += structure.M @ (self._shapes @ (self._M_weights * position))
        return np.vstack([self._pencil.N_factorization.solve(dual, transposed=True), self._shapes @ velocity])


class ModalSolves(StructureSolves):
    """Solves with a structure that has modal damping or exact zeros, neither of which has a sparse matrix.

    The modal form is taken, and corrected by its error. That error is measured on the matrices as they are, at the
    point s + ζ|s|, where a resonance is just as tall.
    """

    def __init__(self, solves: StructureSolves, modes: NormalModes) -> None:
        super().__init__(solves.structure, solves.pencil)
        self.modes = modes

    def evaluate(self, s: complex, inputs: Array, ready: Factorization | None = None) -> Evaluation:
        point = s + self.structure.damping_ratio * abs(s)
        measured = self.measure(point, inputs)
        difference = self.modes.form.response(s) - self.modes.as_found.response(point)
        return replace(measured, value=measured.value + difference @ inputs)

    def measure(self, s: complex, inputs: Array) -> Evaluation:
        """Evaluate the transfer function of the matrices as they are."""
        return super().evaluate(s, inputs)
