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

#: The orders of the Butterworth filters. Steep flanks waste fewer states, and gentle ones break stability less often.
_FILTER_ORDERS = (4, 2)


def weighted_factors(measure: WeightedError) -> list[tuple[Array, Array]]:
    """Return factors of P and Q for each f. The first pair is for the weighting exactly as it was asked for."""
    core, target, weighting = measure.core, measure.everywhere, measure.weighting
    omega, inside = target.omega, weighting.contains(target.omega)
    shares = [_trapezoid(omega, inside[1:] & inside[:-1])]
    if weighting.bands:
        whole = _trapezoid(omega, np.ones(len(omega) - 1))
        shares += [whole * _butterworth(omega, weighting.bands, order) for order in _FILTER_ORDERS]
    roots = np.sqrt(np.array(shares) * (core.sampling_time or 1) / np.pi)
    reach = _factors(core, omega, target.right, roots)
    sight = _factors(core.dual(), omega, target.left.swapaxes(1, 2), roots)
    return [(U, L[::-1]) for U, L in zip(reach, sight, strict=True)]


def _trapezoid(omega: Array, counts: Array) -> Array:
    """Return the rule's weights, for the intervals that count."""
    halves = np.pad(np.diff(omega) * counts / 2, 1)
    return halves[1:] + halves[:-1]


def _butterworth(omega: Array, bands: Bands, order: int) -> Array:
    """Return f² of band-pass filters."""
    detuning = np.array([(omega / high - low / omega) / (1 - low / high) for low, high in bands])
    return 1 / (1 + abs(detuning).min(axis=0).clip(max=1 / EPS) ** (2 * order))


def _factors(form: StateSpace, omega: Array, weights: Array, roots: Array) -> list[Array]:
    triangles = [np.zeros((0, form.order)) for _ in roots]
    for chunk in form.batches(len(omega)):
        X = (form.states(axis_points(omega[chunk], form.sampling_time)) @ weights[chunk]).swapaxes(1, 2)
        for k, root in enumerate(roots[:, chunk]):
            rows = (X[root > 0] * root[root > 0, None, None]).reshape(-1, form.order)
            triangles[k] = triangular_factor(np.vstack([triangles[k], rows.real, rows.imag]))
    return [R.T for R in triangles]
