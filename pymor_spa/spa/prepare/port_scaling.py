"""Constant factors on the inputs and outputs, and inputs for initial states. All stages take them as part of the model.

With x = x₀ + z, an initial state is one more input A x₀ that is held at 1. SPA keeps its DC gain, so in the reduced
model it turns back into the initial state WᵀE x₀, with no offset left over.

Schröder and Voigt, "Balanced truncation model reduction with a priori error bounds for LTI systems with nonzero initial
value", arXiv:2006.02495.
"""

from dataclasses import dataclass, replace

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.linalg.basics import Array
from pymor_spa.models.operators import input_vectors
from pymor_spa.models.state_space import StateSpace, thin_matrix


@dataclass(frozen=True)
class PortScaling:
    """The scaling of H to `outputs` · H · `inputs`. Both factors are regular, or `None` for the identity."""

    outputs: Array | None = None
    inputs: Array | None = None
    #: The columns of B for the initial states. They follow the user's columns, and no result has them.
    initial_state_inputs: VectorArray | None = None

    @property
    def initial_state_count(self) -> int:
        return 0 if self.initial_state_inputs is None else len(self.initial_state_inputs)

    def scaled(self, model: LTIModel) -> LTIModel:
        """Apply the factors, and append the inputs for the initial states."""
        if self.outputs is not None:
            left = NumpyMatrixOperator(self.outputs)
            model = model.with_(C=left @ model.C, D=left @ model.D)
        if self.inputs is not None:
            right = NumpyMatrixOperator(self.inputs)
            model = model.with_(B=model.B @ right, D=model.D @ right)
        if self.initial_state_inputs is not None:
            B = input_vectors(model)
            B.append(self.initial_state_inputs)
            D = np.pad(thin_matrix(model.D), [(0, 0), (0, self.initial_state_count)])
            model = model.with_(B=VectorArrayOperator(B), D=NumpyMatrixOperator(D))
        return model

    def unscaled(self, system: StateSpace) -> StateSpace:
        """Drop the inputs for the initial states, and undo the factors."""
        user_inputs = slice(-self.initial_state_count or None)
        system = replace(system, B=system.B[:, user_inputs], D=system.D[:, user_inputs])
        if self.outputs is not None:
            left = np.linalg.inv(self.outputs)
            system = replace(system, C=left @ system.C, D=left @ system.D)
        if self.inputs is not None:
            right = np.linalg.inv(self.inputs)
            system = replace(system, B=system.B @ right, D=system.D @ right)
        return system

    def scaled_inputs(self, u: Array) -> Array:
        """Return the inputs of the scaled model that act as these do on the user's."""
        if self.inputs is not None:
            u = np.linalg.inv(self.inputs) @ u
        return np.pad(u, [(0, self.initial_state_count), (0, 0)])
