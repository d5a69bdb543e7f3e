"""Force a route of compression, or ask which one a model gets."""

from contextlib import contextmanager
from dataclasses import replace

from pymor_spa.models.convert.to_lti import as_lti
from pymor_spa.spa.compress.plan import current_plan, following, plan_for
from pymor_spa.spa.prepare.model import Options, prepare


@contextmanager
def large_beyond(order=0):
    """Give a model of more states the route of a huge one: no dense solver to fall back on, and few points of check."""
    with following(lambda model: replace(plan_for(model, [order] * 3), check_budget=0)):
        yield


def first_method(model, mu=None):
    """Return the method of compression that a reductor with default options would try first."""
    return current_plan(prepare(as_lti(model, mu), Options())).try_in_turn[0]
