"""Tall bases that grow, and combinations of their columns that are formed only when they are needed."""

from collections.abc import Sequence
from functools import reduce
from operator import matmul
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pymor_spa.linalg.basics import Array, Matrix
from pymor_spa.linalg.machine import core_count, in_threads

#: So many rows of a basis stay in the cache.
_ROWS_PER_CHUNK = 2048
#: Narrower blocks are merged, since products with them would be bound by the memory.
_MIN_BLOCK_WIDTH = 16
#: Starting a thread takes as long as a pass over so many entries.
_MIN_ENTRIES_PER_THREAD = 2e6


class Basis(LinearOperator):
    """A tall matrix that is stored in blocks of columns.

    Extending it copies little, reserves nothing, and leaves the shorter basis as it is.
    """

    def __init__(self, rows: int, blocks: Sequence[Array] = ()) -> None:
        self.blocks = tuple(blocks)
        self.size = sum(block.shape[1] for block in blocks)
        super().__init__(float, (rows, self.size))

    def extended(self, block: Array) -> 'Basis':
        """Return the basis with these further columns. The block must not change afterwards."""
        blocks = list(self.blocks)
        while blocks and blocks[-1].shape[1] < min(_MIN_BLOCK_WIDTH, 2 * block.shape[1]):
            block = np.hstack([blocks.pop(), block])
        if block.size:
            blocks.append(block)
        return Basis(len(block), blocks)

    def chunks(self) -> list[slice]:
        """Return ranges of rows that each fit in the cache."""
        return [slice(start, start + _ROWS_PER_CHUNK) for start in range(0, self.shape[0], _ROWS_PER_CHUNK)]

    def rows(self, chosen: slice = slice(None)) -> Array:
        """Return the chosen rows as one array."""
        no_columns = np.zeros((self.shape[0], 0))[chosen]
        return np.hstack([no_columns, *(block[chosen] for block in self.blocks)])

    def inner(self, new: Sequence[Array], matrices: Sequence[Matrix | None] = (None,)) -> list[Array]:
        """Return XᵀM Y for each sparse M, or XᵀY for `None`, in one pass over this X and the `new` blocks of Y."""

        def partial_sum(chunks: list[slice]) -> Array:
            result = np.zeros((self.size, len(matrices) * sum(block.shape[1] for block in new)))
            if not self.blocks:
                return result
            for rows in chunks:
                parts = [None if matrix is None else matrix[rows] for matrix in matrices]
                images = np.hstack([block[rows] if part is None else part @ block for part in parts for block in new])
                result += np.vstack([block[rows].T @ images for block in self.blocks])
            return result

        return np.hsplit(np.sum(in_threads(partial_sum, self._chunks_by_core()), axis=0), len(matrices))

    def _matmat(self, coefficients: Array) -> Array:
        parts = np.split(coefficients, np.cumsum([block.shape[1] for block in self.blocks])[:-1])
        terms = [(block, part) for block, part in zip(self.blocks, parts, strict=False) if part.any()]
        result = np.empty((self.shape[0], coefficients.shape[1]), np.result_type(float, coefficients))

        def fill(chunks: list[slice]) -> None:
            for rows in chunks:
                result[rows] = sum(block[rows] @ part for block, part in terms)

        in_threads(fill, self._chunks_by_core())
        return result

    def _chunks_by_core(self) -> list[list[slice]]:
        """Deal the chunks out to as many cores as are worth starting."""
        chunks = self.chunks()
        max_threads = 1 + int(self.shape[0] * self.size / _MIN_ENTRIES_PER_THREAD)
        cores = min(core_count(), len(chunks), max_threads) if max_threads > 1 else 1
        return [chunks[core::cores] for core in range(cores)]


def lazy_product(*factors: Any) -> LinearOperator:
    """Return the product of matrices and operators, without forming it. `None` stands for the identity."""
    return reduce(matmul, (aslinearoperator(factor) for factor in factors if factor is not None))


def lazy_hstack(first: Any, second: Any) -> LinearOperator:
    """Return [`first`, `second`], without forming it."""
    selectors = np.vsplit(np.eye(first.shape[1] + second.shape[1]), [first.shape[1]])
    return lazy_product(first, selectors[0]) + lazy_product(second, selectors[1])
