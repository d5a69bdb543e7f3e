"""From the matrices of a structure to a pyMOR model."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import SecondOrderModel

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import dense
from pymor_spa.models.state_space import real_matrix


def second_order_model(
    M: Any, K: Any, B: Any, C: Any = None, *, damping: Any = None, Cv: Any = None, D: Any = None
) -> SecondOrderModel:
    """Return the structure M q̈ + damping q̇ + K q = B u, y = C q + Cv q̇ + D u as a pyMOR model.

    The matrices may be dense or sparse, and are copied.

    Parameters
    ----------
    M, K
        The mass and the stiffness, each with both of its halves.
    B
        A column for each load, or a vector for a single one.
    C
        A row for each sensor of displacement, or a vector for a single one. By default it is Bᵀ, which measures at
        the loads; but if `Cv` is given, it is zero.
    damping
        The viscous damping matrix. Without one, pass `damping_ratio` or `rayleigh` to the reductor.
    Cv
        Like `C`, for velocities.
    D
        The feedthrough from the loads to the sensors.

    Raises
    ------
    InputError
        If a matrix is not real and finite, or the shapes do not fit together.

    Examples
    --------
    >>> from pymor_spa import second_order_model
    >>> model = second_order_model([[1, 0], [0, 1]], [[2, -1], [-1, 1]], [0, 1])
    >>> model.transfer_function.eval_tf(0).real
    array([[2.]])
    """
    M, K, is_vector = real_matrix('M', M), real_matrix('K', K), np.ndim(B) == 1
    n = checked_order(M, K)
    B = dense(_matrix('B', B))
    B = B.T if is_vector and n > 1 else B
    Cv = None if Cv is None else dense(_matrix('Cv', Cv))
    C = dense(_matrix('C', C)) if C is not None else B.T.copy() if Cv is None else np.zeros_like(Cv)
    m, p = B.shape[1], len(C)
    D = np.zeros((p, m)) if D is None or (isinstance(D, Real) and D == 0) else dense(_matrix('D', D))
    if np.ndim(damping) == 0 and damping is not None and n > 1:
        raise InputError('damping must be a matrix. For a ratio, pass damping_ratio to the reductor.')
    damping = sps.csc_matrix((n, n)) if damping is None else real_matrix('damping', damping)
    shapes = {'damping': (n, n), 'B': (n, m), 'Cv': (p, n), 'C': (p, n), 'D': (p, m)}
    for (name, shape), matrix in zip(shapes.items(), (damping, B, Cv, C, D), strict=True):
        if matrix is not None and matrix.shape != shape:
            raise InputError(
                f'{name} has shape {matrix.shape}, but {n} unknowns, {m} inputs and {p} outputs need shape {shape}. '
                'Check for a transposed or mixed-up matrix.'
            )
    if m == 0 or p == 0:
        raise InputError(f'The model has {m} inputs and {p} outputs. Give it at least one of each.')
    M, damping, K = map(sps.csc_matrix if sps.issparse(M) or sps.issparse(K) else dense, (M, damping, K))
    return SecondOrderModel.from_matrices(M, damping, K, B, C, Cv, D)


def checked_order(M: Any, K: Any) -> int:
    if K.shape != M.shape or K.shape[0] != K.shape[1]:
        raise InputError(f'M has shape {M.shape} and K has shape {K.shape}. They must be square and of one size.')
    return int(K.shape[0])


def _matrix(name: str, values: Any) -> Any:
    """Return a vector as a row. SciPy does not convert a sparse one."""
    return real_matrix(name, values.toarray() if sps.issparse(values) and values.ndim == 1 else values)
