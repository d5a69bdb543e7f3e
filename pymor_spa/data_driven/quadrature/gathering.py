"""From the arguments of a data-driven reductor to the samples and rules that it works on."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymor_spa.data_driven.quadrature.rules import Rules, alternating_rules, checked_rules, trapezoid_rule
from pymor_spa.errors import EvaluationError, InputError
from pymor_spa.linalg.basics import Array
from pymor_spa.models.samples import Response, distinct, frequencies, nearest, response_of, unpack
from pymor_spa.progress import progress
from pymor_spa.response.evaluators import can_evaluate
from pymor_spa.response.sampling import Sampler, sampler

#: The time of a product with the data matrices grows with the square of this count.
MOST_FREQUENCIES = 50_000
#: Frequencies times ports is the length of a singular vector, of which hundreds are stored.
MOST_PORT_SAMPLES = 200_000


@progress('Sampling')
def gather(s: Any, Hs: Any, dHs: Any, rules: Any, mu: Any, pool: Any, *, needs_dc: bool) -> tuple[Response, Rules]:
    s, Hs = unpack(s, Hs)
    rules = None if rules is None else checked_rules(rules)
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
        rules = alternating_rules(response.omega) if dHs is None else (trapezoid_rule(response.omega),) * 2
    if len(response.omega) == 0:
        raise InputError('Too few samples: there is none at a positive frequency.')
    for rule in rules:
        found = nearest(response.omega, rule.nodes)[1]
        if not found.all():
            raise InputError(
                f'A rule has the node {rule.nodes[~found][0]:.8g}, but there is no sample there. Add it to s.'
            )
    _shared_nodes(response.omega, rules, response.derivatives is not None)
    return response, rules


def _evaluated(source: Sampler, s: Any, rules: Rules | None, needs_dc: bool) -> Response:
    omega = distinct(frequencies(s) if rules is None else np.concatenate([rule.nodes for rule in rules]))[0]
    omega = omega[omega > 0]
    check_sample_count(len(omega), (1, 1))
    shared = _shared_nodes(omega, rules or alternating_rules(omega), source.evaluator.has_derivative)
    check_sample_count(len(omega), source.values(omega[:1]).shape[1:])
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
    shared = np.intersect1d(nearest(omega, rules[0].nodes)[0], nearest(omega, rules[1].nodes)[0])
    if len(shared) and not has_derivatives:
        raise InputError(
            f'The nodes of the two rules coincide at ω = {omega[shared[0]]:.8g}, which needs derivatives. '
            'Pass dHs or a model that has them, or rules with different nodes.'
        )
    return shared


def check_sample_count(count: int, shape: tuple[int, ...]) -> None:
    limit = min(MOST_FREQUENCIES, MOST_PORT_SAMPLES // max(shape))
    if count > limit:
        raise InputError(
            f'{count:,} frequencies are beyond the limit of {limit:,} for samples of shape {shape}. '
            f'Thin them out, for instance with s[::{-(-count // limit)}], or choose them with sample_adaptively.'
        )
