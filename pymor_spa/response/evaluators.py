"""Transfer functions of every kind of model, behind one interface."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from pymor.models.interface import Model
from pymor.models.transfer_function import TransferFunction
from pymor.operators.constructions import IdentityOperator

from pymor_spa.errors import ImproperModelError, InputError, SingularModelError
from pymor_spa.limits import SMALL_ORDER
from pymor_spa.linalg.basics import Array, gains, largest_pole_estimate
from pymor_spa.linalg.machine import core_count, in_threads
from pymor_spa.linalg.refinement import solve_with
from pymor_spa.models.convert.mistakes import conversion_advice, instead_of_model
from pymor_spa.models.convert.to_lti import (
    as_lti,
    from_control,
    is_control,
    is_scipy,
    is_state_space,
    parse_mu,
    users_linear_solver,
)
from pymor_spa.models.projection import Projection
from pymor_spa.models.quadratic_pencil import QuadraticPencil
from pymor_spa.models.samples import Response
from pymor_spa.models.second_order import SecondOrder, system_of
from pymor_spa.models.state_space import StateSpace, has_matrices, matrices_of, thin_matrix
from pymor_spa.models.transforms.equilibration import equilibrate_pencil
from pymor_spa.pencils.multigrid_pencil import fastest_pencil
from pymor_spa.pencils.pencil import Pencil
from pymor_spa.pencils.resolvent import SchurResolvent
from pymor_spa.response.solves import evaluate

#: Beyond this order, sparse factorizations at each point beat one dense decomposition.
_DECOMPOSED_ORDER = 300
#: A Schur decomposition costs about this many LU decompositions.
_SCHUR_COST = 20
#: Entries of the solutions in one batch of points, for each core if sparse. They limit the memory.
_SPARSE_BATCH, _DENSE_BATCH = 100_000, 500_000
#: If a step of iterative refinement changes a value by more than this fraction, the point is factorized instead.
_LARGEST_CORRECTION = 1e-7
#: One Schur form is off by ε times the fastest rate, so below this fraction of it even the refinement misses modes.
_SCHUR_REACH = 1e-12
#: So is a plain solve. Below this fraction that leaves fewer than nine digits, of a gain that may be huge, ...
_SLOW = 1e-7
#: ... so there a value is refined in extended precision, unless its correction is already below this fraction.
_SLOW_CORRECTION = 1e-11


class FunctionEvaluator:
    """A transfer function that gives one value at a time."""

    batch_size = 1

    def __init__(
        self,
        function: Callable[[complex], Any],
        derivative: Callable[[complex], Any] | None = None,
        feedthrough: Array | None = None,
        sampling_time: float = 0.0,
    ) -> None:
        self._function, self._derivative = function, derivative
        self.feedthrough, self.sampling_time = feedthrough, sampling_time
        self.has_derivative = derivative is not None

    def __call__(self, points: Array, *, derivative: bool = False, threads: bool = True) -> Array:
        function = self._derivative if derivative and self._derivative else self._function
        values = [np.array(function(complex(s)), complex) for s in points]
        return np.array([value.reshape(-1, 1) if value.ndim < 2 else value for value in values])


class MatrixEvaluator:
    """The transfer function of matrices: one decomposition if they are small, else a factorization a point."""

    has_derivative = True

    def __init__(self, system: StateSpace | SecondOrder) -> None:
        # A large structure is solved by its positions.
        self._structure = system if isinstance(system, SecondOrder) and system.order > SMALL_ORDER else None
        system = system.first_order if isinstance(system, SecondOrder) else system
        self.sampling_time = system.sampling_time
        system = system.compact() if system.order > _DECOMPOSED_ORDER else system.densified()
        self._system = (
            system if self._structure or not system.order else equilibrate_pencil(Projection.identity(system)).system
        )
        self._requests = 0
        entries = max(1, system.order * system.B.shape[1])
        cores, budget = (core_count(), _SPARSE_BATCH) if system.sparse else (1, _DENSE_BATCH)
        self.batch_size = cores * max(1, budget // entries)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the decompositions, which a pool's workers make for themselves."""
        return {name: value for name, value in vars(self).items() if name not in ('_pencil', '_resolvent')}

    @cached_property
    def feedthrough(self) -> Array | None:
        """H(∞), if D is sure to be that."""
        return self._system.D if self._system.E is None or self._pencil.E_solver else None

    def __call__(self, points: Array, *, derivative: bool = False, threads: bool = True) -> Array:
        system = self._system
        if system.order == 0:
            return np.array([system.D * (not derivative)] * len(points), complex)
        self._requests += len(points)
        values = np.full((len(points), *system.D.shape), np.nan, complex)
        if not system.sparse and self._requests > _SCHUR_COST:
            values = self._decomposed(points, derivative)
        elif self._pencil.is_cheap and not derivative and points.imag.all() and not self._is_slow(points).any():
            with suppress(SingularModelError):
                values = np.vstack(
                    in_threads(self._together, np.array_split(points, min(len(points), core_count()) if threads else 1))
                )
        missing = np.flatnonzero(~np.isfinite(values).all(axis=(1, 2)))
        solve = partial(self._factorized, self._pencil, derivative, 1 if len(missing) > 1 or not threads else None)
        if len(missing):
            values[missing] = in_threads(solve, list(points[missing])) if threads else list(map(solve, points[missing]))
        return values

    @cached_property
    def _pencil(self) -> Pencil:
        if self._structure:
            return QuadraticPencil(self._structure)
        return fastest_pencil(self._system.A, self._system.E, self._system.precision, self._system.B.shape[1])

    @cached_property
    def _resolvent(self) -> SchurResolvent:
        return SchurResolvent(self._system.A, self._system.mass)

    def _factorized(self, pencil: Pencil, derivative: bool, threads: int | None, s: complex) -> Array:
        system = self._system
        try:
            factorization = pencil.factorize(-1, complex(s), threads=threads)
        except SingularModelError:
            factorization = None
        # Elsewhere, a point that misses a pole by rounding has a huge value, which is as good as true.
        if factorization is None or (s.imag == 0 and factorization.is_nearly_singular()):
            raise SingularModelError('The model has a pole there. Leave that point out, or split the pole off.')
        if derivative:
            X = solve_with(factorization, 1, pencil.A, pencil.E, s, system.B)[0]
            return -system.C @ factorization.solve_refined(pencil.E @ X)
        needs_refinement = not system.sparse or s.imag == 0 or self._is_slow(np.array(s))
        inputs = np.eye(system.B.shape[1])
        return evaluate(system, s, inputs, factorization, refine=bool(needs_refinement)).value

    @cached_property
    def _fastest(self) -> float:
        return largest_pole_estimate(self._system.A, self._system.mass)

    def _is_slow(self, points: Array) -> Array:
        return abs(points - self._system.steady_point) < _SLOW * self._fastest

    def _together(self, points: Array) -> Array:
        system = self._system
        X = self._pencil.factorize_together(-1, points).solve(np.tile(system.B, (len(points), 1)))
        return system.C @ X.reshape(len(points), *system.B.shape) + system.D

    def _decomposed(self, points: Array, derivative: bool) -> Array:
        """Return NaN where the decomposition is not accurate enough."""
        system, (p, m) = self._system, self._system.D.shape
        shifts = np.repeat(points, m)

        def outputs(X: Array) -> Array:
            return (system.C @ X).reshape(p, len(points), m).swapaxes(0, 1)

        def mass(X: Array) -> Array:
            return X if system.E is None else system.E @ X

        X = np.tile(system.B, len(points))
        doubtful = (points.imag == 0) | (abs(points) < _SCHUR_REACH * self._fastest)
        largest = np.where(self._is_slow(points), _SLOW_CORRECTION, _LARGEST_CORRECTION)
        with np.errstate(all='ignore'):
            for is_second in range(1 + derivative):
                rhs = -mass(X) if is_second else X
                X = self._resolvent.solve(shifts, rhs)
                correction = self._resolvent.solve(shifts, rhs - mass(X) * shifts + system.A @ X)
                X += correction
                values = outputs(X)
                change = abs(outputs(correction)).max(axis=(1, 2))
                doubtful |= change > largest * abs(values).max(axis=(1, 2))
        values[doubtful] = np.nan
        return values if derivative else values + system.D


Evaluator = FunctionEvaluator | MatrixEvaluator


def largest_error(system: StateSpace, response: Response) -> float:
    """Return the largest gain of the difference between a system and samples."""
    evaluator, s = MatrixEvaluator(system), 1j * response.omega
    values = np.vstack([evaluator(batch) for batch in np.array_split(s, 1 + len(s) // (evaluator.batch_size + 1))])
    return float(gains(values - response.values).max())


def can_evaluate(model: Any) -> bool:
    return isinstance(model, Model | TransferFunction) or callable(model) or is_scipy(model, 'lti', 'dlti')


def evaluator_for(model: Any, mu: Any = None) -> Evaluator:
    if is_control(model, 'FrequencyResponseData') or not (can_evaluate(model) or is_state_space(model)):
        raise TypeError(
            'Expected a pyMOR model or TransferFunction, a python-control StateSpace or TransferFunction, '
            f'or a function s -> H(s), not {type(model).__name__}. {instead_of_model(model)}'
        )
    if is_control(model, 'TransferFunction'):
        return _polynomial_evaluator(model)
    if is_state_space(model):
        model, mu = as_lti(model, mu), None
        if has_matrices(model) and users_linear_solver(model) is None:
            return MatrixEvaluator(system_of(model))
    if not isinstance(model, Model | TransferFunction):
        if mu is not None:
            raise InputError('mu has no effect on a plain function. Bind the parameters in the function itself.')
        return FunctionEvaluator(model)
    function = getattr(model, 'transfer_function', model)
    if not isinstance(function, TransferFunction):
        remedy = conversion_advice(model) or 'Pass a linear input-output model.'
        raise TypeError(f'The {type(model).__name__} has no transfer function. {remedy}')
    mu = parse_mu(model, mu)
    return FunctionEvaluator(
        partial(_evaluate, model, 'eval_tf', mu),
        None if function.dtf is None else partial(_evaluate, model, 'eval_dtf', mu),
        thin_matrix(model.D.assemble(mu)) if _has_regular_mass(model, mu) else None,
        function.sampling_time,
    )


def _evaluate(model: Any, method: str, mu: Any, s: complex) -> Array:
    return getattr(getattr(model, 'transfer_function', model), method)(s, mu=mu)


def _has_regular_mass(model: Any, mu: Any) -> bool:
    """Tell whether H(∞) is the model's D. With a singular E, the algebraic part adds to it."""
    if not isinstance(model, Model) or not hasattr(model, 'E'):
        return False
    E = model.E.assemble(mu)
    return isinstance(E, IdentityOperator) or (hasattr(E, 'matrix') and Pencil(E.matrix).A_factorization is not None)


def _polynomial_evaluator(system: Any) -> FunctionEvaluator:
    try:
        realization = MatrixEvaluator(matrices_of(from_control(system)))
    except ImproperModelError:
        return FunctionEvaluator(partial(system, squeeze=False), sampling_time=system.dt or 0)
    slope = partial(_slope, realization)
    return FunctionEvaluator(partial(system, squeeze=False), slope, realization.feedthrough, realization.sampling_time)


def _slope(evaluator: MatrixEvaluator, s: complex) -> Array:
    return evaluator(np.array([s]), derivative=True)[0]
