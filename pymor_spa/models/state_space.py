"""A system as checked, real, double precision matrices."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.algorithms.to_matrix import to_matrix
from pymor.models.iosys import LTIModel
from pymor.operators import constructions as ops
from pymor.operators.block import BlockOperatorBase
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator

from pymor_spa.errors import InputError
from pymor_spa.limits import DENSE_LIMIT, SMALL_ORDER
from pymor_spa.linalg.basics import Array, Matrix, dense, sparse
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.linalg.schur import is_quasi_triangular, solve_shifted, stability_margin
from pymor_spa.pencils.pencil import Pencil

#: Up to this order, dense solves are always faster than sparse ones.
_MAX_ALWAYS_DENSE_ORDER = 100
#: Beyond it, sparse solves pay off up to this fraction of nonzero entries.
_MAX_SPARSE_DENSITY = 0.1
#: So many complex numbers of state are held at a time: 64 MB.
_MAX_BATCH_ENTRIES = 4e6


@dataclass(frozen=True)
class StateSpace:
    """E ẋ = A x + B u, y = C x + D u. Only A and E may be sparse; E is `None` for the identity."""

    A: Matrix
    B: Array
    C: Array
    D: Array
    E: Matrix | None = None
    sampling_time: float = 0.0
    #: The relative error of the entries of A and E.
    precision: float = DOUBLE

    @property
    def order(self) -> int:
        return self.A.shape[0]

    @property
    def discrete(self) -> bool:
        return self.sampling_time > 0

    @property
    def sparse(self) -> bool:
        return sps.issparse(self.A)

    @property
    def mass(self) -> Matrix:
        """E, with the identity spelled out."""
        if self.E is not None:
            return self.E
        return sps.identity(self.order, format='csc') if self.sparse else np.eye(self.order)

    @property
    def steady_point(self) -> float:
        """Where the transfer function has the DC gain: s = 0, or z = 1."""
        return float(self.discrete)

    @property
    def is_stable(self) -> bool:
        return bool(np.all(stability_margin(self.poles(), self.discrete) > 0))

    def densified(self) -> 'StateSpace':
        return replace(self, A=dense(self.A), E=None if self.E is None else dense(self.E))

    def sparsified(self) -> 'StateSpace':
        return replace(self, A=sparse(self.A), E=None if self.E is None else sparse(self.E))

    def compact(self) -> 'StateSpace':
        """Store A and E as sparse matrices exactly if solves are faster that way."""
        entries = sum(self.order if M is None else _entry_count(M) for M in (self.A, self.E))
        if self.order <= _MAX_ALWAYS_DENSE_ORDER or entries > _MAX_SPARSE_DENSITY * self.order**2:
            return self.densified()
        return self.sparsified()

    def standard(self) -> 'StateSpace':
        """Return the dense realization with the same states and E = I."""
        if self.E is None:
            return self.densified()
        solve = Pencil(dense(self.E)).factorize(1, 0).solve
        return replace(self, A=solve(dense(self.A)), B=solve(self.B), E=None)

    def poles(self) -> Array:
        if self.order == 0:
            return np.zeros(0, complex)
        return spla.eigvals(dense(self.A), None if self.E is None else dense(self.E))

    def response(self, points: Array) -> Array:
        """Return H(s) at each point, with the shape (points, outputs, inputs). At a pole it is not finite.

        This is for small systems with a regular E. It takes one Schur form, and then a back substitution per point.
        """
        form = self._triangular[0] or self
        with np.errstate(all='ignore'):
            return np.concatenate([form.C @ form.states(points[k]) for k in self.batches(len(points))]) + self.D

    def states(self, points: Array) -> Array:
        """Return (sE − A)⁻¹B at each point, with the shape (points, states, inputs). It works as `response` does."""
        form, Q = self._triangular
        form = form or self
        m = self.B.shape[1]
        X = np.ascontiguousarray(np.tile(form.B, len(points)), complex)
        with np.errstate(all='ignore'):
            solve_shifted(form.A, np.repeat(points, m), X)
            X = X.reshape(self.order, len(points), m).swapaxes(0, 1)
            return X if Q is None else Q @ X

    def schur_form(self) -> tuple['StateSpace', Array]:
        """Return the system with E = I and a quasi-triangular A, and the orthogonal basis of that form."""
        if self.order == 0:
            return replace(self, E=None), np.zeros((0, 0))
        standard = self.standard()
        T, Q = spla.schur(standard.A)
        return replace(standard, A=T, B=Q.T @ standard.B, C=standard.C @ Q), Q

    @cached_property
    def _triangular(self) -> tuple['StateSpace | None', Array | None]:
        """The Schur form and its basis, or `None` for both if the system has that form already."""
        if self.E is None and not self.sparse and is_quasi_triangular(self.A):
            return None, None
        return self.schur_form()

    def batches(self, count: int) -> list[slice]:
        """Cut `count` points into pieces whose states fit the memory."""
        size = max(1, int(_MAX_BATCH_ENTRIES / max(1, self.order * max(self.D.shape))))
        return [slice(start, start + size) for start in range(0, max(1, count), size)]

    def dual(self) -> 'StateSpace':
        """Return the transpose of a dense system with E = I. The states are reversed, which keeps a Schur form."""
        return replace(self, A=self.A.T[::-1, ::-1].copy(), B=self.C.T[::-1], C=self.B.T[:, ::-1], D=self.D.T)

    def stateless(self) -> 'StateSpace':
        """Return the zero system with the same inputs, outputs and kind of time."""
        return replace(self, A=np.zeros((0, 0)), B=self.B[:0], C=self.C[:, :0], D=np.zeros_like(self.D), E=None)

    def to_model(self, **settings: Any) -> LTIModel:
        return LTIModel.from_matrices(self.A, self.B, self.C, self.D, self.E, self.sampling_time, **settings)


def _entry_count(matrix: Matrix) -> int:
    """Return the number of stored entries of a sparse matrix, or of nonzero ones of a dense matrix."""
    return int(matrix.nnz if sps.issparse(matrix) else np.count_nonzero(matrix != 0))


def zero_system(model: LTIModel) -> StateSpace:
    """Return the system without states or gain that fits a model's inputs, outputs and kind of time."""
    m = model.dim_input
    p = model.dim_output
    return StateSpace(np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), np.zeros((p, m)), None, model.sampling_time)


def parallel(*systems: StateSpace) -> StateSpace:
    """Return the sum of dense systems with E = I."""
    return replace(
        systems[0],
        A=spla.block_diag(*(system.A for system in systems)),
        B=np.vstack([system.B for system in systems]),
        C=np.hstack([system.C for system in systems]),
        D=np.sum([system.D for system in systems], axis=0),
    )


def real_matrix(name: str, values: Any) -> Matrix:
    """Return a finite float64 copy, sparse if `values` is."""
    is_mostly_zero = sps.issparse(values)
    matrix: Matrix = sps.csc_matrix(values) if is_mostly_zero else np.atleast_2d(np.asarray(values))
    entries = matrix.data if is_mostly_zero else matrix
    if entries.dtype.kind not in 'biufc' or matrix.ndim != 2:
        raise InputError(f'{name} must be a numeric matrix, not an array of {entries.dtype} with shape {matrix.shape}.')
    if not np.isfinite(entries).all():
        raise InputError(f'{name} contains NaN or inf. Check how the model was assembled or exported.')
    if np.iscomplexobj(entries) and entries.imag.any():
        raise InputError(
            f'{name} is complex-valued, but only real models are supported. '
            'Write each complex matrix M as the real matrix [[Re M, -Im M], [Im M, Re M]].'
        )
    return matrix.real.astype(float)


def checked_matrices(A: Any, B: Any, C: Any, D: Any = None, E: Any = None, sampling_time: float = 0.0) -> StateSpace:
    """Copy a user's matrices, or say what is wrong with them."""
    A = real_matrix('A', A)
    B = real_matrix('B', B)
    C = real_matrix('C', C)
    n = A.shape[0]
    m = B.shape[1]
    p = C.shape[0]
    D = np.zeros((p, m)) if D is None else real_matrix('D', D)
    E = None if E is None else real_matrix('E', E)
    for name, matrix, shape in (
        ('A', A, (n, n)),
        ('B', B, (n, m)),
        ('C', C, (p, n)),
        ('D', D, (p, m)),
        ('E', E, (n, n)),
    ):
        if matrix is not None and matrix.shape != shape:
            raise InputError(
                f'{name} has shape {matrix.shape}, but {n} states, {m} inputs and {p} outputs need shape {shape}. '
                'Check for a transposed or mixed-up matrix.'
            )
    if m == 0 or p == 0:
        raise InputError(f'The model has {m} inputs and {p} outputs. Give it at least one of each.')
    if E is not None:
        E = sps.csc_matrix(E) if sps.issparse(A) else dense(E)
    return StateSpace(A, dense(B), dense(C), dense(D), E, float(sampling_time))


def _leaves(operator: Operator) -> list[Operator]:
    """Return the operators that this one is made of, through blocks, sums, products and plain adjoints."""
    if isinstance(operator, BlockOperatorBase):
        children = list(operator.blocks.flat)
    elif isinstance(operator, ops.LincombOperator | ops.ConcatenationOperator):
        children = list(operator.operators)
    elif isinstance(operator, ops.AdjointOperator) and _is_transpose(operator):
        children = [operator.operator]
    else:
        return [operator]
    return [leaf for child in children for leaf in _leaves(child)]


def _is_transpose(adjoint: ops.AdjointOperator) -> bool:
    return adjoint.source_product is None and adjoint.range_product is None


def is_matrix(operator: Operator) -> bool:
    """Tell whether an operator is made of NumPy and SciPy matrices, and so can be converted to one."""
    kinds: tuple[type, ...] = (NumpyMatrixOperator, ops.IdentityOperator, ops.ZeroOperator)
    if operator.source.dim <= SMALL_ORDER:  # low-rank terms are dense once multiplied out
        kinds += (ops.LowRankOperator,)
    return all(isinstance(leaf, kinds) for leaf in _leaves(operator))


def has_matrices(model: LTIModel) -> bool:
    """Tell whether A and E of an assembled model are made of NumPy and SciPy matrices."""
    is_trivial = all(isinstance(leaf, ops.IdentityOperator | ops.ZeroOperator) for leaf in _leaves(model.A))
    return is_matrix(model.A) and is_matrix(model.E) and (not is_trivial or model.order <= SMALL_ORDER)


def square_matrix(operator: Operator) -> Matrix:
    """Return an operator as one matrix, which is dense if it is made of dense ones alone."""
    stored = [leaf for leaf in _leaves(operator) if isinstance(leaf, NumpyMatrixOperator)]
    is_dense = len(stored) > 0 and not any(leaf.sparse for leaf in stored)
    return to_matrix(operator, 'dense' if is_dense else 'csc')


def thin_matrix(operator: Operator) -> Array:
    """Return an operator with few rows or few columns as an array."""
    if all(isinstance(leaf, NumpyMatrixOperator | ops.ZeroOperator) for leaf in _leaves(operator)):
        return np.asarray(to_matrix(operator, 'dense'))
    if operator.source.dim <= operator.range.dim:
        return operator.apply(operator.source.from_numpy(np.eye(operator.source.dim))).to_numpy()
    return operator.apply_adjoint(operator.range.from_numpy(np.eye(operator.range.dim))).to_numpy().conj().T


def matrices_of(model: LTIModel) -> StateSpace:
    """Return checked copies of an assembled model's matrices."""
    if has_matrices(model):
        convert = square_matrix
    elif model.order <= DENSE_LIMIT:
        convert = thin_matrix
    else:
        raise InputError(f'The operators of this model with {model.order} states are not matrices. Reduce it first.')
    E = None if isinstance(model.E, ops.IdentityOperator) else convert(model.E)
    B, C, D = (thin_matrix(operator) for operator in (model.B, model.C, model.D))
    return checked_matrices(convert(model.A), B, C, D, E, model.sampling_time)
