"""Frequency-weighted Gramians. With X = (iωI − A)⁻¹B and Y = C (iωI − A)⁻¹, they are

    P = (1/π) Re ∫ f² X Wᵢ (X Wᵢ)ᴴ dω,     Q = (1/π) Re ∫ f² (Wₒ Y)ᴴ Wₒ Y dω,     over ω ≥ 0.

With f = 1 these are the Gramians of Enns, "Model reduction with balanced realizations: an error bound and a frequency
weighted generalization", IEEE Conference on Decision and Control, 1984. With f = 1 in the bands and 0 elsewhere they
are those of Gawronski and Juang, "Model reduction in limited time and frequency intervals", International Journal of
Systems Science 21, 1990. Between the two lie the gains f of Butterworth filters.

The trapezoid rule gives factors of P and Q directly, and needs only the weights' values. So a relative error is a
weight like any other, the gain to the power −1/2 on each side, and D need not have an inverse.
"""

import numpy as np

from pymor_spa.linalg.basics import EPS, Array, triangular_factor
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.s_plane import axis_points
from pymor_spa.response.grids import Bands
from pymor_spa.weighted.error import WeightedError

#: The Butterworth filters have these orders. Steep flanks waste fewer states, and gentle ones lose stability less.
_FILTER_ORDERS = (4, 2)


def weighted_factors(measure: WeightedError) -> list[tuple[Array, Array]]:
    """Return factors of P and Q for each f. The first pair is for the weighting exactly as it was asked for."""
    system = measure.stable_part
    target = measure.everywhere
    weighting = measure.weighting
    omega = target.omega
    inside = weighting.contains(omega)

    # Each rule is f² times the weights of the trapezoid rule.
    rules = [_trapezoid(omega, inside[1:] & inside[:-1])]
    if weighting.bands:
        whole_axis = _trapezoid(omega, np.ones(len(omega) - 1))
        rules += [whole_axis * _butterworth(omega, weighting.bands, order) for order in _FILTER_ORDERS]
    roots = np.sqrt(np.array(rules) * (system.sampling_time or 1) / np.pi)

    controllability = _controllability_factors(system, omega, target.right, roots)
    observability = _controllability_factors(system.dual(), omega, target.left.swapaxes(1, 2), roots)
    # The dual has its states in reverse order.
    return [(U, L[::-1]) for U, L in zip(controllability, observability, strict=True)]


def _trapezoid(omega: Array, is_included: Array) -> Array:
    """Return the weights of the trapezoid rule over the included intervals."""
    half_widths = np.pad(np.diff(omega) * is_included / 2, 1)
    return half_widths[1:] + half_widths[:-1]


def _butterworth(omega: Array, bands: Bands, order: int) -> Array:
    """Return f² of band-pass filters."""
    detuning = np.array([(omega / high - low / omega) / (1 - low / high) for low, high in bands])
    return 1 / (1 + abs(detuning).min(axis=0).clip(max=1 / EPS) ** (2 * order))


def _controllability_factors(form: StateSpace, omega: Array, input_weights: Array, roots: Array) -> list[Array]:
    """Return a triangular factor of P for each row of `roots`, which are the square roots of quadrature weights."""
    triangles = [np.zeros((0, form.order)) for _ in roots]
    for chunk in form.batches(len(omega)):
        X = (form.states(axis_points(omega[chunk], form.sampling_time)) @ input_weights[chunk]).swapaxes(1, 2)
        for k, root in enumerate(roots[:, chunk]):
            rows = (X[root > 0] * root[root > 0, None, None]).reshape(-1, form.order)
            triangles[k] = triangular_factor(np.vstack([triangles[k], rows.real, rows.imag]))
    return [R.T for R in triangles]
