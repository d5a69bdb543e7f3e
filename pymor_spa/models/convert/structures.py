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
        The mass and the stiffness, each with both of its triangles.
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
    M = real_matrix('M', M)
    K = real_matrix('K', K)
    is_single_load = np.ndim(B) == 1
    n = checked_order(M, K)
    B = _port_matrix('B', B)
    if is_single_load and n > 1:
        B = B.T

    if Cv is not None:
        Cv = _port_matrix('Cv', Cv)
    if C is not None:
        C = _port_matrix('C', C)
    elif Cv is None:
        C = B.T.copy()
    else:
        C = np.zeros_like(Cv)

    m = B.shape[1]
    p = len(C)
    has_no_feedthrough = D is None or (isinstance(D, Real) and D == 0)
    D = np.zeros((p, m)) if has_no_feedthrough else _port_matrix('D', D)

    if damping is None:
        damping = sps.csc_matrix((n, n))
    elif np.ndim(damping) == 0 and n > 1:
        raise InputError('damping must be a matrix. For a ratio, pass damping_ratio to the reductor.')
    else:
        damping = real_matrix('damping', damping)

    for name, matrix, shape in (
        ('damping', damping, (n, n)),
        ('B', B, (n, m)),
        ('Cv', Cv, (p, n)),
        ('C', C, (p, n)),
        ('D', D, (p, m)),
    ):
        if matrix is not None and matrix.shape != shape:
            raise InputError(
                f'{name} has shape {matrix.shape}, but {n} unknowns, {m} inputs and {p} outputs need shape {shape}. '
                'Check for a transposed or mixed-up matrix.'
            )
    if m == 0 or p == 0:
        raise InputError(f'The model has {m} inputs and {p} outputs. Give it at least one of each.')

    convert = sps.csc_matrix if sps.issparse(M) or sps.issparse(K) else dense
    M, damping, K = map(convert, (M, damping, K))
    return SecondOrderModel.from_matrices(M, damping, K, B, C, Cv, D)


def checked_order(M: Any, K: Any) -> int:
    """Return the number of unknowns, or raise if the mass and the stiffness do not fit together."""
    if K.shape != M.shape or K.shape[0] != K.shape[1]:
        raise InputError(f'M has shape {M.shape} and K has shape {K.shape}. They must be square and of one size.')
    return int(K.shape[0])


def _port_matrix(name: str, values: Any) -> Any:
    """Return a checked dense copy, with a vector as a row."""
    if sps.issparse(values) and values.ndim == 1:  # SciPy does not convert a sparse vector to a matrix
        values = values.toarray()
    return dense(real_matrix(name, values))
