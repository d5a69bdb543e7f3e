"""From the arguments of a data-driven reductor to the samples and rules that it works on."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymor_spa.data_driven.quadrature.rules import Rules, alternating_rules, checked_rules, trapezoid_rule
from pymor_spa.errors import EvaluationError, InputError
from pymor_spa.linalg.basics import Array
from pymor_spa.models.samples import (
    Response,
    distinct_frequencies,
    frequencies,
    nearest_frequencies,
    response_of,
    unpack_samples,
)
from pymor_spa.progress import progress
from pymor_spa.response.evaluators import can_evaluate
from pymor_spa.response.sampling import Sampler, sampler

#: The time of a product with the data matrices grows with the square of this count.
_MAX_FREQUENCIES = 50_000
#: Frequencies times ports is the length of a singular vector, of which hundreds are stored.
_MAX_PORT_SAMPLES = 200_000


@progress('Sampling')
def samples_and_rules(
    s: Any, Hs: Any, dHs: Any, rules: Any, mu: Any, pool: Any, *, needs_dc: bool
) -> tuple[Response, Rules]:
    """Return the checked samples, and the two quadrature rules whose nodes are among them.

    The arguments are those of `QuadSPAReductor`. A model is evaluated at the nodes, and with `needs_dc` also at 0.
    """
    s, Hs = unpack_samples(s, Hs)
    if rules is not None:
        rules = checked_rules(rules)
    if can_evaluate(Hs):
        if dHs is not None:
            raise InputError('dHs goes with an array Hs. To sample derivatives, pass a TransferFunction with dtf.')
        with sampler(Hs, mu, pool) as source:
            response = _evaluated(source, s, rules, needs_dc)
    elif mu is not None or pool is not None:
        raise InputError('mu and pool have no effect on given samples. Pass a model as Hs, or leave them out.')
    else:
        response = response_of(s, Hs, dHs)
        check_sample_count(len(response.omega), response.shape)
    if rules is None:
        rules = _default_rules(response.omega, has_derivatives=dHs is not None)
    _check_nodes(response, rules)
    return response, rules


def _default_rules(omega: Array, has_derivatives: bool) -> Rules:
    """Return trapezoid rules. With derivatives, both can use all frequencies."""
    if not has_derivatives:
        return alternating_rules(omega)
    rule = trapezoid_rule(omega)
    return rule, rule


def _check_nodes(response: Response, rules: Rules) -> None:
    """Raise unless each node has a sample, and each node of both rules has a derivative."""
    if len(response.omega) == 0:
        raise InputError('Too few samples: there is none at a positive frequency.')
    for rule in rules:
        found = nearest_frequencies(response.omega, rule.nodes)[1]
        if not found.all():
            raise InputError(
                f'A rule has the node {rule.nodes[~found][0]:.8g}, but there is no sample there. Add it to s.'
            )
    _shared_nodes(response.omega, rules, response.derivatives is not None)


def _evaluated(source: Sampler, s: Any, rules: Rules | None, needs_dc: bool) -> Response:
    """Sample a model at the nodes of the rules, or else at `s`, with the derivatives and the limit that are needed."""
    points = frequencies(s) if rules is None else np.concatenate([rule.nodes for rule in rules])
    omega = distinct_frequencies(points)[0]
    omega = omega[omega > 0]
    check_sample_count(len(omega), (1, 1))
    shared = _shared_nodes(omega, rules or alternating_rules(omega), source.evaluator.has_derivative)
    shape = source.values(omega[:1]).shape[1:]  # one evaluation tells whether all of them would be too many
    check_sample_count(len(omega), shape)
    response = Response(omega, source.values(omega))
    if len(shared):
        derivatives = np.zeros_like(response.values)
        derivatives[shared] = source.derivatives(omega[shared])
        response = replace(response, derivatives=derivatives)
    if not needs_dc:
        return replace(response, at_infinity=source.evaluator.feedthrough)
    try:
        return replace(response, at_zero=source.values(np.zeros(1))[0].real)
    except EvaluationError as error:
        error.args = (f'{error} If the DC gain is finite all the same, pass it as dc_gain.',)
        raise


def _shared_nodes(omega: Array, rules: Rules, has_derivatives: bool) -> Array:
    """Return the indices of the frequencies that are nodes of both rules. Raise if their derivatives are missing."""
    shared = np.intersect1d(
        nearest_frequencies(omega, rules[0].nodes)[0], nearest_frequencies(omega, rules[1].nodes)[0]
    )
    if len(shared) and not has_derivatives:
        raise InputError(
            f'The nodes of the two rules coincide at ω = {omega[shared[0]]:.8g}, which needs derivatives. '
            'Pass dHs or a model that has them, or rules with different nodes.'
        )
    return shared


def check_sample_count(count: int, shape: tuple[int, ...]) -> None:
    """Raise if so many samples of this shape would take too much time or memory."""
    limit = min(_MAX_FREQUENCIES, _MAX_PORT_SAMPLES // max(shape))
    if count > limit:
        stride = -(-count // limit)  # rounded up
        raise InputError(
            f'{count:,} frequencies are beyond the limit of {limit:,} for samples of shape {shape}. '
            f'Thin them out, for instance with s[::{stride}], or choose them with sample_adaptively.'
        )
