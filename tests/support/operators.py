"""Operators and solvers that hide their matrices."""

import numpy as np
import scipy.linalg as spla
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixBasedOperator
from pymor.solvers.interface import Solver


class Assembled(NumpyMatrixBasedOperator):
    """An operator that hides how it depends on its parameters."""

    def __init__(self, operator):
        self.operator, self.source, self.range = operator, operator.source, operator.range

    def _assemble(self, mu=None):
        return self.operator.assemble(mu).matrix


class Opaque(Operator):
    """Hides its matrix, as an operator from a finite element code does."""

    linear = True

    def __init__(self, hidden, solver=None):
        self.hidden, self.solver = hidden, solver
        self.source, self.range = hidden.source, hidden.range

    def apply(self, U, mu=None):
        return self.hidden.apply(U)

    def apply_adjoint(self, V, mu=None):
        return self.hidden.apply_adjoint(V)


class ProbingSolver(Solver):
    """Solves with any small operator by applying it to the identity."""

    def __init__(self, calls):
        self.calls = calls

    def _matrix(self, operator):
        self.calls.append(operator)
        return operator.apply(operator.source.from_numpy(np.eye(operator.source.dim))).to_numpy()

    def _solve(self, operator, V, mu, initial_guess):
        return operator.source.from_numpy(spla.solve(self._matrix(operator), V.to_numpy())), {}

    def _solve_adjoint(self, operator, U, mu, initial_guess):
        return operator.range.from_numpy(spla.solve(self._matrix(operator).conj().T, U.to_numpy())), {}
