"""An affine model without its fixed unknowns, and with its initial state as one more input."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import VectorArrayOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import TINY, Array, norm
from pymor_spa.linalg.precision import is_symmetric
from pymor_spa.models.affine.system import AffineSystem
from pymor_spa.models.convert.to_lti import as_lti
from pymor_spa.models.initial_state import initial_state_input, peak_gains
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.cayley import boundary_points, continuous_poles
from pymor_spa.parametric.model_at_mu import ModelAtMu, ReusableAnalyses
from pymor_spa.response.grids import PROJECTION_GRID
from pymor_spa.spa.prepare.model import Options, prepare

#: This is the advice for a model that the parametric method cannot take.
REDUCE_EACH_VALUE_ADVICE = 'Reduce it for each value instead, with LRSPAReductor(fom, mu) and its method at().'
#: An initial state that the outputs see less than this fraction of is weighted as if they saw that much.
_MIN_OBSERVED_FRACTION = 1e-6


class AffineModel:
    """The model that the parametric stages work on, and the way back to the user's."""

    def __init__(self, fom: LTIModel, typical: Mu, initial_state: VectorArray | None) -> None:
        self._input_count = fom.dim_input
        try:
            system = AffineSystem.of(fom)
        except InputError as error:
            raise InputError(f'{error} {REDUCE_EACH_VALUE_ADVICE}') from None
        # The initial state is an input from here on, so that no unknown which it moves passes for a fixed one.
        driven = fom if initial_state is None else _with_initial_state_input(fom, initial_state)
        condensed = prepare(as_lti(driven, typical), Options()).first_order
        is_excited = condensed.system.B.any() or initial_state is not None
        if not (is_excited and condensed.system.C.any()):
            raise InputError('B or C is zero, so no state links the inputs to the outputs. Check how they were made.')

        #: The user's state is `free_states` @ x + `lifting` @ u.
        self.free_states = sps.csr_matrix(condensed.V)
        self.lifting = None if condensed.lifting is None else condensed.lifting[:, : self._input_count]
        #: The user's model, whose B and D take in the lifting.
        self.fom = fom if self.lifting is None else _lifted(fom, self.lifting)
        #: The initial state in the free unknowns, after the jump of the fixed ones.
        self.initial_state: Array | None = None
        self._min_initial_state_gain = 0.0
        if initial_state is not None:
            jump = 0 if condensed.lifting is None else condensed.lifting[:, self._input_count :]
            x = self.free_states.T @ (initial_state.to_numpy() + jump)
            self.initial_state = x if x.any() else None
            self._min_initial_state_gain = (
                _MIN_OBSERVED_FRACTION * norm(condensed.system.C) * float(initial_state.norm()[0])
            )

        if self.initial_state is not None:
            after_jump = fom.solution_space.from_numpy(self.free_states @ self.initial_state)
            system = AffineSystem.of(_with_initial_state_input(self.fom, after_jump))
        elif self.lifting is not None:
            system = AffineSystem.of(self.fom)
        #: The matrices for the free unknowns. An initial state is their last input.
        self.system = system if condensed.order == fom.order else system.projected(self.free_states)
        self.is_symmetric = all(map(is_symmetric, self.system.A.terms + self.system.E.terms))
        self._precision = condensed.system.precision
        self._reusable_analyses: ReusableAnalyses = (None, None)

    def at(self, mu: Mu) -> ModelAtMu:
        """Return the model at one value, or refuse it if it is not dissipative there."""
        at_mu = ModelAtMu(self.system, mu, self._precision, self._reusable_analyses)
        if at_mu.dissipation is None:
            raise InputError(
                f'The model is not dissipative at {mu}: E has to be symmetric positive definite, and A + Aᵀ negative '
                f'definite. Narrow the range if heat cannot leave the model there. Or else: {REDUCE_EACH_VALUE_ADVICE}'
            )
        self._reusable_analyses = at_mu.reusable_analyses
        return at_mu

    def initial_state_weight(self, form: StateSpace) -> tuple[float, float]:
        """Return the weight that gives the initial state's input the peak gain of the others, and that gain."""
        omega = np.append(0, PROJECTION_GRID.around(continuous_poles(form)))
        response = form.response(boundary_points(omega, form.discrete))
        input_gain, initial_state_gains = peak_gains(response, self._input_count)
        initial_state_gain = initial_state_gains.max(initial=self._min_initial_state_gain)
        weight = input_gain / initial_state_gain if input_gain and initial_state_gain else 1.0
        return weight, float(input_gain or initial_state_gain or TINY)

    def weighted(self, system: StateSpace, weight: float) -> StateSpace:
        """Multiply the input of the initial state by a weight."""
        factors = np.where(np.arange(system.B.shape[1]) < self._input_count, 1, weight)
        return replace(system, B=system.B * factors, D=system.D * factors)


def _with_initial_state_input(fom: LTIModel, x: VectorArray) -> LTIModel:
    """Add a last input whose step response is the free response from x."""
    identity = np.eye(fom.dim_input + 1)
    own = NumpyMatrixOperator(identity[:-1])
    last = NumpyMatrixOperator(identity[-1:])
    B = fom.B @ own + initial_state_input(fom, x) @ last
    D = fom.D @ own + fom.C @ VectorArrayOperator(x) @ last
    return fom.with_(B=B, D=D)


def _lifted(fom: LTIModel, lifting: Array) -> LTIModel:
    """Return the model for the states x − `lifting` u."""
    operator = NumpyMatrixOperator(lifting)
    return fom.with_(B=fom.B + fom.A @ operator, D=fom.D + fom.C @ operator)
