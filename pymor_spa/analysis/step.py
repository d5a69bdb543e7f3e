"""Step responses of small and of large sparse models."""

import numpy as np
import scipy.linalg as spla

from pymor_spa.analysis.subject import Subject
from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.systems.matrices import Matrices, matrices_of

_MOST_DISCRETE_STEPS = 100_000


def step_response(subject: Subject, duration: float, input: int, output: int) -> tuple[Array, Array]:
    """Return times and one output after a unit step in one input."""
    if subject.lti is None:
        raise InputError('A step response needs a state-space model. Fit or reduce the samples first.')
    system = subject.standard if subject.is_small else matrices_of(subject.lti)
    p, m = system.D.shape
    if input not in range(m) or output not in range(p):
        raise InputError(f'The model has the inputs 0 to {m - 1} and outputs 0 to {p - 1}, not {input} and {output}.')
    count = int(duration / system.sampling_time) + 1 if system.discrete else 2000 if subject.is_small else 400
    if count > _MOST_DISCRETE_STEPS:
        raise InputError(f'The duration takes {count:,} steps, beyond {_MOST_DISCRETE_STEPS:,}. Pass a shorter one.')
    step = system.sampling_time or duration / count
    advance = _Stepper(system, system.B[:, [input]], step)
    x, outputs = np.zeros((system.order, 1)), np.full(count + 1, system.D[output, input])
    with np.errstate(all='ignore'):  # an unstable model may overflow
        for k in range(1, count + 1):
            x = advance(x)
            outputs[k] += system.C[output] @ x[:, 0]
    return step * np.arange(count + 1), outputs


class _Stepper:
    """Exact for a small model. For a large one, Alexander's L-stable second-order scheme, with one factorization."""

    _GAMMA = 1 - np.sqrt(0.5)

    def __init__(self, system: Matrices, b: Array, step: float) -> None:
        self._system, self._b, self._step, self._E = system, b, step, system.mass
        self._transition = None
        if system.discrete:
            self._solve = Pencil(system.mass).factorize(1, 0).solve if system.E is not None else np.asarray
        elif system.sparse or system.E is not None:
            self._solve = Pencil(system.A, system.E).factorize(-self._GAMMA * step, 1).solve
        else:
            self._transition = spla.expm(step * np.pad(np.hstack([system.A, b]), [(0, 1), (0, 0)]))[:-1]

    def __call__(self, x: Array) -> Array:
        if self._transition is not None:
            return self._transition[:, :-1] @ x + self._transition[:, -1:]
        if self._system.discrete:
            return self._solve(self._system.A @ x + self._b)
        force = self._GAMMA * self._step * self._b
        stage = self._solve(self._E @ x + force)
        return self._solve(self._E @ (x + (1 / self._GAMMA - 1) * (stage - x)) + force)
