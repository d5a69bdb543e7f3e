"""Dividing the poles of a dense model into stable ones, those at 0, and the other unstable or marginal ones."""

from dataclasses import replace
from typing import NamedTuple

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
#: this many times its rounding error.
_MAX_SCATTER = 1e6
#: A pole is tested at these fractions of its way to the boundary. They avoid round numbers, as poles do not.
_TEST_FRACTIONS = np.array([0.83, 0.47, 0.19])
#: After so many poles in a row that are clearly stable, those further inside are too.
_MAX_STABLE_IN_A_ROW = 8


class _SchurForms(NamedTuple):
    """The finite poles as spectral projections. In discrete time they are shifted from z = 1 to 0."""

    #: The poles that are not at 0, by time scale. Each part comes with the rounding errors of its poles.
    parts: list[tuple[Projection, Array]]
    #: The poles at 0.
    zero: Projection
    #: The magnitudes of the poles that are not at 0, in ascending order.
    magnitudes: Array


def divide_spectrum(system: StateSpace, margin: float | None, careful: bool) -> Spectrum:
    """Return a dense system as the sum of its stable poles, those at 0, the other unstable ones, and a polynomial.

    With a `margin`, the poles that are no further than that inside the boundary count as unstable, and no others.
    The `careful` method takes a Schur form for each narrow window of magnitudes, even if the system is not stiff.
    """
    finite, polynomial = finite_part(system, keeps_polynomial=True)
    empty = Projection.empty(system)
    D = finite.system.D
    if finite.system.order == 0:
        return Spectrum(empty, empty, empty, D, finite.lifting, 1.0, polynomial)
    parts, zero, magnitudes = _schur_forms(system, finite, margin, careful)

    origin = system.steady_point
    stable = [empty]
    unstable = [empty]
    for part, rounding_errors in parts:
        part = part.shifted(origin)
        if margin is None:
            is_unstable = _unstable_mask(part.system.A, rounding_errors + DOUBLE * origin, system.discrete)
        else:
            is_unstable = stability_margin(part.poles, system.discrete) <= margin
        unstable_poles, stable_poles = part.divided(is_unstable)
        unstable.append(unstable_poles)
        stable.append(stable_poles)
    slowest = float(magnitudes[0]) if len(magnitudes) else (norm(zero.system.A) or 1.0)
    return Spectrum(joined(stable), zero.shifted(origin), joined(unstable), D, finite.lifting, slowest, polynomial)


def _schur_forms(system: StateSpace, finite: Projection, margin: float | None, careful: bool) -> _SchurForms:
    """Return one Schur form of the `finite` part of a system if that is accurate, and else one for each time scale."""
    empty = Projection.empty(system)
    whole, rounding_errors = schur_part(_centred(finite.system))
    whole = whole.embedded(finite.V, finite.W)
    has_zero = is_singular_at(system, 0)
    if not has_zero and not careful and is_nonstiff(whole.poles):
        return _SchurForms([(whole, rounding_errors)], empty, np.sort(abs(whole.poles)))

    centred = _centred(system)
    # Scaling for the Gramians can cost digits of the poles that matter little, which the careful method does not risk.
    estimates = spla.eigvals(_centred(finite.system).standard().A) if careful else whole.poles
    magnitudes = pole_magnitudes(centred, estimates, has_zero=has_zero)
    zero_count = count_zero_poles(system, magnitudes) if has_zero else int(np.sum(magnitudes == 0))
    if margin is not None:
        zero_count = min(zero_count, int(np.sum(magnitudes <= margin)))
    if zero_count == whole.order:
        return _SchurForms([], whole, magnitudes[zero_count:])

    # Multiple poles at 0 or at infinity spread their rounding errors into a wide window from outside.
    has_infinite_poles = whole.order < system.order
    span = NARROW_SPAN if careful or zero_count or has_infinite_poles else WIDE_SPAN
    windows = Windows(centred, magnitudes, zero_count)
    parts = windows.parts(span)
    zero = windows.zero_part() if zero_count else empty
    return _SchurForms(parts, zero, magnitudes[zero_count:])


def _centred(system: StateSpace) -> StateSpace:
    """Move z = 1 to 0 in discrete time, so that slow poles are small there too."""
    return replace(system, A=system.A - system.mass) if system.discrete else system


def _unstable_mask(T: Array, rounding_errors: Array, discrete: bool) -> Array:
    """Mark the eigenvalues of a real Schur form that are unstable, or could be but for rounding."""
    poles = block_eigenvalues(T)
    margins = stability_margin(poles, discrete)
    mask = margins <= rounding_errors
    if np.all(margins > _MAX_SCATTER * rounding_errors):
        return mask

    # A piece of a scattered multiple pole is joined to the boundary by points at which T − z is nearly singular.
    T = spla.rsf2csf(T, np.eye(len(T)))[0]
    stable_in_a_row = 0
    for i in np.argsort(margins / rounding_errors)[mask.sum() :]:
        outward = poles[i] / abs(poles[i]) if discrete and poles[i] != 0 else 1
        path = poles[i] + outward * margins[i] * _TEST_FRACTIONS
        mask[i] = all(_smallest_singular_value(T - z * np.eye(len(T))) <= rounding_errors[i] for z in path)
        stable_in_a_row = 0 if mask[i] else stable_in_a_row + 1
        if stable_in_a_row == _MAX_STABLE_IN_A_ROW:
            break
    return mask


def _smallest_singular_value(T: Array) -> float:
    """Estimate the smallest singular value of a triangular matrix, by one step of inverse iteration."""
    if not T.diagonal().all():
        return 0.0
    with np.errstate(all='ignore'):
        x = spla.solve_triangular(T, random_block(len(T), 1), check_finite=False)
        growth = norm(spla.solve_triangular(T, x / norm(x), trans='C', check_finite=False))
    return 1 / growth if np.isfinite(growth) else 0.0
