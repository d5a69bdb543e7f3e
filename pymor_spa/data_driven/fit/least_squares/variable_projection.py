"""Moving poles and inputs to lower the error: variable projection with Levenberg-Marquardt steps.

For given poles and inputs θ, `LinearFit` finds the outputs X and the residual R = Y − Φ(θ) X. That leaves a cost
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

from pymor_spa.data_driven.fit.least_squares.linear import DesignMatrix, LinearFit, coefficients, partners
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.fit.widths import MIN_WIDTH, VISIBLE_WIDTH, WIDTH_SLACK, is_narrow, widened
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.linalg.basics import TINY, Array, norm
from pymor_spa.models.samples import Response

#: A step moves the inputs too if it has at most so many unknowns (50 MB for N). Otherwise they follow by linear fits.
_MAX_UNKNOWNS = 2500
#: For such a step, F may have at most so many entries (400 MB).
_MAX_F_ENTRIES = 50_000_000
#: S N S has a diagonal of at most 1, so a smaller μ is lost in rounding.
_MIN_MU = 1e-12
#: A larger μ leaves hardly a step.
_MAX_MU = 1e4
#: The first step is tried with this μ.
_FIRST_MU = 1e-4
#: After a failed step, μ is multiplied by this.
_MU_INCREASE = 8
#: After a step that was good at the first try, μ is divided by this.
_MU_DECREASE = 4
#: At this relative error only rounding is left.
_MIN_ERROR = 1e-13
#: The rate of convergence is measured over this many steps.
_STAGNATION_STEPS = 3
#: Little is left to gain if those steps leave this fraction of the error.
_STAGNATION_RATIO = 0.999
#: The weight of the penalty follows the error once that has fallen to this fraction. Each change costs one more fit.
_PENALTY_UPDATE_RATIO = 0.7
#: In S, a unit step counts as changing the cost by this fraction at least. That keeps faint modes from jumping far.
_MIN_CURVATURE = 1e-3
#: A step leaves a pole this fraction of its distance to each axis, so it stays stable, and a pair stays a pair.
_MIN_DISTANCE_FRACTION = 0.25


def variable_projection(
    problem: Problem, modes: Modes, steps: int, goal: float = 0.0, *, sharpen: bool = False, give_up: bool = False
) -> Modes:
    """Return better modes after at most so many steps. Stop at the error `goal`, or when the error stagnates.

    Visible resonances stay visible, unless `sharpen` is set. With `give_up`, also stop if the remaining steps
    would not reach the goal at the present rate.
    """
    omega = problem.response.omega
    min_widths = np.where(is_narrow(omega, modes) | sharpen, MIN_WIDTH, VISIBLE_WIDTH)
    has_several_inputs = problem.response.shape[1] > 1
    moves_inputs = has_several_inputs and _can_afford_moving_inputs(problem.response, modes.order)
    alternates = has_several_inputs and not moves_inputs

    mu = _FIRST_MU
    errors = [problem.error(modes)]
    error_of_penalty = np.inf  # the error for which the penalty was last weighted
    while len(errors) <= steps and errors[-1] > _MIN_ERROR:
        error = errors[-1]
        if error <= goal and problem.meets(modes, goal):
            break
        if error < _PENALTY_UPDATE_RATIO * error_of_penalty or alternates:
            error_of_penalty = error
            penalized = problem.with_penalty_points(error)
            ridge = problem.ridge(error)
            fit = LinearFit(penalized, modes.normalized(omega), ridge)

        descent = _descent(_Step(problem, fit, min_widths, moves_inputs), mu, fit.cost, penalized, ridge)
        if descent is None:
            break
        fit, mu = descent
        modes = alternating_least_squares(problem, fit.modes) if alternates else fit.modes
        errors.append(norm(fit.residual[:, :, : len(omega)]) / problem.response.size)

        if len(errors) > _STAGNATION_STEPS:
            rate = min(errors[-1] / errors[-1 - _STAGNATION_STEPS], 1)
            steps_left = steps + 1 - len(errors)
            has_stagnated = rate > _STAGNATION_RATIO
            is_hopeless = give_up and errors[-1] * rate ** (steps_left / _STAGNATION_STEPS) > goal
            if has_stagnated or is_hopeless:
                break
    return modes


def _can_afford_moving_inputs(response: Response, order: int) -> bool:
    """Tell whether N and F are small enough with all inputs among the unknowns."""
    m = response.shape[1]
    rows = 2 * len(response.omega) * m
    unknowns = order * (1 + m)
    return unknowns <= _MAX_UNKNOWNS and rows * unknowns <= _MAX_F_ENTRIES


def _descent(step: '_Step', mu: float, cost: float, samples: Response, ridge: float) -> tuple[LinearFit, float] | None:
    """Raise μ until the step lowers `cost`. Return the new fit and the μ for the next step, or None if no μ does."""
    next_mu = max(mu / _MU_DECREASE, _MIN_MU)
    while mu <= _MAX_MU:
        moved = step.take(mu)
        if moved is not None:
            trial = LinearFit(samples, moved, ridge)
            if trial.cost < cost:
                return trial, next_mu
        mu *= _MU_INCREASE
        next_mu = mu
    return None


def alternating_least_squares(problem: Problem, modes: Modes, rounds: int = 1) -> Modes:
    """Keep the poles, which must be off the imaginary axis, and fit the inputs and the outputs in turn.

    A residue c bᵀ is linear in each factor, and transposing the samples and the model swaps the two.
    """
    omega = problem.response.omega
    for _ in range(rounds):
        error = problem.error(modes)
        penalized = problem.with_penalty_points(error)
        ridge = problem.ridge(error)
        modes = LinearFit(penalized.transposed(), modes.transposed().normalized(omega), ridge).modes.transposed()
        modes = LinearFit(penalized, modes.normalized(omega), ridge).modes
    return modes


def normal_equations(fit: LinearFit, moves_inputs: bool) -> tuple[Array, Array]:
    """Return N and d of equation (1).

    The unknowns come in groups, for the poles and then for each input. A group has Re z of all modes, then Im z of
    the pairs.
    """
    paired = fit.modes.paired
    r = fit.modes.order
    groups = 1 + fit.modes.inputs.shape[1] if moves_inputs else 1
    partner = (partners(paired) + r * np.arange(groups)[:, None]).ravel()  # i′ for each i
    first_design, _ = fit.designs[0]  # all have the same functions
    squares = _squared_fractions(first_design.functions[:r], paired)
    N = np.zeros((groups, r, groups, r))
    d = np.zeros((groups, r))
    for design, outputs in fit.designs:
        u, v = coefficients(fit.modes.outputs[:, outputs], paired)  # equation (3)
        G = _projected_products(design, squares, groups)
        residual = fit.residual[:, outputs]
        by_poles = sum(design.combined(j, part) for j, part in enumerate(design.correlations(squares, residual)))
        by_inputs = design.correlations(design.functions[:r], residual)[: groups - 1]
        FtR = np.vstack([by_poles, *by_inputs])

        # Equation (4). F is 0 in the rows of the ridge, so those of Q and R play no part.
        swapped = G[partner]
        uv = u @ v.T
        for part, factor in ((G, u @ u.T), (swapped, uv.T), (swapped.T, uv), (swapped.T[partner], v @ v.T)):
            N += part.reshape(N.shape) * factor[:, None, :]
        d += np.sum(FtR.reshape(groups, r, -1) * u + FtR[partner].reshape(groups, r, -1) * v, axis=2)
    return N.reshape(d.size, d.size), d.ravel()


def _squared_fractions(functions: Array, paired: Array) -> Array:
    """Return φ and ψ for 1/(s − λ)², which are (φ² − ψ²)/2 and φ ψ."""
    phi = functions[: len(paired)]
    psi = functions[len(paired) :]
    squares = phi * phi
    squares[paired] -= psi * psi
    return np.vstack([squares / 2, phi[paired] * psi])


def _projected_products(design: DesignMatrix, squares: Array, groups: int) -> Array:
    """Return G = FᵀP F for the columns F of equation (2)."""
    if design.basis is not None:
        return _products_from_columns(design, design.basis, squares, groups)
    return _products_from_functions(design, squares, groups)


def _products_from_columns(design: DesignMatrix, Q: Array, squares: Array, groups: int) -> Array:
    """Return G by forming F and projecting it, as an ill-conditioned Φ requires."""
    r = len(squares)
    F = np.zeros((groups, r, len(design.inputs), 2 * squares.shape[1]))
    for j in design.inputs:
        F[0, :, j] = design.combined(j, design.weighted(j, squares))
        if groups > 1:
            F[1 + j, :, j] = design.weighted(j, design.functions[:r])
    projected = F.reshape(groups * r, -1)
    projected -= (projected @ Q) @ Q.T
    return projected @ projected.T


def _products_from_functions(design: DesignMatrix, squares: Array, groups: int) -> Array:
    """Return G = FᵀF − (QᵀF)ᵀ(QᵀF) with QᵀF = R⁻ᵀΦᵀF, from the inner products of the scalar functions alone."""
    r = len(squares)
    FtF = np.zeros((groups, r, groups, r))
    PhitF = np.zeros((len(design.R), groups, r))
    for j in design.inputs:
        has_own_weights = j < design.weights.shape[1]
        if has_own_weights:  # otherwise the products of the first input serve again
            weighted = design.weighted(j, squares)
            squares_by_squares = weighted @ weighted.T
            squares_by_functions = weighted @ design.weighted(j, design.functions).T
        poles_by_functions = design.combined(j, squares_by_functions)
        FtF[0, :, 0] += design.combined(j, design.combined(j, squares_by_squares).T)
        PhitF[:, 0] += design.columns(j, poles_by_functions.T)
        if groups > 1:
            FtF[0, :, 1 + j] = poles_by_functions[:, :r]
            FtF[1 + j, :, 0] = poles_by_functions[:, :r].T
            FtF[1 + j, :, 1 + j] = design.products[j][:r, :r]
            PhitF[:, 1 + j] = design.columns(j, design.products[j][:, :r])
    QtF = spla.solve_triangular(design.R, PhitF.reshape(len(PhitF), -1), trans='T', check_finite=False)
    return FtF.reshape(groups * r, -1) - QtF.T @ QtF


class _Step:
    """A Levenberg-Marquardt step from one fit, for any μ.

    Equation (1) is solved as (S N S + μI) S⁻¹δ = S d, with 1/Sᵢ² = Nᵢᵢ + `_MIN_CURVATURE` ‖R‖² / unitᵢ². The unit is a
    pole's distance from the band for that pole, and ‖b‖ for an input. A pole at its minimum width keeps its real part
    if d points to the axis.
    """

    def __init__(self, problem: Problem, fit: LinearFit, min_widths: Array, moves_inputs: bool) -> None:
        modes = fit.modes
        omega = problem.response.omega
        self._problem = problem
        self._modes = modes
        self._min_widths = min_widths
        N, d = normal_equations(fit, moves_inputs)

        distances = np.hypot(modes.poles.real, modes.poles.imag - modes.poles.imag.clip(omega[0], omega[-1]))
        input_groups = len(d) // modes.order - 1
        by_group = [distances] + [np.linalg.norm(modes.inputs, axis=1)] * input_groups
        units = np.concatenate([np.append(unit, unit[modes.paired]) for unit in by_group])
        curvatures = (N.diagonal() * units**2).clip(0) + _MIN_CURVATURE * norm(fit.residual) ** 2
        S = units / np.sqrt(curvatures + TINY)

        is_at_min_width = is_narrow(omega, modes, WIDTH_SLACK * min_widths)
        moves_to_axis = d[: len(modes.poles)] * modes.poles.real < 0
        S[np.flatnonzero(is_at_min_width & moves_to_axis)] = 0

        N *= S
        N *= S[:, None]
        self._S = S
        self._SNS = N
        self._Sd = S * d

    def take(self, mu: float) -> Modes | None:
        """Return the modes at θ + δ, or None if μ is too small for a Cholesky decomposition."""
        shifted = self._SNS.copy()
        shifted[np.diag_indices_from(shifted)] += mu
        factor, failed = spla.lapack.dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)
        if failed:
            return None
        delta = self._S * spla.cho_solve((factor, True), self._Sd, check_finite=False)

        # The changes of z have one row for the poles, and then one for each input that moves.
        modes = self._modes
        by_group = delta.reshape(-1, modes.order)
        changes = by_group[:, : len(modes.poles)].astype(complex)
        changes[:, modes.paired] += 1j * by_group[:, len(modes.poles) :]
        inputs = modes.inputs + changes[1:].T if len(changes) > 1 else modes.inputs
        poles = modes.poles + changes[0]

        limits = _MIN_DISTANCE_FRACTION * modes.poles
        real = np.minimum(poles.real, limits.real) if self._problem.stable else poles.real
        moved = replace(modes, poles=real + 1j * np.maximum(poles.imag, limits.imag), inputs=inputs)
        return widened(self._problem.response.omega, moved, self._min_widths)
