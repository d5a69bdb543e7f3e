"""A structure's modes as a stable core and a kept part, whether they are all its modes or those of a projection."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.models.modal_form import ModalForm
from pymor_spa.models.normal_modes import NormalModes
from pymor_spa.models.second_order import tolerance
from pymor_spa.pencils.basis import lazy_product
from pymor_spa.response.solves import Evaluation, StructureSolves
from pymor_spa.spa.prepare.decomposition import Decomposition
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.structure.spectrum import divide_modes

#: Rounding errors in K blur the response of a free or softly held structure below this share of its first
#: elastic frequency.
_BLURRED = 0.3


def decompose_by_modes(model: PreparedModel, solves: StructureSolves, modes: NormalModes) -> Decomposition:
    """The modes that are not stable join the kept part only now, since dampers may couple them to the others."""
    stable, kept = divide_modes(modes.form, model.options.stability_margin, tolerance(solves.structure))
    right = lazy_product(model.free_states, _States(modes.shapes))
    left = lazy_product(model.free_states, _Equations(modes.shapes, modes.form, solves))
    kept = replace(kept, projection=kept.projection.embedded(right, left), warning=modes.warning)
    if np.any(modes.form.stiffness[modes.is_slow] >= 0):
        kept = replace(kept, unreliable_below=_BLURRED * modes.lowest_frequency)
    return Decomposition(stable.lazy().embedded(right, left), kept, ModalSolves(solves, modes), modes=modes)


class _States(LinearOperator):
    """Takes the positions and velocities of the modes to (q, q̇)."""

    def __init__(self, shapes: Any) -> None:
        super().__init__(float, (2 * shapes.shape[0], 2 * shapes.shape[1]))
        self._shapes = shapes

    def _matmat(self, coefficients: Array) -> Array:
        return np.vstack([self._shapes @ half for half in np.vsplit(coefficients, 2)])


class _Equations(_States):
    """The same for the equations. The first half is tested with vectors that are biorthogonal to the modes."""

    def __init__(self, shapes: Any, form: ModalForm, solves: StructureSolves) -> None:
        super().__init__(shapes)
        # Both M and K give such vectors. M has more digits for the low modes, and K for the high ones.
        middle = np.sqrt(form.frequencies.min() * form.frequencies.max()) if len(form.frequencies) else 0
        is_high = form.stiffness > middle**2 * form.mass
        self._by_K, self._by_M = (
            1 / np.where(chosen, values, np.inf)[:, None]
            for chosen, values in ((is_high, form.stiffness), (~is_high, form.mass))
        )
        self._pencil = solves.pencil

    def _matmat(self, coefficients: Array) -> Array:
        (position, velocity), structure = np.vsplit(coefficients, 2), self._pencil.structure
        dual = structure.K @ (self._shapes @ (self._by_K * position))
        dual += structure.M @ (self._shapes @ (self._by_M * position))
        return np.vstack([self._pencil.N_factorization.solve(dual, transposed=True), self._shapes @ velocity])


class ModalSolves(StructureSolves):
    """Modal damping and exact zeros have no sparse matrix. So the modal form is taken, and corrected by its error.

    That error is measured on the matrices as they are, at the point s + ζ|s|, where a resonance is just as tall.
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
        return super().evaluate(s, inputs)
