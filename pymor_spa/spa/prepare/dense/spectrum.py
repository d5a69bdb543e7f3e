"""Dividing the poles of a dense model into stable ones, those at 0, and the other unstable or marginal ones."""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla

from pymor_spa.linalg.basics import Array, norm, random_block
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.linalg.schur import block_eigenvalues, stability_margin
from pymor_spa.models.projection import Projection, joined
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.time_scales import (
    NARROW_SPAN,
    WIDE_SPAN,
    Windows,
    is_nonstiff,
    pole_magnitudes,
    schur_part,
)
from pymor_spa.spa.prepare.dense.descriptor import finite_part
from pymor_spa.spa.prepare.unstable_part import Spectrum
from pymor_spa.spa.prepare.zero_poles import count_zero_poles, is_singular_at

#: Of a multiple pole that rounding has scattered around the boundary, one piece at least is no further inside than
#: this many times the noise.
_SUSPECT = 1e6
#: Fractions of the way from a pole to the boundary. They avoid round numbers, as poles do not.
_PATH = np.array([0.83, 0.47, 0.19])
#: After so many poles in a row that are clearly stable, those further inside are too.
_ENOUGH_STABLE = 8


def divide_spectrum(system: StateSpace, margin: float | None, careful: bool) -> Spectrum:
    """With a `margin`, the poles that are no further than that inside the boundary count as unstable, and no others."""
    finite, polynomial = finite_part(system, keeps_polynomial=True)
    empty = Projection.empty(system)
    if finite.system.order == 0:
        return Spectrum(empty, empty, empty, finite.system.D, finite.lifting, 1.0, polynomial)
    whole, noise = schur_part(_centred(finite.system))
    whole = whole.embedded(finite.V, finite.W)
    parts, zero, rates = [(whole, noise)], empty, np.sort(abs(whole.poles))

    has_zero = is_singular_at(system, 0)
    if has_zero or careful or not is_nonstiff(whole.poles):
        centred = _centred(system)
        # Scaling for the Gramians can blur the poles that matter little, which the careful method does not risk.
        estimates = spla.eigvals(_centred(finite.system).standard().A) if careful else whole.poles
        rates = pole_magnitudes(centred, estimates, has_zero=has_zero)
        zeros = count_zero_poles(system, rates) if has_zero else int(np.sum(rates == 0))
        zeros = zeros if margin is None else min(zeros, int(np.sum(rates <= margin)))
        # Multiple poles at 0 or at infinity blur a wide window from outside.
        span = NARROW_SPAN if careful or zeros or whole.order < system.order else WIDE_SPAN
        if zeros == whole.order:
            parts, zero = [], whole
        else:
            windows = Windows(centred, rates, zeros)
            parts, zero = windows.parts(span), windows.zero_part() if zeros else empty
        rates = rates[zeros:]

    origin, stable, unstable = system.steady_point, [empty], [empty]
    for part, noise in parts:
        part = part.shifted(origin)
        if margin is None:
            mask = _unstable_mask(part.system.A, noise + DOUBLE * origin, system.discrete)
        else:
            mask = stability_margin(part.poles, system.discrete) <= margin
        first, second = part.divided(mask)
        unstable.append(first)
        stable.append(second)
    slowest = float(rates[0]) if len(rates) else norm(zero.system.A) or 1.0
    return Spectrum(
        joined(stable), zero.shifted(origin), joined(unstable), finite.system.D, finite.lifting, slowest, polynomial
    )


def _centred(system: StateSpace) -> StateSpace:
    """Move the steady state's point to 0, so that slow poles are small in discrete time too."""
    return replace(system, A=system.A - system.mass) if system.discrete else system


def _unstable_mask(T: Array, noise: Array, discrete: bool) -> Array:
    """Mark the eigenvalues of a real Schur form that are unstable, or could be but for rounding."""
    poles = block_eigenvalues(T)
    margin = stability_margin(poles, discrete)
    mask = margin <= noise
    if np.all(margin > _SUSPECT * noise):
        return mask
    # A piece of a scattered multiple pole is joined to the boundary by points at which T - z is singular up to noise.
    T, misses = spla.rsf2csf(T, np.eye(len(T)))[0], 0
    for i in np.argsort(margin / noise)[mask.sum() :]:
        outward = (poles[i] / abs(poles[i]) if poles[i] else 1) if discrete else 1
        path = poles[i] + outward * margin[i] * _PATH
        mask[i] = all(_smallest_singular_value(T - z * np.eye(len(T))) <= noise[i] for z in path)
        misses = 0 if mask[i] else misses + 1
        if misses == _ENOUGH_STABLE:
            break
    return mask


def _smallest_singular_value(T: Array) -> float:
    if not T.diagonal().all():
        return 0.0
    with np.errstate(all='ignore'):
        x = spla.solve_triangular(T, random_block(len(T), 1), check_finite=False)
        growth = norm(spla.solve_triangular(T, x / norm(x), trans='C', check_finite=False))
    return 1 / growth if np.isfinite(growth) else 0.0
