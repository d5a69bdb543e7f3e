"""The reciprocal transform, which turns H(s) into H(1/s)."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as spla
from pymor.core.exceptions import InversionError
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import ConcatenationOperator, InverseOperator, LincombOperator, VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import InputError, SingularModelError
from pymor_spa.models.convert.to_lti import as_lti, users_linear_solver
from pymor_spa.models.operators import inner, input_vectors, output_vectors
from pymor_spa.models.state_space import StateSpace, has_matrices, matrices_of, thin_matrix
from pymor_spa.pencils.pencil import Pencil

#: Up to this order, the dense E A⁻¹E of a sparse model is still small.
_MAX_EXPLICIT_ORDER = 500
#: The explicit and the lazy transform both raise an error with this text.
_SINGULAR_A_MESSAGE = 'A is singular, so the model has a pole at 0 and no reciprocal. Split off the integrators first.'


def reciprocal(model: Any, *, mu: Any = None) -> LTIModel:
    """Return the reciprocal system (E A⁻¹E, E A⁻¹B, −C A⁻¹E, D − C A⁻¹B, E), whose transfer function is H(1/s).

    It is explicit if A is dense or has at most 500 rows. Otherwise E A⁻¹E is a lazy operator,
    and evaluating the transfer function costs one sparse solve, as for the original.

    Parameters
    ----------
    model
        A continuous-time model with regular A and E.
    mu
        Parameter values, if the model is parametric.

    Raises
    ------
    SingularModelError
        If A or E is singular.

    Examples
    --------
    >>> import control
    >>> from pymor_spa import reciprocal
    >>> reciprocal(control.tf([1], [1, 2])).transfer_function.eval_tf(0.5)
    array([[0.25]])
    """
    model = as_lti(model, mu)
    if model.sampling_time > 0:
        raise InputError('The reciprocal transform is defined for continuous-time models, not discrete-time ones.')
    solver = model.shifted_system_solver
    if isinstance(solver, _ReciprocalSolver) and solver.was_made_for(model):
        return solver.original
    if has_matrices(model):
        system = matrices_of(model)
        pencil = Pencil(system.A, system.E)
        if pencil.A_factorization is None:
            raise SingularModelError(_SINGULAR_A_MESSAGE)
        if system.E is not None and pencil.E_solver is None:
            raise SingularModelError('E is singular, so the reciprocal pencil is too. Remove the algebraic part first.')
        if not system.sparse or system.order <= _MAX_EXPLICIT_ORDER:
            return reciprocal_matrices(system.densified()).to_model(name=f'{model.name}_reciprocal')
    return _lazy_reciprocal(model)


def reciprocal_matrices(system: StateSpace) -> StateSpace:
    """Return the reciprocal of a dense system."""
    if system.order == 0:
        return system
    E = system.mass
    solutions = Pencil(system.A).factorize(1, 0).solve_refined(np.hstack([E, system.B]))
    X, Y = np.hsplit(solutions, [system.order])
    return replace(system, A=E @ X, B=E @ Y, C=-system.C @ X, D=system.D - system.C @ Y)


def with_value_at(system: StateSpace, s0: float, value: Any) -> StateSpace:
    """Adjust D so that H(s0) is `value`. This takes out the rounding errors of the reciprocal transform."""
    state = spla.lu_solve(spla.lu_factor(s0 * system.mass - system.A), system.B) if system.order else system.B
    return replace(system, D=value - system.C @ state)


def _lazy_reciprocal(model: LTIModel) -> LTIModel:
    """Return the reciprocal with E A⁻¹E as a product of operators, and a solver that knows its factors."""
    E = model.E
    solver = users_linear_solver(model, shifted=False)
    A = model.A if solver is None else model.A.with_(solver=solver)
    try:
        Y = A.apply_inverse(input_vectors(model))
        Z = A.apply_inverse_adjoint(output_vectors(model))
    except InversionError as error:
        raise SingularModelError(f'{_SINGULAR_A_MESSAGE} ({error})') from error
    operators = {
        'A': ConcatenationOperator([E, InverseOperator(A), E]),
        'B': VectorArrayOperator(E.apply(Y)),
        'C': VectorArrayOperator(-E.apply_adjoint(Z), adjoint=True),
        'D': NumpyMatrixOperator(thin_matrix(model.D) - inner(output_vectors(model), Y)),
        'E': E,
    }
    return LTIModel(
        **operators, shifted_system_solver=_ReciprocalSolver(model, operators), name=f'{model.name}_reciprocal'
    )


class _ReciprocalSolver(Solver):
    """Solves with e·E + a·E A⁻¹E = E A⁻¹(e·A + a·E), using the original's sparse operators."""

    def __init__(self, original: LTIModel, operators: dict[str, Operator]) -> None:
        self.original = original
        self.operators = operators

    def was_made_for(self, model: LTIModel) -> bool:
        """Tell whether a model still has all the operators of the reciprocal, so that `original` is its reciprocal."""
        return all(getattr(model, name) is operator for name, operator in self.operators.items())

    def _weights(self, operator: Operator, mu: Any) -> Any:
        """Return the weights (a, e) of an operator e·E + a·E A⁻¹E."""
        if isinstance(operator, LincombOperator):
            terms = zip(operator.evaluate_coefficients(mu), operator.operators, strict=True)
            return sum(coefficient * self._weights(term, mu) for coefficient, term in terms)
        # Assembling makes copies, and ADI has an identity of its own, so the terms are told apart by their form.
        is_A = any(isinstance(factor, InverseOperator) for factor in getattr(operator, 'operators', ()))
        return np.array([1.0, 0.0] if is_A else [0.0, 1.0])

    def _sparse_factor(self, operator: Operator, mu: Any) -> Operator:
        """Return e·A + a·E."""
        a, e = self._weights(operator, mu)
        return LincombOperator([self.original.A, self.original.E], [e, a]).assemble()

    def _solve(self, operator: Operator, V: VectorArray, mu: Any, initial_guess: Any) -> tuple[VectorArray, dict]:
        model = self.original
        rhs = model.A.apply(model.E.apply_inverse(V))
        return self._sparse_factor(operator, mu).apply_inverse(rhs, solver=users_linear_solver(model)), {}

    def _solve_adjoint(
        self, operator: Operator, U: VectorArray, mu: Any, initial_guess: Any
    ) -> tuple[VectorArray, dict]:
        model = self.original
        solution = self._sparse_factor(operator, mu).apply_inverse_adjoint(U, solver=users_linear_solver(model))
        return model.E.apply_inverse_adjoint(model.A.apply_adjoint(solution)), {}
