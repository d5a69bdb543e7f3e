"""Moving poles and inputs to lower the error: variable projection with Levenberg-Marquardt steps.

For given poles and inputs θ, `least_squares` finds the outputs X and the residual R = Y − Φ(θ) X. That leaves a cost
in θ alone. Kaufman's approximation of the Jacobian of R is −P Dᵢ, where Dᵢ = (∂Φ/∂θᵢ) X, and P = I − Q Qᵀ removes
what a change of X can make up for. A step δ solves

    (N + μ S⁻²) δ = d,    Nᵢⱼ = ⟨P Dᵢ, P Dⱼ⟩,    dᵢ = ⟨Dᵢ, R⟩ = −½ ∂cost/∂θᵢ,                    (1)

with a diagonal scaling S. The parameter μ rises until the step lowers the cost, and then falls.

The unknowns are the real and imaginary parts of complex numbers z. Each mode has its pole λ, and the entries of its
input b. Its function g = b/(s − λ) has the derivatives

    ∂g/∂z = b/(s − λ)²  for the pole,    ∂g/∂z = eⱼ/(s − λ)  for entry j.                        (2)

Let f and h be the two columns that Φ would have for ∂g/∂z in place of g. Then

    D = f Re cᵀ + h Im cᵀ  for Re z,    D = h Re cᵀ − f Im cᵀ  for Im z.                         (3)

A real mode has neither h nor Im z. With all f and h as the columns of F, and i′ the other part of the same z, both
cases read Dᵢ = Fᵢ uᵢᵀ + Fᵢ′ vᵢᵀ. So the Jacobian need not be formed: with G = FᵀP F,

    Nᵢⱼ = Gᵢⱼ uᵢᵀuⱼ + Gᵢⱼ′ uᵢᵀvⱼ + Gᵢ′ⱼ vᵢᵀuⱼ + Gᵢ′ⱼ′ vᵢᵀvⱼ,    dᵢ = FᵢᵀR uᵢ + Fᵢ′ᵀR vᵢ.           (4)

Like ΦᵀΦ, G follows from inner products of scalar functions. Outputs with different weights each add their N and d.

See Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems whose variables
separate", SIAM J. Numer. Anal. 10 (1973), and Kaufman, "A variable projection method for solving separable nonlinear
least squares problems", BIT 15 (1975).
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla

from pymor_spa.data_driven.fit.least_squares.linear import Design, LinearFit, coefficients, partners
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.fit.widths import SAME_WIDTH, SHARP, VISIBLE, is_narrow, widened
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.linalg.basics import TINY, Array, norm

#: A step for all inputs has to fit these sizes (50 MB for N, 400 MB for F). Otherwise they follow by linear fits.
_MOST_UNKNOWNS, _MOST_F_ENTRIES = 2500, 50_000_000
#: S N S has a diagonal of at most 1. So μ is lost in rounding below this range, and leaves hardly a step above it.
_LEAST_MU, _MOST_MU = 1e-12, 1e4
#: The first μ, and its factors after a failed step, and after one that was good at the first try.
_FIRST_MU, _MU_RISE, _MU_FALL = 1e-4, 8, 4
#: At this relative error only rounding is left.
_EXACT = 1e-13
#: Little is left to gain if so many steps leave this fraction of the error.
_STALL_STEPS, _STALL = 3, 0.999
#: The guards' weight follows the error once that has fallen to this fraction. Each change costs one more fit.
_REGUARD = 0.7
#: In S, a unit step counts as changing the cost by this fraction at least. That keeps faint modes from jumping far.
_LEAST_CURVATURE = 1e-3
#: A step leaves a pole this fraction of its distance to each axis, so it stays stable, and a pair stays a pair.
_LEAST_APPROACH = 0.25


def variable_projection(
    problem: Problem, modes: Modes, steps: int, goal: float = 0.0, *, sharpen: bool = False, give_up: bool = False
) -> Modes:
    """Return better modes. Stops at the error `goal`, or when progress stalls.

    Visible resonances stay visible, unless `sharpen` is set. With `give_up`, it also stops if the remaining steps
    would not reach the goal at the present pace.
    """
    omega, m = problem.response.omega, problem.response.shape[1]
    least_widths = np.where(is_narrow(omega, modes) | sharpen, SHARP, VISIBLE)
    rows, unknowns = 2 * len(omega) * m, modes.order * (1 + m)
    moves_inputs = m > 1 and unknowns <= _MOST_UNKNOWNS and rows * unknowns <= _MOST_F_ENTRIES
    alternates = m > 1 and not moves_inputs
    mu, errors, guarded_at = _FIRST_MU, [problem.error(modes)], np.inf
    while len(errors) <= steps and errors[-1] > _EXACT and not (errors[-1] <= goal and problem.meets(modes, goal)):
        if errors[-1] < _REGUARD * guarded_at or alternates:
            guarded, ridge, guarded_at = problem.guarded(errors[-1]), problem.ridge(errors[-1]), errors[-1]
            current = LinearFit(guarded, modes.normalized(omega), ridge)
        step = _Step(problem, current, least_widths, moves_inputs)
        first_mu = mu
        while True:
            moved = step.take(mu)
            trial = None if moved is None else LinearFit(guarded, moved, ridge)
            if trial is not None and trial.cost < current.cost:
                break
            mu *= _MU_RISE
            if mu > _MOST_MU:
                return modes
        current, mu = trial, mu if mu > first_mu else max(mu / _MU_FALL, _LEAST_MU)
        modes = alternating_least_squares(problem, trial.modes) if alternates else trial.modes
        errors.append(norm(trial.residual[:, :, : len(omega)]) / problem.response.size)
        if len(errors) > _STALL_STEPS:
            pace = min(errors[-1] / errors[-1 - _STALL_STEPS], 1)
            if pace > _STALL or (give_up and errors[-1] * pace ** ((steps + 1 - len(errors)) / _STALL_STEPS) > goal):
                break
    return modes


def alternating_least_squares(problem: Problem, modes: Modes, rounds: int = 1) -> Modes:
    """Keep the poles, which must be off the imaginary axis, and fit the inputs and the outputs in turn.

    A residue c bᵀ is linear in each factor, and transposing the samples and the model swaps the two.
    """
    omega = problem.response.omega
    for _ in range(rounds):
        error = problem.error(modes)
        guarded, ridge = problem.guarded(error), problem.ridge(error)
        modes = LinearFit(guarded.transposed(), modes.transposed().normalized(omega), ridge).modes.transposed()
        modes = LinearFit(guarded, modes.normalized(omega), ridge).modes
    return modes


def normal_equations(fit: LinearFit, moves_inputs: bool) -> tuple[Array, Array]:
    """Return N and d.

    The unknowns come in groups, for the poles and then for each input. A group has Re z of all modes, then Im z of
    the pairs.
    """
    paired, r = fit.modes.paired, fit.modes.order
    groups = 1 + moves_inputs * fit.modes.inputs.shape[1]
    partner = (partners(paired) + r * np.arange(groups)[:, None]).ravel()
    squares = _squared_fractions(fit.designs[0][0].functions[:r], paired)
    N, d = np.zeros((groups, r, groups, r)), np.zeros((groups, r))
    for design, outputs in fit.designs:
        u, v = coefficients(fit.modes.outputs[:, outputs], paired)  # equation (3)
        G = _projected_products(design, squares, groups)
        residual = fit.residual[:, outputs]
        by_poles = sum(design.brackets(j, part) for j, part in enumerate(design.correlations(squares, residual)))
        FtR = np.vstack([by_poles, *design.correlations(design.functions[:r], residual)[: groups - 1]])

        # Equation (4). F is 0 in the rows of the ridge, so those of Q and R play no part.
        swapped, uv = G[partner], u @ v.T
        for part, factor in ((G, u @ u.T), (swapped, uv.T), (swapped.T, uv), (swapped.T[partner], v @ v.T)):
            N += part.reshape(N.shape) * factor[:, None, :]
        d += np.sum(FtR.reshape(groups, r, -1) * u + FtR[partner].reshape(groups, r, -1) * v, axis=2)
    return N.reshape(d.size, d.size), d.ravel()


def _squared_fractions(functions: Array, paired: Array) -> Array:
    """Return φ and ψ for 1/(s − λ)², which are (φ² − ψ²)/2 and φ ψ."""
    phi, psi = functions[: len(paired)], functions[len(paired) :]
    squares = phi * phi
    squares[paired] -= psi * psi
    return np.vstack([squares / 2, phi[paired] * psi])


def _projected_products(design: Design, squares: Array, groups: int) -> Array:
    """Return G for the columns F of equation (2)."""
    r = len(squares)
    if design.basis is not None:
        F = np.zeros((groups, r, len(design.inputs), 2 * squares.shape[1]))
        for j in design.inputs:
            F[0, :, j] = design.brackets(j, design.weighted(j, squares))
            if groups > 1:
                F[1 + j, :, j] = design.weighted(j, design.functions[:r])
        projected = F.reshape(groups * r, -1)
        projected -= (projected @ design.basis) @ design.basis.T
        return projected @ projected.T
    FtF, PhitF = np.zeros((groups, r, groups, r)), np.zeros((len(design.R), groups, r))
    for j in design.inputs:
        if j < design.weights.shape[1]:
            weighted = design.weighted(j, squares)
            among, across = weighted @ weighted.T, weighted @ design.weighted(j, design.functions).T
        with_poles = design.brackets(j, across)
        FtF[0, :, 0] += design.brackets(j, design.brackets(j, among).T)
        PhitF[:, 0] += design.columns(j, with_poles.T)
        if groups > 1:
            FtF[0, :, 1 + j], FtF[1 + j, :, 0] = with_poles[:, :r], with_poles[:, :r].T
            FtF[1 + j, :, 1 + j] = design.products[j][:r, :r]
            PhitF[:, 1 + j] = design.columns(j, design.products[j][:, :r])
    QtF = spla.solve_triangular(design.R, PhitF.reshape(len(PhitF), -1), trans='T', check_finite=False)
    return FtF.reshape(groups * r, -1) - QtF.T @ QtF


class _Step:
    """Equation (1) as (S N S + μI) S⁻¹δ = S d, with 1/Sᵢ² = Nᵢᵢ + `_LEAST_CURVATURE` ‖R‖² / unitᵢ².

    The unit is a pole's distance from the band for that pole, and ‖b‖ for an input. A pole at its least width keeps
    its real part if d points to the axis.
    """

    def __init__(self, problem: Problem, fit: LinearFit, least_widths: Array, moves_inputs: bool) -> None:
        modes, omega = fit.modes, problem.response.omega
        self._problem, self._modes, self._least_widths = problem, modes, least_widths
        N, d = normal_equations(fit, moves_inputs)

        is_held = is_narrow(omega, modes, SAME_WIDTH * least_widths) & (d[: len(modes.poles)] * modes.poles.real < 0)
        distances = np.hypot(modes.poles.real, modes.poles.imag - modes.poles.imag.clip(omega[0], omega[-1]))
        by_group = [distances] + [np.linalg.norm(modes.inputs, axis=1)] * (len(d) // modes.order - 1)
        units = np.concatenate([np.append(unit, unit[modes.paired]) for unit in by_group])
        curvatures = (N.diagonal() * units**2).clip(0) + _LEAST_CURVATURE * norm(fit.residual) ** 2
        self._S = S = units / np.sqrt(curvatures + TINY)
        S[np.flatnonzero(is_held)] = 0
        N *= S
        N *= S[:, None]
        self._SNS, self._Sd = N, S * d

    def take(self, mu: float) -> Modes | None:
        """Return the modes at θ + δ, or None if μ is too small for a Cholesky decomposition."""
        modes, paired, shifted = self._modes, self._modes.paired, self._SNS.copy()
        shifted[np.diag_indices_from(shifted)] += mu
        factor, failed = spla.lapack.dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)
        if failed:
            return None
        groups = (self._S * spla.cho_solve((factor, True), self._Sd, check_finite=False)).reshape(-1, modes.order)
        z = groups[:, : len(paired)].astype(complex)
        z[:, paired] += 1j * groups[:, len(paired) :]
        poles, limits = modes.poles + z[0], _LEAST_APPROACH * modes.poles
        real = np.minimum(poles.real, limits.real) if self._problem.stable else poles.real
        inputs = modes.inputs + z[1:].T if len(z) > 1 else modes.inputs
        moved = replace(modes, poles=real + 1j * np.maximum(poles.imag, limits.imag), inputs=inputs)
        return widened(self._problem.response.omega, moved, self._least_widths)
