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
from pymor_spa.linalg.refinement import solve_accurately_with
from pymor_spa.models.convert.mistakes import conversion_advice, misplaced_model_advice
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
_MAX_SCHUR_ORDER = 300
#: A Schur decomposition costs about this many LU decompositions.
_SCHUR_COST = 20
#: To limit the memory, a sparse model's solutions in one batch of points have so many entries for each core.
_SPARSE_BATCH_ENTRIES = 100_000
#: To limit the memory, a dense model's solutions in one batch of points have so many entries in all.
_DENSE_BATCH_ENTRIES = 500_000
#: If a step of iterative refinement changes a value by more than this fraction, the point is factorized instead.
_MAX_CORRECTION = 1e-7
#: A Schur form is off by ε times the fastest pole, so below this fraction of that pole even refinement misses modes.
_MIN_SCHUR_FRACTION = 1e-12
#: A plain solve is off by as much. Below this fraction of the fastest pole, a point is called slow: such a solve leaves
#: fewer than nine digits there, of a gain that may be huge.
_SLOW_FRACTION = 1e-7
#: A value at a slow point is refined in extended precision, unless its correction is already below this fraction.
_MAX_SLOW_CORRECTION = 1e-11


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
        self._function = function
        self._derivative = derivative
        self.feedthrough = feedthrough
        self.sampling_time = sampling_time
        self.has_derivative = derivative is not None

    def __call__(self, points: Array, *, derivative: bool = False, threads: bool = True) -> Array:
        """Return a matrix for each point: the value, or else the derivative."""
        function = self._derivative if derivative and self._derivative else self._function
        values = [np.array(function(complex(s)), complex) for s in points]
        return np.array([value.reshape(-1, 1) if value.ndim < 2 else value for value in values])


class MatrixEvaluator:
    """The transfer function of matrices: one decomposition if they are small, else a factorization at each point."""

    has_derivative = True

    def __init__(self, system: StateSpace | SecondOrder) -> None:
        #: A large second-order model, which is solved by its positions.
        self._structure: SecondOrder | None = None
        if isinstance(system, SecondOrder):
            if system.order > SMALL_ORDER:
                self._structure = system
            system = system.first_order
        self.sampling_time = system.sampling_time
        system = system.compact() if system.order > _MAX_SCHUR_ORDER else system.densified()
        needs_scaling = self._structure is None and system.order > 0
        self._system = equilibrate_pencil(Projection.identity(system)).system if needs_scaling else system
        self._points_requested = 0

        entries_per_point = max(1, system.order * system.B.shape[1])
        if system.sparse:
            self.batch_size = core_count() * max(1, _SPARSE_BATCH_ENTRIES // entries_per_point)
        else:
            self.batch_size = max(1, _DENSE_BATCH_ENTRIES // entries_per_point)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the decompositions, which a pool's workers make for themselves."""
        return {name: value for name, value in vars(self).items() if name not in ('_pencil', '_resolvent')}

    @cached_property
    def feedthrough(self) -> Array | None:
        """H(∞), if D is sure to be that."""
        has_regular_mass = self._system.E is None or self._pencil.E_solver is not None
        return self._system.D if has_regular_mass else None

    def __call__(self, points: Array, *, derivative: bool = False, threads: bool = True) -> Array:
        """Return a matrix for each point: the value, or else the derivative."""
        system = self._system
        if system.order == 0:
            value = 0 * system.D if derivative else system.D
            return np.array([value] * len(points), complex)
        self._points_requested += len(points)

        # The two fast ways take all points at once. Those that they leave without a value are factorized one by one.
        values = np.full((len(points), *system.D.shape), np.nan, complex)
        if not system.sparse and self._points_requested > _SCHUR_COST:
            values = self._by_schur_form(points, derivative)
        elif self._suits_block_diagonal(points, derivative):
            groups = min(len(points), core_count()) if threads else 1
            with suppress(SingularModelError):
                values = np.vstack(in_threads(self._by_block_diagonal, np.array_split(points, groups)))

        missing = np.flatnonzero(~np.isfinite(values).all(axis=(1, 2)))
        may_take_all_cores = threads and len(missing) <= 1
        solve = partial(self._by_factorization, self._pencil, derivative, None if may_take_all_cores else 1)
        if len(missing):
            remaining = list(points[missing])
            values[missing] = in_threads(solve, remaining) if threads else [solve(s) for s in remaining]
        return values

    @cached_property
    def _pencil(self) -> Pencil:
        if self._structure is not None:
            return QuadraticPencil(self._structure)
        return fastest_pencil(self._system.A, self._system.E, self._system.precision, self._system.B.shape[1])

    @cached_property
    def _resolvent(self) -> SchurResolvent:
        return SchurResolvent(self._system.A, self._system.mass)

    def _by_factorization(self, pencil: Pencil, derivative: bool, threads: int | None, s: complex) -> Array:
        """Return the value or the derivative at one point."""
        system = self._system
        try:
            factorization = pencil.factorize(-1, complex(s), threads=threads)
        except SingularModelError:
            factorization = None
        # Off the real axis, a point that misses a pole by rounding has a huge value, which is as good as true.
        if factorization is None or (s.imag == 0 and factorization.is_nearly_singular()):
            raise SingularModelError('The model has a pole there. Leave that point out, or split the pole off.')
        if derivative:
            X = solve_accurately_with(factorization, 1, pencil.A, pencil.E, s, system.B)[0]
            return -system.C @ factorization.solve_refined(pencil.E @ X)
        needs_refinement = not system.sparse or s.imag == 0 or self._is_slow(np.array(s))
        inputs = np.eye(system.B.shape[1])
        return evaluate(system, s, inputs, factorization, refine=bool(needs_refinement)).value

    @cached_property
    def _fastest_pole(self) -> float:
        return largest_pole_estimate(self._system.A, self._system.mass)

    def _is_slow(self, points: Array) -> Array:
        """Tell which points lie so near the steady state that a plain solve loses many digits."""
        return abs(points - self._system.steady_point) < _SLOW_FRACTION * self._fastest_pole

    def _suits_block_diagonal(self, points: Array, derivative: bool) -> bool:
        """Tell whether `_by_block_diagonal` is fast, and whether its plain solve will do."""
        if not self._pencil.is_cheap or derivative:
            return False
        return bool(points.imag.all() and not self._is_slow(points).any())

    def _by_block_diagonal(self, points: Array) -> Array:
        """Return the values from one sparse factorization that has a block for each point."""
        system = self._system
        X = self._pencil.factorize_block_diagonal(-1, points).solve(np.tile(system.B, (len(points), 1)))
        return system.C @ X.reshape(len(points), *system.B.shape) + system.D

    def _by_schur_form(self, points: Array, derivative: bool) -> Array:
        """Return the values or the derivatives from the Schur form, and NaN where that is not accurate enough."""
        system = self._system
        p, m = system.D.shape
        shifts = np.repeat(points, m)

        def outputs(X: Array) -> Array:
            return (system.C @ X).reshape(p, len(points), m).swapaxes(0, 1)

        def mass(X: Array) -> Array:
            return X if system.E is None else system.E @ X

        is_inaccurate = (points.imag == 0) | (abs(points) < _MIN_SCHUR_FRACTION * self._fastest_pole)
        max_correction = np.where(self._is_slow(points), _MAX_SLOW_CORRECTION, _MAX_CORRECTION)
        X = np.tile(system.B, len(points))
        with np.errstate(all='ignore'):
            # The first pass gives X = (sE − A)⁻¹B, and the second its derivative −(sE − A)⁻¹E X.
            for derivative_order in range(2 if derivative else 1):
                rhs = X if derivative_order == 0 else -mass(X)
                X = self._resolvent.solve(shifts, rhs)
                correction = self._resolvent.solve(shifts, rhs - mass(X) * shifts + system.A @ X)
                X += correction
                values = outputs(X)
                change = abs(outputs(correction)).max(axis=(1, 2))
                is_inaccurate |= change > max_correction * abs(values).max(axis=(1, 2))
        values[is_inaccurate] = np.nan
        return values if derivative else values + system.D


Evaluator = FunctionEvaluator | MatrixEvaluator


def largest_error(system: StateSpace, response: Response) -> float:
    """Return the largest gain of the difference between a system and samples."""
    evaluator = MatrixEvaluator(system)
    s = 1j * response.omega
    batches = np.array_split(s, 1 + len(s) // (evaluator.batch_size + 1))
    values = np.vstack([evaluator(batch) for batch in batches])
    return float(gains(values - response.values).max())


def can_evaluate(model: Any) -> bool:
    """Tell whether an object is a model or a function, as opposed to data."""
    return isinstance(model, Model | TransferFunction) or callable(model) or is_scipy(model, 'lti', 'dlti')


def evaluator_for(model: Any, mu: Any = None) -> Evaluator:
    """Return the evaluator that suits a model, at the parameter values `mu`."""
    is_data = is_control(model, 'FrequencyResponseData')
    if is_data or not (can_evaluate(model) or is_state_space(model)):
        raise TypeError(
            'Expected a pyMOR model or TransferFunction, a python-control StateSpace or TransferFunction, '
            f'or a function s -> H(s), not {type(model).__name__}. {misplaced_model_advice(model)}'
        )
    if is_control(model, 'TransferFunction'):
        return _polynomial_evaluator(model)
    if is_state_space(model):
        model = as_lti(model, mu)
        mu = None
        if has_matrices(model) and users_linear_solver(model) is None:
            return MatrixEvaluator(system_of(model))
    if not isinstance(model, Model | TransferFunction):
        if mu is not None:
            raise InputError('mu has no effect on a plain function. Bind the parameters in the function itself.')
        return FunctionEvaluator(model)
    return _pymor_evaluator(model, mu)


def _pymor_evaluator(model: Any, mu: Any) -> FunctionEvaluator:
    """Return an evaluator that calls pyMOR's own transfer function."""
    function = getattr(model, 'transfer_function', model)
    if not isinstance(function, TransferFunction):
        remedy = conversion_advice(model) or 'Pass a linear input-output model.'
        raise TypeError(f'The {type(model).__name__} has no transfer function. {remedy}')
    mu = parse_mu(model, mu)
    value = partial(_call_transfer_function, model, 'eval_tf', mu)
    derivative = None if function.dtf is None else partial(_call_transfer_function, model, 'eval_dtf', mu)
    feedthrough = thin_matrix(model.D.assemble(mu)) if _has_regular_mass(model, mu) else None
    return FunctionEvaluator(value, derivative, feedthrough, function.sampling_time)


def _call_transfer_function(model: Any, method: str, mu: Any, s: complex) -> Array:
    function = getattr(model, 'transfer_function', model)
    return getattr(function, method)(s, mu=mu)


def _has_regular_mass(model: Any, mu: Any) -> bool:
    """Tell whether H(∞) is the model's D. With a singular E, the algebraic part adds to it."""
    if not isinstance(model, Model) or not hasattr(model, 'E'):
        return False
    E = model.E.assemble(mu)
    if isinstance(E, IdentityOperator):
        return True
    return hasattr(E, 'matrix') and Pencil(E.matrix).A_factorization is not None


def _polynomial_evaluator(system: Any) -> FunctionEvaluator:
    """Return the evaluator of a python-control `TransferFunction`. A realization, if any, gives the derivative."""
    value = partial(system, squeeze=False)
    try:
        realization = MatrixEvaluator(matrices_of(from_control(system)))
    except ImproperModelError:
        return FunctionEvaluator(value, sampling_time=system.dt or 0)
    derivative = partial(_derivative_at, realization)
    return FunctionEvaluator(value, derivative, realization.feedthrough, realization.sampling_time)


def _derivative_at(evaluator: MatrixEvaluator, s: complex) -> Array:
    return evaluator(np.array([s]), derivative=True)[0]
