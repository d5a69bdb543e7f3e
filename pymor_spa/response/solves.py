"""Solves with sE − A, for a model that has matrices and for one that has only operators."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pymor.core.exceptions import InversionError
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import EPS, Array
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.refinement import solve_accurately_with
from pymor_spa.models.convert.to_lti import users_linear_solver
from pymor_spa.models.operators import inner, input_vectors, output_vectors
from pymor_spa.models.quadratic_pencil import QuadraticPencil
from pymor_spa.models.second_order import SecondOrder
from pymor_spa.models.state_space import StateSpace, has_matrices, matrices_of, thin_matrix
from pymor_spa.models.transforms.cayley import continuous_pencil, pencil_weights
from pymor_spa.pencils.pencil import Pencil

#: A resolvent applies (A − sE)⁻¹.
Resolvent = Callable[[VectorArray], VectorArray]


@dataclass(frozen=True)
class Evaluation:
    """The transfer function at a point, and how far each entry may be off."""

    value: Array
    uncertainty: Array


def evaluate(
    system: StateSpace,
    s: complex,
    inputs: Array,
    factorization: Factorization,
    *,
    multiple: complex = 1,
    refine: bool = True,
    rtol: float | None = None,
) -> Evaluation:
    """Return H(s) `inputs`, given a factorization of a `multiple` of sE − A.

    By default the solution is refined until it is as accurate as the matrices allow. Otherwise it takes one solve,
    which an iteration may end at `rtol`, and the uncertainty holds only the rounding of the outputs.
    """
    forces = system.B @ inputs
    with np.errstate(all='ignore'):
        if refine:
            X, error = solve_accurately_with(factorization, multiple, system.A, system.mass, s, forces)
            uncertainty = abs(system.C @ error)
        else:
            X = factorization.solve(forces, rtol=rtol) * multiple
            uncertainty = np.zeros(1)
        return Evaluation(system.C @ X + system.D @ inputs, uncertainty + EPS * abs(system.C) @ abs(X))


def accurate_value(system: StateSpace, s: complex, inputs: Array) -> Array:
    """Return H(s) `inputs` for a small system to the last digits, which `StateSpace.response` may lack."""
    return MatrixSolves(system).evaluate(s, inputs).value if system.order else system.D @ inputs


class MatrixSolves:
    """Solves and values of the transfer function, for a model that has matrices."""

    def __init__(self, system: StateSpace, pencil: Pencil | None = None) -> None:
        self.system = system
        self.pencil = pencil or continuous_pencil(system)
        self.discrete = system.discrete

    def resolvent(self, s: complex) -> Resolvent:
        """Return (A − sE)⁻¹, or raise `SingularModelError` at a pole."""
        a, e = pencil_weights(s, self.discrete)
        factorization = self.pencil.A_factorization if e == 0 else self.pencil.factorize_if_regular(a, e)
        if factorization is None:
            raise _pole_at(s)
        return lambda V: V.space.from_numpy(factorization.solve_refined(V.to_numpy()))

    def evaluate(self, s: complex, inputs: Array, ready: Factorization | None = None) -> Evaluation:
        """Return H(s) `inputs`, as accurately as the matrices allow. `ready` holds a multiple of A − sE, if any."""
        if s == self.system.steady_point and np.array_equal(inputs, np.eye(len(inputs))):
            return self.steady_state
        return self._evaluate(s, inputs, ready)

    @cached_property
    def steady_state(self) -> Evaluation:
        """The steady-state gain from all inputs."""
        return self._evaluate(self.system.steady_point, np.eye(self.system.B.shape[1]), None)

    def _evaluate(self, s: complex, inputs: Array, ready: Factorization | None) -> Evaluation:
        a, e = pencil_weights(s, self.discrete)
        if ready is not None:  # it has the weight 1 for the pencil's first matrix
            return evaluate(self.system, s, inputs, ready, multiple=-1 / a)
        factorization = self.pencil.A_factorization if e == 0 else None
        if factorization is None:
            factorization = self.pencil.factorize(a, e)
        return evaluate(self.system, s, inputs, factorization, multiple=-1)


class StructureSolves(MatrixSolves):
    """Solves for a second-order model, which find its transfer function from the positions alone."""

    pencil: QuadraticPencil

    def __init__(self, structure: SecondOrder, pencil: QuadraticPencil | None = None) -> None:
        self.structure = structure
        self.pencil = pencil or QuadraticPencil(structure)
        self.discrete = False

    @property
    def system(self) -> StateSpace:  # type: ignore[override]
        return self.structure.first_order

    def evaluate(self, s: complex, inputs: Array, ready: Factorization | None = None) -> Evaluation:
        """Return H(s) `inputs` from a factorization of K + sD + s²M. `ready` is not used."""
        structure = self.structure
        s = s if s.imag else s.real
        factorization = self.pencil.quadratic(s)
        C = structure.Cp + s * structure.Cv
        if s == 0:  # the static problem is a first-order one with A = K, and its signs flipped
            static = StateSpace(structure.K, -structure.B, C, structure.feedthrough, structure.M)
            return evaluate(static, 0, inputs, factorization, multiple=-1)
        # The projection's error is far larger than that of a plain solve.
        forces = structure.B @ inputs
        X = factorization.solve(forces)
        error = factorization.solve(forces - factorization.matrix @ X)
        return Evaluation(C @ X + structure.feedthrough @ inputs, abs(C @ error) + EPS * abs(C) @ abs(X))


class OperatorSolves:
    """Solves for a model that has only operators. They use its own solvers, whose results are taken as exact."""

    def __init__(self, model: LTIModel) -> None:
        self.model = model

    def resolvent(self, s: complex) -> Resolvent:
        """Return (A − sE)⁻¹, which raises `SingularModelError` if a solve fails."""
        model = self.model
        operator = model.A if s == 0 else (model.A - s * model.E).assemble()
        solver = users_linear_solver(model, shifted=s != 0)

        def apply(V: VectorArray) -> VectorArray:
            try:
                return operator.apply_inverse(V, solver=solver)
            except InversionError as error:
                raise SingularModelError(f'{_pole_at(s)} Or else it needs a solver: {error}') from error

        return apply

    def evaluate(self, s: complex, inputs: Array, ready: Factorization | None = None) -> Evaluation:
        """Return H(s) `inputs`. `ready` is not used."""
        resolvent = self.resolvent(s if s.imag else s.real)
        X = resolvent(input_vectors(self.model).lincomb(-inputs))
        value = inner(output_vectors(self.model), X) + thin_matrix(self.model.D) @ inputs
        return Evaluation(value, np.zeros(value.shape))


Solves = MatrixSolves | OperatorSolves


def solves_for(model: LTIModel) -> Solves:
    """Return solves with a model's matrices, unless it has none or the user has given it a solver."""
    if has_matrices(model) and users_linear_solver(model) is None:
        return MatrixSolves(matrices_of(model).compact())
    return OperatorSolves(model)


def _pole_at(s: complex) -> SingularModelError:
    return SingularModelError(f'A - s0·E is singular at s0 = {s:g}: the model has a pole there. Choose another s0.')
