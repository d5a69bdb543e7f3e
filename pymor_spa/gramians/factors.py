"""What every route to the Gramians starts from and ends with."""

from dataclasses import dataclass

from pymor.models.iosys import LTIModel
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.gramians.galerkin import ProjectedFactor
from pymor_spa.linalg.basics import EPS, Array
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.systems.matrices import Matrices
from pymor_spa.systems.operators import input_vectors, mass_operator, output_vectors
from pymor_spa.systems.split import Split

DENSE_RESOLUTION = 100 * EPS


@dataclass(frozen=True)
class Gramians:
    """Factors U and L of the Gramians of `model`, which is the original or the core of its `split`."""

    model: LTIModel
    U: VectorArray | ProjectedFactor
    L: VectorArray | ProjectedFactor
    #: Hankel values below this fraction of the largest are noise.
    resolution: float
    split: Split | None = None
    #: The model's continuous-time pencil, unless its own solvers are to be used.
    pencil: Pencil | None = None
    #: The original's matrices, if solving with them is cheap enough to check results.
    original: Matrices | None = None
    #: Lᵀ E U, if the solver has it already.
    hankel: Array | None = None


def lyapunov_equations(model: LTIModel) -> list[LyapunovEquation]:
    return [
        LyapunovEquation(model.A, mass_operator(model), rhs, trans=trans, cont_time=model.sampling_time == 0)
        for rhs, trans in ((input_vectors(model), False), (output_vectors(model), True))
    ]


def adi_resolution(solver: ADILyapunovSolver) -> float:
    return max(solver.adi_tol, DENSE_RESOLUTION)
