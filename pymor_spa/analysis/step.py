"""Step responses of E ẋ = A x + b, y = c x + d, from x(0) = 0.

A step of length h is exact for a small model, brought to E = I: the exponential of h [[A, b], [0, 0]] holds the map
from x(t) to x(t + h) (Van Loan, "Computing integrals involving the matrix exponential", 1978).

For a large model, the exponential gives way to its (3, 4) Padé approximant R(z) = Σ rⱼ / (z − pⱼ), which has order 7
and is L-stable (Hairer and Wanner, "Solving Ordinary Differential Equations II", chapter IV):

    x(t + h) = Σ rⱼ (h A − pⱼ E)⁻¹ (E x(t) + h b / pⱼ).

The steps are halved until two curves agree. But an L-stable scheme wipes out an oscillation that is much too fast for
it, and two such curves agree although both are wrong. So each curve starts with steps that resolve the fastest pole,
and lengthens them in stages. An oscillation that lasts then meets a stage in which the two curves treat it differently.
"""

import numpy as np

from pymor_spa.analysis.response import ModelResponse
from pymor_spa.errors import ConvergenceError, InputError
from pymor_spa.linalg.basics import Array, largest_pole_estimate
from pymor_spa.models.state_space import StateSpace, matrices_of
from pymor_spa.pencils.pencil import Pencil

#: Each step of a discrete-time model is drawn, and a plot of more of them is a solid band.
_MOST_DISCRETE_STEPS = 100_000
#: More points than a plot has pixels across.
_EXACT_STEPS = 2000
#: Up to this norm of X, the (2, 2) Padé approximant of exp(X) − I is exact to rounding.
_PADE_RADIUS = 2.0**-10
#: The fraction of a curve's height by which two runs may differ: about the width of the drawn line.
_TOLERANCE = 5e-3
#: The steps of the first run. The second, with twice as many, looks smooth.
_FIRST_STEPS = 128
#: The steps are halved until there are `_STEP_LIMIT`, and beyond that while steps times states stay within this.
_WORK_LIMIT, _STEP_LIMIT = 40_000_000, 1024
#: From stage to stage the steps grow by this factor, which is too little to leap from resolving a mode to erasing it.
_GROWTH = 16
#: The next finer stage takes over one in this many steps at the start.
_HEAD = 64
#: So many stages span 14 decades. Faster rates come from penalty terms, which do not oscillate.
_MOST_STAGES = 12

_NUMERATOR, _DENOMINATOR = np.array([4, 60, 360, 840]), np.array([1, -16, 120, -480, 840])
#: One of each conjugate pair.
_POLES = np.array([pole for pole in np.roots(_DENOMINATOR) if pole.imag > 0])
_RESIDUES = np.polyval(_NUMERATOR, _POLES) / np.polyval(np.polyder(_DENOMINATOR), _POLES)


def step_response(model: ModelResponse, duration: float, input: int, output: int) -> tuple[Array, Array]:
    """Return times and one output after a unit step in one input, or raise `ConvergenceError`."""
    if model.lti is None:
        raise InputError('A step response needs a state-space model. Fit or reduce the samples first.')
    system = model.proper if model.is_small or model.is_projection else matrices_of(model.lti).compact()
    p, m = system.D.shape
    if input not in range(m) or output not in range(p):
        raise InputError(f'The model has the inputs 0 to {m - 1} and outputs 0 to {p - 1}, not {input} and {output}.')
    b, c = system.B[:, [input]], system.C[output]
    with np.errstate(all='ignore'):  # an unstable model may overflow
        if system.discrete:
            outputs = _discrete(system, b, c, int(duration / system.sampling_time) + 1)
        elif system.sparse or system.E is not None:
            outputs = _converged(system, b, c, duration)
        else:
            outputs = _exact(system.A, b, c, duration)
    times = (system.sampling_time or duration / len(outputs)) * np.arange(len(outputs) + 1)
    return times, np.append(0, outputs) + system.D[output, input]


def _discrete(system: StateSpace, b: Array, c: Array, count: int) -> Array:
    if count > _MOST_DISCRETE_STEPS:
        raise InputError(f'The duration takes {count:,} steps, beyond {_MOST_DISCRETE_STEPS:,}. Pass a shorter one.')
    mass = None if system.E is None else Pencil(system.E).factorize(1, 0)
    x, outputs = np.zeros_like(b), np.zeros(count)
    for k in range(count):
        x = system.A @ x + b if mass is None else mass.solve(system.A @ x + b)
        outputs[k] = c @ x[:, 0]
    return outputs


def _exact(A: Array, b: Array, c: Array, duration: float) -> Array:
    change = _expm1(duration / _EXACT_STEPS * np.pad(np.hstack([A, b]), [(0, 1), (0, 0)]))
    x, outputs = np.append(np.zeros(len(A)), 1), np.zeros(_EXACT_STEPS)
    for k in range(_EXACT_STEPS):
        x = x + change @ x
        outputs[k] = c @ x[:-1]
    return outputs


def _expm1(X: Array) -> Array:
    """Return F = exp(X) − I by scaling, and squaring as F ← 2F + F². Adding I first would round slow poles away."""
    squarings = max(0, int(np.frexp(np.linalg.norm(X, 1) / _PADE_RADIUS)[1]))
    X = np.ldexp(X, -squarings)
    F = np.linalg.solve(np.eye(len(X)) - X / 2 + X @ X / 12, X)
    for _ in range(squarings):
        F = 2 * F + F @ F
    return F


def _converged(system: StateSpace, b: Array, c: Array, duration: float) -> Array:
    pencil, count = Pencil(system.A, system.E), _FIRST_STEPS
    stiffness = max(1, largest_pole_estimate(system.A, system.mass) * duration / count)
    stages = min(1 + int(np.log(stiffness) / np.log(_GROWTH)), _MOST_STAGES)
    coarse = _staged(pencil, b, c, duration, count, stages)[0]
    while 2 * count <= max(_STEP_LIMIT, _WORK_LIMIT / system.order):
        count *= 2
        fine, evenly_spaced = _staged(pencil, b, c, duration, count, stages)
        if abs(fine[1::2] - coarse).max() <= _TOLERANCE * np.ptp(np.append(evenly_spaced, 0)):
            return evenly_spaced
        coarse = fine
    raise ConvergenceError(
        f'Its step response is not accurate to {_TOLERANCE:.1%} with {count:,} time steps, because it oscillates or '
        'grows too fast for this duration. Pass a shorter duration to plot_step, or compare the frequency responses.'
    )


def _staged(pencil: Pencil, b: Array, c: Array, duration: float, count: int, stages: int) -> tuple[Array, Array]:
    """Return the output after every step, and at the `count` multiples of the longest step."""
    x, head, every_step, evenly_spaced = np.zeros_like(b), count // _HEAD, [], np.zeros(0)
    for stage in range(stages, -1, -1):
        h = duration / count / _GROWTH**stage
        terms = [(pencil.factorize(h, -p), 2 * r, h / p * b) for p, r in zip(_POLES, _RESIDUES, strict=True)]
        known = evenly_spaced[_GROWTH - 1 :: _GROWTH]
        outputs = np.zeros((head * _GROWTH if stage else count) - len(known))
        for k in range(len(outputs)):
            Ex = pencil.E @ x
            x = np.sum([(weight * factors.solve(Ex + force)).real for factors, weight, force in terms], axis=0)
            outputs[k] = c @ x[:, 0]
        every_step.append(outputs)
        evenly_spaced = np.append(known, outputs)
    return np.concatenate(every_step), evenly_spaced
