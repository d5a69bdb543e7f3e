"""Reduces a model with one subdomain a rank, and prints its distance from the serial result as JSON."""

import json

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.mpi import mpi_wrap_operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.tools import mpi
from pymor.vectorarrays.mpi import MPIVectorSpaceAutoComm
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.sparse import block_diag, identity

from pymor_spa import LRSPAReductor
from pymor_spa.examples import convection_diffusion_model


def subdomain(rank, mass):
    A, B, C, *_ = convection_diffusion_model(12 + 3 * rank, velocity=20 * rank).to_matrices()
    return A, B, C, identity(len(B), format='csc') * (1 + rank * mass)


class Space(MPIVectorSpaceAutoComm):
    """Mends two things in pyMOR 2026.1: the dimension raises, and the space does not equal itself."""

    @property
    def dim(self):
        return sum(space.dim for space in self.local_spaces) * mpi.size // len(self.local_spaces)

    def __eq__(self, other):
        return isinstance(other, Space) and self.local_spaces == other.local_spaces

    __hash__ = None


def local_operator(name, mass):
    from pymor.tools.mpi import rank  # a module does not survive pyMOR's pickling of this function

    matrix = subdomain(rank, mass)['ABCE'.index(name)]
    if name in 'AE':
        return NumpyMatrixOperator(matrix)
    return VectorArrayOperator(NumpyVectorSpace.from_numpy(matrix if name == 'B' else matrix.T), adjoint=name == 'C')


def distances(mass):
    operators = {
        name: mpi_wrap_operator(
            mpi.call(mpi.function_call_manage, local_operator, name, mass), name != 'C', name != 'B', space_type=Space
        )
        for name in 'ABC' + 'E' * mass
    }
    fom = LTIModel(**operators)
    A, B, C, E = zip(*(subdomain(rank, mass) for rank in range(mpi.size)), strict=True)
    serial = LTIModel.from_matrices(block_diag(A), np.vstack(B), np.hstack(C), None, block_diag(E))
    reductors = LRSPAReductor(fom), LRSPAReductor(serial)
    error = reductors[0].reduce(6) - reductors[1].reduce(6)
    # pyMOR's distributed vectors cannot be converted to NumPy at all, so nothing can have gathered one.
    states = [reductor.reconstruct(np.zeros(6), [1, 2]) for reductor in reductors]
    assert states[0] in fom.solution_space
    return [
        max(abs(error.transfer_function.eval_tf(s)).max() for s in (0, 10j, 100j, 1e4j)),
        abs(reductors[0].hsv()[:6] / reductors[1].hsv()[:6] - 1).max(),
        abs(states[0].norm()[0] / states[1].norm()[0] - 1),
    ]


if __name__ == '__main__':
    print(json.dumps({'ranks': mpi.size, 'distances': distances(True) + distances(False)}))
