"""Moving poles and inputs to lower the error: variable projection with Levenberg-Marquardt steps.

For given poles and inputs θ, `least_squares` finds the outputs X and the residual R = Y − Φ(θ) X. That leaves a cost
in θ alone. Kaufman's approximation of the Jacobian of R is −P Dᵢ, where Dᵢ = (∂Φ/∂θᵢ) X, and P = I − Q Qᵀ removes
what a change of X can make up for. A step δ solves

    (N + μ S⁻²) δ = d,    Nᵢⱼ = ⟨P Dᵢ, P Dⱼ⟩,    dᵢ = ⟨Dᵢ, R⟩ = −½ ∂cost/∂θᵢ,                    (1)

with a diagonal scaling S. The parameter μ rises until the step lowers the cost, and then falls.

The unknowns are the real and imaginary parts of complex numbers z. Each mode has its pole λ, and the coefficients of
a change of its input b along some directions e. Its function g = b/(s − λ) has the derivatives

    ∂g/∂z = b/(s − λ)²  for the pole,    ∂g/∂z = e/(s − λ)  for a direction.                     (2)

Let f and h be the two columns that Φ would have for ∂g/∂z in place of g. Then

    D = f Re cᵀ + h Im cᵀ  for Re z,    D = h Re cᵀ − f Im cᵀ  for Im z.                         (3)

A real mode has neither h nor Im z. With all f and h as the columns of F, and i′ the other part of the same z, both
cases read Dᵢ = Fᵢ uᵢᵀ + Fᵢ′ vᵢᵀ. So the Jacobian need not be formed: with G = FᵀP F,

    Nᵢⱼ = Gᵢⱼ uᵢᵀuⱼ + Gᵢⱼ′ uᵢᵀvⱼ + Gᵢ′ⱼ vᵢᵀuⱼ + Gᵢ′ⱼ′ vᵢᵀvⱼ,    dᵢ = FᵢᵀR uᵢ + Fᵢ′ᵀR vᵢ.           (4)

See Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems whose variables
separate", SIAM J. Numer. Anal. 10 (1973), and Kaufman, "A variable projection method for solving separable nonlinear
least squares problems", BIT 15 (1975).
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla

from pymor_spa.fitting.alternating import alternating_least_squares
from pymor_spa.fitting.least_squares import LinearFit, modal_columns, with_guards
from pymor_spa.fitting.modes import TINY, Modes
from pymor_spa.fitting.widths import SAME_WIDTH, sample_gaps, widened
from pymor_spa.frequency.samples import Response
from pymor_spa.linalg.basics import Array, norm

#: A step for all inputs has to fit these sizes (50 MB for N, 400 MB for F). Otherwise they follow by linear fits.
_MOST_UNKNOWNS, _MOST_F_ENTRIES = 2500, 50_000_000
#: S N S has a diagonal of at most 1. So μ is lost in rounding below this range, and leaves hardly a step above it.
_LEAST_MU, _MOST_MU = 1e-12, 1e4
#: The first μ, and its factors after a failed and a good step. They differ, so that μ does not cycle.
_FIRST_MU, _MU_RISE, _MU_FALL = 1e-2, 5, 4
#: At this relative error only rounding is left.
_EXACT = 1e-13
#: Little is left to gain if so many steps leave this fraction of the error.
_STALL_STEPS, _STALL = 4, 0.995
#: The guards' weight follows the error once that has fallen to this fraction. Each change costs one more fit.
_REGUARD = 0.8
#: In S, a unit step counts as changing the cost by this fraction at least. That keeps faint modes from jumping far.
_LEAST_CURVATURE = 1e-3
#: A step leaves a pole this fraction of its distance to each axis, so it stays stable, and a pair stays a pair.
_LEAST_APPROACH = 0.25


def variable_projection(response: Response, modes: Modes, least_width: float, steps: int, goal: float = 0.0) -> Modes:
    """Return modes at least `least_width` sample gaps wide. Stops at the error `goal`, or when progress stalls."""
    p, m = response.shape
    if m > p:  # eliminate the side with more unknowns
        return variable_projection(response.transposed(), modes.transposed(), least_width, steps, goal).transposed()
    modes = alternating_least_squares(response, widened(response.omega, modes, least_width))
    rows, unknowns = 2 * len(response.omega) * m, modes.order * (1 + m)
    moves_inputs = m > 1 and unknowns <= _MOST_UNKNOWNS and rows * unknowns <= _MOST_F_ENTRIES
    alternates = m > 1 and not moves_inputs
    mu, errors, guarded_at = _FIRST_MU, [modes.error(response)], np.inf
    while len(errors) <= steps and errors[-1] > max(goal, _EXACT):
        if errors[-1] < _REGUARD * guarded_at or alternates:
            guarded, guarded_at = with_guards(response, errors[-1]), errors[-1]
            current = LinearFit(guarded, modes.normalized())
        step = _Step(guarded, response.omega, current, least_width, moves_inputs)
        while True:
            moved = step.take(mu)
            trial = None if moved is None else LinearFit(guarded, moved)
            if trial is not None and trial.cost < current.cost:
                break
            mu *= _MU_RISE
            if mu > _MOST_MU:
                return modes
        current, mu = trial, max(mu / _MU_FALL, _LEAST_MU)
        modes = alternating_least_squares(response, trial.modes, 1) if alternates else trial.modes
        errors.append(modes.error(response))
        if len(errors) > _STALL_STEPS and errors[-1] > _STALL * errors[-1 - _STALL_STEPS]:
            break
    return modes


def input_directions(inputs: Array) -> list[Array]:
    """Return e = ‖b‖ (I − b bᴴ/‖b‖²) eⱼ for each unit vector eⱼ. A change along b would only rescale c."""
    size = np.linalg.norm(inputs, axis=1, keepdims=True)
    unit = inputs / size
    return [(axis - unit * (unit.conj() @ axis)[:, None]) * size for axis in np.eye(inputs.shape[1])]


def normal_equations(response: Response, fit: LinearFit, directions: list[Array]) -> tuple[Array, Array]:
    """Return N and d.

    The unknowns come in groups, for the poles and then for each direction. A group has Re z of all modes, then Im z
    of the pairs.
    """
    poles, b, c, paired = fit.modes.poles, fit.modes.inputs, fit.modes.outputs, fit.modes.paired
    # Equation (2)
    F = np.hstack([modal_columns(response, poles, b, 2), *(modal_columns(response, poles, e) for e in directions)])

    # Equation (3), with partner[i] = i′. A real mode has v = 0, so any partner will do.
    groups = 1 + len(directions)
    u = np.tile(np.vstack([c.real, c[paired].real]), (groups, 1))
    v = np.tile(np.vstack([c.imag, -c[paired].imag]), (groups, 1))
    in_group = np.concatenate([np.where(paired, len(poles) + np.cumsum(paired) - 1, 0), np.flatnonzero(paired)])
    partner = (in_group + fit.modes.order * np.arange(groups)[:, None]).ravel()

    # Equation (4). F is 0 in the rows of the ridge, so those of Q and R play no part.
    QtF, FtR = fit.basis.T @ F, F.T @ fit.residual
    G = F.T @ F - QtF.T @ QtF
    mixed = G[:, partner] * (u @ v.T)
    N = G * (u @ u.T) + mixed + mixed.T + G[partner][:, partner] * (v @ v.T)
    return N, np.sum(FtR * u + FtR[partner] * v, axis=1)


class _Step:
    """Equation (1) as (S N S + μI) S⁻¹δ = S d, with 1/Sᵢ² = Nᵢᵢ + `_LEAST_CURVATURE` ‖R‖² / unitᵢ².

    The unit is a resonance's width for its pole, and 1 for a direction, which is scaled by ‖b‖. A pole at the least
    width keeps its real part if d points to the axis.
    """

    def __init__(self, guarded: Response, omega: Array, fit: LinearFit, least_width: float, moves_inputs: bool) -> None:
        """`omega` holds the frequencies without the guards."""
        modes = fit.modes
        self._omega, self._modes, self._least_width = omega, modes, least_width
        self._directions = input_directions(modes.inputs) if moves_inputs else []
        N, d = normal_equations(guarded, fit, self._directions)

        widths = -modes.poles.real
        is_narrowest = widths <= SAME_WIDTH * least_width * sample_gaps(omega, modes.poles)
        self._free = free = np.ones(len(d), bool)
        free[: len(widths)] = ~(is_narrowest & (d[: len(widths)] > 0))

        units = np.concatenate([widths, widths[modes.paired], np.ones(len(d) - modes.order)])
        curvatures = (N.diagonal() * units**2).clip(0) + _LEAST_CURVATURE * norm(fit.residual) ** 2
        self._S = S = (units / np.sqrt(curvatures + TINY))[free]
        self._SNS, self._Sd = N[free][:, free] * S * S[:, None], S * d[free]

    def take(self, mu: float) -> Modes | None:
        """Return the modes at θ + δ, or None if μ is too small for a Cholesky decomposition."""
        modes, paired, delta = self._modes, self._modes.paired, np.zeros(len(self._free))
        try:
            factor = spla.cho_factor(self._SNS + mu * np.eye(len(self._SNS)), check_finite=False)
        except np.linalg.LinAlgError:
            return None
        delta[self._free] = self._S * spla.cho_solve(factor, self._Sd, check_finite=False)
        groups = delta.reshape(-1, modes.order)
        z = groups[:, : len(paired)].astype(complex)
        z[:, paired] += 1j * groups[:, len(paired) :]
        poles, limits = modes.poles + z[0], _LEAST_APPROACH * modes.poles
        poles = np.minimum(poles.real, limits.real) + 1j * np.maximum(poles.imag, limits.imag)
        inputs = modes.inputs + sum(x[:, None] * e for x, e in zip(z[1:], self._directions, strict=True))
        return widened(self._omega, replace(modes, poles=poles, inputs=inputs), self._least_width)
