"""Quadrature rules for the Gramians' integrals over frequency.

    P = 1/(2π) ∫ (iωI − A)⁻¹ B Bᵀ (iωI − A)⁻ᴴ dω  over all real ω, and Q likewise with Aᵀ and Cᵀ.

The integrand at −ω is the conjugate of that at ω, so a rule needs positive nodes only.
"""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_legendre

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array
from pymor_spa.models.samples import checked_band, distinct_frequencies, frequencies


class QuadratureRule(NamedTuple):
    """Positive frequencies in rad/s, and positive weights with ∫ f(ω) dω ≈ Σ weights · f(nodes) over ω > 0.

    The reductors add the negative frequencies and the factor 1/(2π).
    """

    nodes: Array
    weights: Array

    def reciprocal(self) -> 'QuadratureRule':
        """Return the rule after the substitution ω → 1/ω."""
        return QuadratureRule(1 / self.nodes[::-1], (self.weights / self.nodes**2)[::-1])

    def scaled(self, factor: float) -> 'QuadratureRule':
        """Return the rule for frequencies multiplied by `factor`."""
        return QuadratureRule(factor * self.nodes, factor * self.weights)


#: The rules for the observability and the controllability Gramian.
Rules = tuple[QuadratureRule, QuadratureRule]


def trapezoid_rule(nodes: Any) -> QuadratureRule:
    """Return the trapezoid rule from the lowest to the highest of at least two positive frequencies.

    Examples
    --------
    >>> from pymor_spa import trapezoid_rule
    >>> trapezoid_rule([1, 2, 4]).weights
    array([0.5, 1.5, 1. ])
    """
    omega = distinct_frequencies(frequencies(nodes, 'nodes'))[0]
    if len(omega) < 2 or omega[0] == 0:
        raise InputError('The trapezoid rule needs at least two distinct frequencies, all above 0.')
    return QuadratureRule(omega, np.convolve(np.diff(omega), [0.5, 0.5]))


def gauss_legendre_rule(lowest: float, highest: float, count: int) -> QuadratureRule:
    """Return the Gauss-Legendre rule in log ω for a band in rad/s.

    Examples
    --------
    >>> from pymor_spa import gauss_legendre_rule
    >>> nodes, weights = gauss_legendre_rule(1, 100, 12)
    >>> round(float(weights @ nodes**-2), 8)
    0.99
    """
    _check_rule_arguments(count, *checked_band((lowest, highest)))
    x, weights = roots_legendre(count)
    half_width = np.log(highest / lowest) / 2
    nodes = lowest * np.exp(half_width * (x + 1))
    return QuadratureRule(nodes, half_width * weights * nodes)


def clenshaw_curtis_rule(scale: float, count: int) -> QuadratureRule:
    """Return Boyd's Clenshaw-Curtis rule for the whole axis, which substitutes ω = `scale` · tan t.

    Half of the nodes lie below `scale`, so choose it in the middle of the dynamics.

    Examples
    --------
    >>> from pymor_spa import clenshaw_curtis_rule
    >>> nodes, weights = clenshaw_curtis_rule(2, 12)
    >>> round(float(weights @ (2 / (1 + nodes**2))), 8)
    3.14159265
    """
    _check_rule_arguments(count, scale)
    # Midpoints need no value at infinity, where the substituted integrand of a Gramian does not vanish.
    step = np.pi / (2 * count)
    t = (np.arange(count) + 0.5) * step
    return QuadratureRule(scale * np.tan(t), scale * step / np.cos(t) ** 2)


def alternating_rules(omega: Array) -> Rules:
    """Deal the frequencies out to the observability and the controllability Gramian, as the paper does."""
    if len(omega) < 4:
        raise InputError(f'Too few samples: there are {len(omega)} distinct positive frequencies. Pass at least 4.')
    return trapezoid_rule(omega[::2]), trapezoid_rule(omega[1::2])


def checked_rules(rules: Any) -> Rules:
    """Return the user's two rules with distinct, ascending nodes, or raise."""
    try:
        (first_nodes, first_weights), (second_nodes, second_weights) = rules
    except (TypeError, ValueError) as error:
        raise InputError('rules must be two (nodes, weights) pairs: observability, then controllability.') from error
    return _checked_rule(first_nodes, first_weights), _checked_rule(second_nodes, second_weights)


def _checked_rule(nodes: Any, weights: Any) -> QuadratureRule:
    nodes = frequencies(nodes, 'nodes')
    weights = np.atleast_1d(weights)
    if weights.shape != nodes.shape:
        raise InputError(
            f'A rule has nodes of shape {nodes.shape} and weights of shape {weights.shape}. They must agree.'
        )
    has_positive_weights = weights.dtype.kind in 'iuf' and np.all((weights > 0) & np.isfinite(weights))
    if nodes.min() <= 0 or not has_positive_weights:
        raise InputError('The nodes and weights of a rule must be positive. The negative frequencies are implied.')
    nodes, positions = distinct_frequencies(nodes)
    return QuadratureRule(nodes, np.bincount(positions, weights))


def _check_rule_arguments(count: int, *omega: float) -> None:
    is_count_valid = isinstance(count, Integral) and count >= 1
    are_frequencies_valid = all(isinstance(w, Real) and 0 < w < np.inf for w in omega)
    if not (is_count_valid and are_frequencies_valid):
        raise InputError(f'A rule needs positive finite frequencies and a positive count, not {omega} and {count!r}.')
