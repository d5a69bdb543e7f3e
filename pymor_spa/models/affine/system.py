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
    #: Numbers, or pyMOR's parameter functionals.
    coefficients: tuple[Any, ...]
    terms: tuple[Matrix, ...]

    def at(self, mu: Mu) -> Matrix:
        with np.errstate(all='ignore'):
            weights = np.array([c.evaluate(mu) if hasattr(c, 'evaluate') else c for c in self.coefficients])
        if not np.isfinite(weights).all() or weights.imag.any():
            raise InputError(f'A coefficient of the model is not a finite real number at {mu}. Narrow the range.')
        return sum(
            (w * M for w, M in zip(weights.real[1:], self.terms[1:], strict=True)), weights.real[0] * self.terms[0]
        )

    def map(self, function: Callable[[Matrix], Matrix]) -> 'AffineMatrix':
        return AffineMatrix(self.coefficients, tuple(map(function, self.terms)))

    def to_operator(self) -> Operator:
        operator = LincombOperator([NumpyMatrixOperator(term) for term in self.terms], self.coefficients)
        return operator if operator.parametric else operator.assemble()


@dataclass(frozen=True)
class AffineSystem:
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
        """Return A and E on such a space."""
        count = len(self.A.terms)
        A = AffineMatrix(self.A.coefficients, tuple(space.projected[:count]))
        E = AffineMatrix(self.E.coefficients, tuple(space.projected[count:]))
        return A, E

    def projected(self, V: Matrix) -> 'AffineSystem':
        A, E = (each.map(lambda term: V.T @ (term @ V)) for each in (self.A, self.E))
        B, C = self.B.map(lambda term: V.T @ term), self.C.map(lambda term: term @ V)
        return AffineSystem(A, B, C, self.D, E, self.sampling_time)


def affine_matrix(name: str, operator: Operator) -> AffineMatrix:
    """Return the terms, with the constant ones summed up. Those of A and E are sparse, and the others dense."""
    operator, is_square = expand(operator), name in ('A', 'E')
    is_sum = isinstance(operator, LincombOperator)
    varying, constant = [], []
    for coefficient, term in zip(operator.coefficients, operator.operators, strict=True) if is_sum else [(1, operator)]:
        if term.parametric:
            raise InputError(
                f'{name} does not depend affinely on {", ".join(term.parameters)}: it is no LincombOperator.'
            )
        if is_square and not is_matrix(term):
            raise InputError(f'{name} is not made of NumPy or SciPy matrices.')
        matrix = real_matrix(name, square_matrix(term) if is_square else thin_matrix(term))
        matrix = sps.csr_matrix(matrix) if is_square else matrix
        if getattr(coefficient, 'parametric', False):
            varying.append((coefficient, matrix))
        else:
            constant.append((coefficient, matrix))
    if constant:
        varying.insert(0, (1.0, AffineMatrix(*zip(*constant, strict=True)).at(Mu())))
    return AffineMatrix(*zip(*varying, strict=True))
