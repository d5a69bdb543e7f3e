"""Helpers for models that are known through pyMOR's `Operator` interface alone."""

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import IdentityOperator
from pymor.operators.interface import Operator
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.mpi import MPIVectorSpace

from pymor_spa.linalg.basics import Array


def input_vectors(model: LTIModel) -> VectorArray:
    """Return the columns of B. Unlike `as_range_array`, this allows more than 100 of them."""
    return model.B.apply(model.B.source.from_numpy(np.eye(model.dim_input)))


def output_vectors(model: LTIModel) -> VectorArray:
    """Return the columns of Cᵀ."""
    return model.C.apply_adjoint(model.C.range.from_numpy(np.eye(model.dim_output)))


def inner(W: VectorArray, V: VectorArray) -> Array:
    """Return WᵀV. Over MPI it goes a column at a time, since pyMOR 2026.1 may gather a matrix in the wrong order."""
    if not isinstance(V.space, MPIVectorSpace) or len(V) == 0:
        return W.inner(V)
    return np.hstack([W.inner(V[k]) for k in range(len(V))])


def mass_operator(model: LTIModel) -> Operator | None:
    """Return E as pyMOR's matrix equations take it."""
    return None if isinstance(model.E, IdentityOperator) else model.E
