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
_MAX_DISCRETE_STEPS = 100_000
#: A small model takes so many steps, which are more points than a plot has pixels across.
_EXACT_STEPS = 2000
#: Up to this norm of X, the (2, 2) Padé approximant of exp(X) − I is exact to rounding.
_PADE_RADIUS = 2.0**-10
#: Two runs may differ by this fraction of a curve's height, which is about the width of the drawn line.
_CURVE_TOLERANCE = 5e-3
#: The first run takes so many steps. The second, with twice as many, looks smooth.
_FIRST_STEPS = 128
#: The steps are halved until there are so many, however large the model is.
_AFFORDABLE_STEPS = 1024
#: They are halved beyond that while steps times states stay within this limit.
_MAX_STEPS_TIMES_STATES = 40_000_000
#: From stage to stage the steps grow by this factor, which is too little to leap from resolving a mode to erasing it.
_STEP_GROWTH = 16
#: The next finer stage takes over one in this many steps at the start.
_STEPS_PER_REFINED_STEP = 64
#: So many stages span 14 decades. Faster poles come from penalty terms, which do not oscillate.
_MAX_STAGES = 12

#: The numerator of R(z) has these coefficients, from the highest power down.
_PADE_NUMERATOR = np.array([4, 60, 360, 840])
#: The denominator of R(z) has these.
_PADE_DENOMINATOR = np.array([1, -16, 120, -480, 840])
#: Of the poles pⱼ, one of each conjugate pair is enough.
_PADE_POLES = np.array([pole for pole in np.roots(_PADE_DENOMINATOR) if pole.imag > 0])
#: These are the residues rⱼ at those poles.
_PADE_RESIDUES = np.polyval(_PADE_NUMERATOR, _PADE_POLES) / np.polyval(np.polyder(_PADE_DENOMINATOR), _PADE_POLES)


def step_response(model: ModelResponse, duration: float, input: int, output: int) -> tuple[Array, Array]:
    """Return times and one output after a unit step in one input, or raise `ConvergenceError`."""
    if model.lti is None:
        raise InputError('A step response needs a state-space model. Fit or reduce the samples first.')
    system = model.proper if model.is_small or model.is_projection else matrices_of(model.lti).compact()
    p, m = system.D.shape
    if input not in range(m) or output not in range(p):
        raise InputError(f'The model has the inputs 0 to {m - 1} and outputs 0 to {p - 1}, not {input} and {output}.')
    b = system.B[:, [input]]
    c = system.C[output]
    with np.errstate(all='ignore'):  # an unstable model may overflow
        if system.discrete:
            outputs = _discrete_outputs(system, b, c, int(duration / system.sampling_time) + 1)
        elif system.sparse or system.E is not None:
            outputs = _pade_outputs(system, b, c, duration)
        else:
            outputs = _exact_outputs(system.A, b, c, duration)
    time_step = system.sampling_time or duration / len(outputs)
    times = time_step * np.arange(len(outputs) + 1)
    return times, np.append(0, outputs) + system.D[output, input]


def _discrete_outputs(system: StateSpace, b: Array, c: Array, count: int) -> Array:
    """Return c x after each of `count` steps of a discrete-time model."""
    if count > _MAX_DISCRETE_STEPS:
        raise InputError(f'The duration takes {count:,} steps, beyond {_MAX_DISCRETE_STEPS:,}. Pass a shorter one.')
    mass = None if system.E is None else Pencil(system.E).factorize(1, 0)
    x = np.zeros_like(b)
    outputs = np.zeros(count)
    for k in range(count):
        x = system.A @ x + b
        if mass is not None:
            x = mass.solve(x)
        outputs[k] = c @ x[:, 0]
    return outputs


def _exact_outputs(A: Array, b: Array, c: Array, duration: float) -> Array:
    """Return c x at evenly spaced times, by the matrix exponential. The input is one more state, which stays at 1."""
    change = _expm1(duration / _EXACT_STEPS * np.pad(np.hstack([A, b]), [(0, 1), (0, 0)]))
    x = np.append(np.zeros(len(A)), 1)
    outputs = np.zeros(_EXACT_STEPS)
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


def _pade_outputs(system: StateSpace, b: Array, c: Array, duration: float) -> Array:
    """Return c x at evenly spaced times, by the Padé scheme. The steps are halved until two runs agree."""
    pencil = Pencil(system.A, system.E)
    count = _FIRST_STEPS
    stiffness = max(1, largest_pole_estimate(system.A, system.mass) * duration / count)
    stages = min(1 + int(np.log(stiffness) / np.log(_STEP_GROWTH)), _MAX_STAGES)
    coarse, _ = _staged_run(pencil, b, c, duration, count, stages)
    while 2 * count <= max(_AFFORDABLE_STEPS, _MAX_STEPS_TIMES_STATES / system.order):
        count *= 2
        fine, evenly_spaced = _staged_run(pencil, b, c, duration, count, stages)
        height = np.ptp(np.append(evenly_spaced, 0))
        if abs(fine[1::2] - coarse).max() <= _CURVE_TOLERANCE * height:
            return evenly_spaced
        coarse = fine
    raise ConvergenceError(
        f'Its step response is not accurate to {_CURVE_TOLERANCE:.1%} with {count:,} time steps, because it oscillates '
        'or grows too fast for this duration. Pass a shorter duration to plot_step, or compare the frequency responses.'
    )


def _staged_run(pencil: Pencil, b: Array, c: Array, duration: float, count: int, stages: int) -> tuple[Array, Array]:
    """Return the output after every step, and at the `count` multiples of the longest step."""
    refined_count = count // _STEPS_PER_REFINED_STEP
    x = np.zeros_like(b)
    every_step = []
    evenly_spaced = np.zeros(0)
    for stage in range(stages, -1, -1):
        h = duration / count / _STEP_GROWTH**stage
        # Twice the real part of a term includes its conjugate.
        terms = [(pencil.factorize(h, -p), 2 * r, h / p * b) for p, r in zip(_PADE_POLES, _PADE_RESIDUES, strict=True)]
        # The finer stages have already taken the first steps of this one.
        known = evenly_spaced[_STEP_GROWTH - 1 :: _STEP_GROWTH]
        stage_count = refined_count * _STEP_GROWTH if stage else count
        outputs = np.zeros(stage_count - len(known))
        for k in range(len(outputs)):
            Ex = pencil.E @ x
            x = np.sum([(weight * factors.solve(Ex + force)).real for factors, weight, force in terms], axis=0)
            outputs[k] = c @ x[:, 0]
        every_step.append(outputs)
        evenly_spaced = np.append(known, outputs)
    return np.concatenate(every_step), evenly_spaced
