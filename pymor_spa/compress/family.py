"""What the reductors of one parametric model hand on to each other."""

from typing import cast

import numpy as np

from pymor_spa.compress.shared_basis import SharedBasis
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.pencil import Precedent
from pymor_spa.prepare.split import Split
from pymor_spa.prepare.stage import Prepared, prepare_sparse
from pymor_spa.systems.matrices import Matrices
from pymor_spa.systems.solves import MatrixSolves


class Family:
    """The scaling, the ordering and the projection basis of the latest members. Each has to prove itself again."""

    def __init__(self) -> None:
        self._scales: tuple[Array, Array] | None = None
        self._precedent: Precedent | None = None
        self._basis = SharedBasis()

    def __reduce__(self) -> tuple[type, tuple]:
        return Family, ()  # factorizations cannot be copied

    def prepare(self, system: Matrices) -> tuple[Prepared, SharedBasis]:
        """Prepare a member. Also return the basis of the members whose states are scaled alike."""
        prepared = prepare_sparse(system, rescales=True, scales=self._scales, like=self._precedent)
        split, scales = cast(Split, prepared.split), None
        if split.constraints is None and split.probe is None:
            scales = np.ones(system.order) @ split.left, np.ones(system.order) @ split.right
        if scales is None or self._scales is None or not np.array_equal(scales[1], self._scales[1]):
            self._basis = SharedBasis()
        self._scales, self._precedent = scales, cast(MatrixSolves, prepared.reference).pencil.precedent()
        return prepared, self._basis
