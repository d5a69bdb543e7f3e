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
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.linalg.refinement import solve_with
from pymor_spa.systems.cayley import continuous_pencil, pencil_weights
from pymor_spa.systems.inputs import users_linear_solver
from pymor_spa.systems.operators import inner, input_vectors, output_vectors
from pymor_spa.systems.second_order import QuadraticPencil, SecondOrder
from pymor_spa.systems.state_space import StateSpace, has_matrices, matrices_of, thin_matrix

#: Applies (A − sE)⁻¹.
Resolvent = Callable[[VectorArray], VectorArray]


@dataclass(frozen=True)
class Evaluation:
    """The transfer function at a point, and how far each entry may be off."""

    value: Array
    uncertainty: Array


class MatrixSolves:
    def __init__(self, system: StateSpace, pencil: Pencil | None = None) -> None:
        self.system, self.pencil, self.discrete = system, pencil or continuous_pencil(system), system.discrete

    def resolvent(self, s: float) -> Resolvent:
        a, e = pencil_weights(s, self.discrete)
        factorization = self.pencil.A_factorization if e == 0 else self.pencil.regular(a, e)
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
        return self._evaluate(self.system.steady_point, np.eye(self.system.B.shape[1]), None)

    def _evaluate(self, s: complex, inputs: Array, ready: Factorization | None) -> Evaluation:
        system, (a, e) = self.system, pencil_weights(s, self.system.discrete)
        # Factorizations that others made have the weight 1 for the pencil's first matrix.
        factor = -1 / a if ready else -1
        factorization = ready or (self.pencil.A_factorization if e == 0 else None) or self.pencil.factorize(a, e)
        with np.errstate(all='ignore'):
            X, error = solve_with(factorization, factor, system.A, system.mass, s, system.B @ inputs)
            uncertainty = abs(system.C @ error) + EPS * abs(system.C) @ abs(X)
            return Evaluation(system.C @ X + system.D @ inputs, uncertainty)


class StructureSolves(MatrixSolves):
    """Evaluates a second-order model by its positions alone."""

    pencil: QuadraticPencil

    def __init__(self, structure: SecondOrder, pencil: QuadraticPencil | None = None) -> None:
        self.structure, self.pencil, self.discrete = structure, pencil or QuadraticPencil(structure), False

    @property
    def system(self) -> StateSpace:  # type: ignore[override]
        return self.structure.first_order

    def evaluate(self, s: complex, inputs: Array, ready: Factorization | None = None) -> Evaluation:
        structure, s = self.structure, s if s.imag else s.real
        factorization, forces, C = self.pencil.quadratic(s), structure.B @ inputs, structure.Cp + s * structure.Cv
        if s == 0:
            X, error = solve_with(factorization, -1, structure.K, structure.M, 0, -forces)
        else:  # the projection's error is far larger than that of a plain solve
            X = factorization.solve(forces)
            error = factorization.solve(forces - factorization.matrix @ X)
        return Evaluation(C @ X + structure.feedthrough @ inputs, abs(C @ error) + EPS * abs(C) @ abs(X))


class OperatorSolves:
    """Uses the model's own solvers, and takes their results as exact."""

    def __init__(self, model: LTIModel) -> None:
        self.model = model

    def resolvent(self, s: float) -> Resolvent:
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
        X = self.resolvent(s.real)(input_vectors(self.model).lincomb(-inputs))
        value = inner(output_vectors(self.model), X) + thin_matrix(self.model.D) @ inputs
        return Evaluation(value, np.zeros(value.shape))


Solves = MatrixSolves | OperatorSolves


def solves_for(model: LTIModel) -> Solves:
    if has_matrices(model) and users_linear_solver(model) is None:
        return MatrixSolves(matrices_of(model).compact())
    return OperatorSolves(model)


def _pole_at(s: float) -> SingularModelError:
    return SingularModelError(f'A - s0·E is singular at s0 = {s:g}: the model has a pole there. Choose another s0.')
