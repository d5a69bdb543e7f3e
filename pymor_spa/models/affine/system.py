"""Models that depend affinely on their parameters: each matrix is a sum Σ θₖ(μ) Mₖ with fixed terms Mₖ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sps
from pymor.algorithms.simplify import expand
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Matrix
from pymor_spa.linalg.precision import is_symmetric
from pymor_spa.models.state_space import StateSpace, is_matrix, real_matrix, square_matrix, thin_matrix
from pymor_spa.pencils.galerkin_space import GalerkinSpace


@dataclass(frozen=True)
class AffineMatrix:
    """The sum Σ θₖ(μ) Mₖ, with the `coefficients` θₖ and the `terms` Mₖ."""

    #: Numbers, or pyMOR's parameter functionals.
    coefficients: tuple[Any, ...]
    terms: tuple[Matrix, ...]

    def at(self, mu: Mu) -> Matrix:
        with np.errstate(all='ignore'):
            weights = np.array([c.evaluate(mu) if hasattr(c, 'evaluate') else c for c in self.coefficients])
        if not np.isfinite(weights).all() or weights.imag.any():
            raise InputError(f'A coefficient of the model is not a finite real number at {mu}. Narrow the range.')
        weights = weights.real
        others = (weight * term for weight, term in zip(weights[1:], self.terms[1:], strict=True))
        return sum(others, start=weights[0] * self.terms[0])

    def map(self, function: Callable[[Matrix], Matrix]) -> 'AffineMatrix':
        """Apply a function to each term, and keep the coefficients."""
        return AffineMatrix(self.coefficients, tuple(map(function, self.terms)))

    def to_operator(self) -> Operator:
        operator = LincombOperator([NumpyMatrixOperator(term) for term in self.terms], self.coefficients)
        return operator if operator.parametric else operator.assemble()


@dataclass(frozen=True)
class AffineSystem:
    """The system E(μ) ẋ = A(μ) x + B(μ) u, y = C(μ) x + D(μ) u, with affine matrices."""

    A: AffineMatrix
    B: AffineMatrix
    C: AffineMatrix
    D: AffineMatrix
    E: AffineMatrix
    sampling_time: float

    @classmethod
    def of(cls, model: LTIModel) -> 'AffineSystem':
        A, B, C, D, E = (affine_matrix(name, getattr(model, name)) for name in 'ABCDE')
        return cls(A, B, C, D, E, model.sampling_time)

    def at(self, mu: Mu) -> StateSpace:
        A, B, C, D, E = (getattr(self, name).at(mu) for name in 'ABCDE')
        return StateSpace(A, B, C, D, E, self.sampling_time)

    def empty_space(self) -> GalerkinSpace:
        """Return a space without a basis yet, which projects the terms of A and E as it grows."""
        terms = [*self.A.terms, *self.E.terms]
        return GalerkinSpace(terms, [is_symmetric(term) for term in terms])

    def projected_pencil(self, space: GalerkinSpace) -> tuple[AffineMatrix, AffineMatrix]:
        """Return A and E projected onto a space that has grown from `empty_space`."""
        count = len(self.A.terms)
        A = AffineMatrix(self.A.coefficients, tuple(space.projected[:count]))
        E = AffineMatrix(self.E.coefficients, tuple(space.projected[count:]))
        return A, E

    def projected(self, V: Matrix) -> 'AffineSystem':
        """Return the Galerkin projection onto the columns of V."""
        A = self.A.map(lambda term: V.T @ (term @ V))
        E = self.E.map(lambda term: V.T @ (term @ V))
        B = self.B.map(lambda term: V.T @ term)
        C = self.C.map(lambda term: term @ V)
        return AffineSystem(A, B, C, self.D, E, self.sampling_time)


def affine_matrix(name: str, operator: Operator) -> AffineMatrix:
    """Split an operator into its affine terms, with the constant ones summed up."""
    operator = expand(operator)
    if isinstance(operator, LincombOperator):
        summands = list(zip(operator.coefficients, operator.operators, strict=True))
    else:
        summands = [(1, operator)]

    varying = []
    constant = []
    for coefficient, term in summands:
        matrix = _term_matrix(name, term)
        if getattr(coefficient, 'parametric', False):
            varying.append((coefficient, matrix))
        else:
            constant.append((coefficient, matrix))
    if constant:
        constant_sum = AffineMatrix(*zip(*constant, strict=True)).at(Mu())
        varying.insert(0, (1.0, constant_sum))
    return AffineMatrix(*zip(*varying, strict=True))


def _term_matrix(name: str, term: Operator) -> Matrix:
    """Return a checked copy of one term. Those of A and E are sparse, and the others dense."""
    if term.parametric:
        raise InputError(f'{name} does not depend affinely on {", ".join(term.parameters)}: it is no LincombOperator.')
    if name not in ('A', 'E'):
        return real_matrix(name, thin_matrix(term))
    if not is_matrix(term):
        raise InputError(f'{name} is not made of NumPy or SciPy matrices.')
    return sps.csr_matrix(real_matrix(name, square_matrix(term)))
