"""Direct solves with the linear combinations of two matrices."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.basics import EPS, Array, Matrix, dense
from pymor_spa.linalg.factorization import Factorization, require_room_for_rslab, with_lapack, with_rslab, with_superlu
from pymor_spa.linalg.machine import core_count

try:
    import rslab
except ImportError:  # it has no wheel for this platform; SuperLU takes over
    rslab = None  # type: ignore[assignment]

#: With fewer entries in its factors, setting up a sparse factorization takes longer than the factorization itself.
_CHEAP_ENTRIES = 30_000
#: SuperLU has no symbolic analysis to ask. Its factors of finite element matrices have about this much fill.
_SUPERLU_FILL = 15
#: Finite element assembly leaves a few roundings of asymmetry.
_ASYMMETRY = 4 * EPS
#: Measured times, in a common unit: a factorization takes these for each entry of its factors and each operation, ...
_FACTOR_ENTRY, _FACTOR_FLOP = 18, 1 / 40
#: ... and an ADI step these for each entry, each entry and column, and each row and column.
_SOLVE_ENTRY, _SOLVE_ENTRY_COLUMN, _SOLVE_ROW_COLUMN = 2.5, 0.55, 8
#: For SuperLU: a factorization and a further column, in solves with one column.
_SUPERLU_FACTOR, _SUPERLU_COLUMN = 40, 0.5
#: Ordering takes about these bytes for each entry of the matrix.
_ORDERING_BYTES = 100


class Pencil:
    """The matrices a·A + e·E, dense or sparse. Sparse ones share one ordering and symbolic analysis."""

    def __init__(self, A: Matrix, E: Matrix | None = None) -> None:
        self.order: int = A.shape[0]
        self.sparse: bool = sps.issparse(A)
        self.A: Matrix
        self.E: Matrix
        E = sps.identity(self.order) if E is None else E
        if not self.sparse:
            self.A, self.E, self.symmetric = A, dense(E), False
            return
        self.A, self.E = sps.csr_matrix(A), sps.csr_matrix(E)
        self.symmetric = is_symmetric(self.A) and is_symmetric(self.E)
        # One complex matrix holds both on their joint pattern.
        self._joint = sps.csc_matrix(self.A + 1j * self.E)
        self._joint.sum_duplicates()
        self._analysis = self._analyze()

    def __reduce__(self) -> tuple[type, tuple[Matrix, Matrix]]:
        """Leave the analysis and the factors behind, which cannot be copied."""
        return Pencil, (self.A, self.E)

    def factorize(self, a: complex, e: complex, *, threads: int | None = None) -> Factorization:
        """Factorize a·A + e·E, or raise `SingularModelError` at a zero pivot."""
        if a.imag == e.imag == 0:
            a, e = a.real, e.real
        if not self.sparse:
            return with_lapack(a * self.A + e * self.E)
        joint = self._joint
        matrix = sps.csc_matrix((a * joint.data.real + e * joint.data.imag, joint.indices, joint.indptr), joint.shape)
        if self._analysis is not None:
            # rslab pivots within supernodes only. Where that fails, SuperLU pivots freely.
            with suppress(RuntimeError):
                factorization = with_rslab(matrix, self._analysis, self.symmetric, threads or core_count())
                if factorization.is_backward_stable():
                    return factorization
        return with_superlu(matrix)

    def regular(self, a: complex, e: complex) -> Factorization | None:
        """Factorize a·A + e·E, or return `None` if the noise in the entries of A and E could make it singular."""
        try:
            factorization = self.factorize(a, e)
        except SingularModelError:
            return None
        magnitude = abs(a) * abs(self.A) + abs(e) * abs(self.E) if a and e else None
        return None if factorization.is_nearly_singular(magnitude) else factorization

    @cached_property
    def A_factorization(self) -> Factorization | None:
        return self.regular(1, 0)

    def E_factorization(self) -> Factorization | None:
        diagonal = self.E.diagonal()
        if self.sparse and self.E.nnz == len(diagonal) and diagonal.all():
            return Factorization(self.E, lambda rhs, _: rhs / diagonal[:, None], 0, int(np.sum(diagonal > 0)))
        return self.regular(0, 1)

    @property
    def factor_entries(self) -> int:
        """About how many entries the factors have."""
        if not self.sparse:
            return self.order**2
        return _SUPERLU_FILL * self._joint.nnz if self._analysis is None else self._analysis.factor_nnz

    @property
    def is_cheap(self) -> bool:
        """Tell whether `factorize_together` is faster than one factorization after another."""
        return self.sparse and (self._joint.nnz if self._analysis is None else self.factor_entries) < _CHEAP_ENTRIES

    def factorize_together(self, a: complex, e: Array) -> Factorization:
        """Factorize the block-diagonal matrix of the sparse a·A + e[k]·E."""
        joint, offsets = self._joint, np.arange(len(e))[:, None]
        data = (a * joint.data.real + e[:, None] * joint.data.imag).ravel()
        starts = np.append(0, joint.indptr[1:] + joint.nnz * offsets)
        return with_superlu(
            sps.csc_matrix((data, (joint.indices + self.order * offsets).ravel(), starts), (len(starts) - 1,) * 2)
        )

    def factorization_cost(self, columns: int) -> float:
        """Estimate the time of a sparse factorization, in ADI steps with that many right-hand sides.

        Operation counts stand in for timings, so that the shifts and the result are the same on every run.
        """
        if self._analysis is None:
            return _SUPERLU_FACTOR / (1 + _SUPERLU_COLUMN * columns)
        entries, flops = self.factor_entries, self._analysis.estimate_memory()['factor_flops']
        step = entries * (_SOLVE_ENTRY + _SOLVE_ENTRY_COLUMN * columns) + _SOLVE_ROW_COLUMN * self.order * columns
        return (_FACTOR_ENTRY * entries + _FACTOR_FLOP * flops) / step

    def _analyze(self) -> Any:
        if rslab is None or self._joint.nnz == 0:
            return None
        require_room_for_rslab(_ORDERING_BYTES * self._joint.nnz, 'Ordering a sparse matrix')
        typical = self._joint.copy()
        typical.data = sum(abs(part) / (abs(part).max() or 1) for part in (typical.data.real, typical.data.imag))
        try:
            return rslab.analyze(typical, path='ldlt' if self.symmetric else 'lu', threads=core_count())
        except (RuntimeError, ValueError):
            return None


def is_symmetric(matrix: Matrix) -> bool:
    asymmetry = sps.coo_matrix(matrix - matrix.T)
    scale = np.sqrt(abs(matrix.diagonal()))
    return bool(np.all(abs(asymmetry.data) <= _ASYMMETRY * scale[asymmetry.row] * scale[asymmetry.col]))
