"""From the projection of a structure to its intermediate model and its kept part."""

from dataclasses import dataclass, replace
from typing import Any, cast

from pymor.vectorarrays.interface import VectorArray

from pymor_spa.compress.intermediate import Effort, Intermediate
from pymor_spa.compress.modal_model import ModalModel
from pymor_spa.compress.rational_krylov import rational_krylov_model
from pymor_spa.compress.structure import project_structure
from pymor_spa.compress.survey import Survey
from pymor_spa.errors import ConvergenceError
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.prepare.hidden import minimal_kept_part
from pymor_spa.prepare.rigid_body import support_of
from pymor_spa.prepare.spectrum import divide_spectrum
from pymor_spa.prepare.split import Split
from pymor_spa.prepare.stage import Prepared, with_kept
from pymor_spa.systems.solves import Evaluation, MatrixSolves

#: Rounding errors in K blur the response of a free structure below this share of its first elastic frequency.
_BLURRED = 0.3


@dataclass(frozen=True)
class Combination:
    """Some combinations of a basis, which are not formed since a reduction needs few of them."""

    basis: Any
    coefficients: Array

    def lincomb(self, coefficients: Array) -> VectorArray:
        return self.basis.lincomb(self.coefficients @ coefficients)


def compress_structure(
    prepared: Prepared, modal_ratio: float, margin: float | None, effort: Effort
) -> tuple[Prepared, Intermediate]:
    """The rigid-body modes join the kept part only now, since dampers may couple them to the elastic ones."""
    solves: Any = prepared.reference
    with serial_blas():
        support = support_of(solves.pencil)
        projection = project_structure(prepared.core, solves.pencil, support, modal_ratio, effort.accuracy)
    if projection is None:
        survey = Survey(solves.pencil, cast(Split, prepared.split), sum(prepared.core.D.shape), None)
        return prepared, rational_krylov_model(prepared.core, survey, effort)
    model = projection.model
    small = model.first_order()
    spectrum = divide_spectrum(small, margin, False)
    if margin is None and spectrum.unstable.order:
        raise ConvergenceError(
            'The projected structure has undamped or growing modes. Check the sign of the damping matrix, and if only '
            'a few dampers act, add damping_ratio or rayleigh.'
        )
    kept = minimal_kept_part(small, spectrum, drops_growing=False)
    right, left = (
        basis.lincomb(part).to_numpy()
        for basis, part in ((projection.V, kept.part.right), (projection.W, kept.part.left))
    )
    prepared = with_kept(prepared, replace(kept, part=replace(kept.part, right=right, left=left)), spectrum)
    if model.rigid and len(model.frequencies):
        prepared = replace(prepared, blurred_below=_BLURRED * model.frequencies[0])
    if modal_ratio:
        prepared = replace(prepared, reference=_ModalSolves(solves, model))
    stable = spectrum.stable
    V, W = Combination(projection.V, stable.right), Combination(projection.W, stable.left)
    return prepared, Intermediate(replace(stable.system, D=spectrum.D), V, W, error=projection.error)


class _ModalSolves(MatrixSolves):
    """Modal damping has no sparse matrix. So the projected model is taken, and corrected by the projection's error.

    That error is measured without modal damping, at the point s + ζ|s|, where a resonance is just as tall.
    """

    def __init__(self, solves: MatrixSolves, model: ModalModel) -> None:
        super().__init__(solves.system, solves.pencil)
        self._model = model

    def evaluate(self, s: complex, inputs: Array, ready: Factorization | None = None) -> Evaluation:
        point = s + self._model.modal_ratio * abs(s)
        measured = super().evaluate(point, inputs)
        difference = self._model.response(s) - self._model.without_modal_damping().response(point)
        return replace(measured, value=measured.value + difference @ inputs)
