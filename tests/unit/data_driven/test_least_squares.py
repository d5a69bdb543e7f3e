"""The normal equations of a fit, and the elimination of its modes."""

from dataclasses import replace

import numpy as np
import pytest
from support.models import random_model
from support.samples import S

from pymor_spa import sample
from pymor_spa.data_driven.fit.least_squares import linear as least_squares
from pymor_spa.data_driven.fit.least_squares.linear import LinearFit
from pymor_spa.data_driven.fit.least_squares.variable_projection import normal_equations
from pymor_spa.data_driven.fit.order.initial_guesses import removal_order
from pymor_spa.data_driven.fit.problem import Problem
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.models.samples import response_of


def weighted_samples_and_modes(constant, weight_shape):
    rng, poles = np.random.default_rng(0), np.array([-0.3 + 2j, -1, -0.5 + 6j])
    b, c = (rng.standard_normal((3, k)) + 1j * rng.standard_normal((3, k)) * poles.imag[:, None] for k in (2, 3))
    samples = response_of(*sample(random_model(0, 8, 2, 3), S[::10]))
    samples = replace(samples, at_infinity=constant, weights=rng.uniform(0.1, 1, weight_shape))
    return Problem(samples).with_penalty_points(0.1), Modes(poles, b, c, np.zeros((3, 2)))


@pytest.mark.parametrize('condition', [0, 1e6], ids=['QR', 'Cholesky'])
@pytest.mark.parametrize('weight_shape', [30, (30, 3, 2)])
@pytest.mark.parametrize('constant', [None, np.ones((3, 2))])
def test_normal_equations_agree_with_finite_differences(monkeypatch, constant, weight_shape, condition):
    monkeypatch.setattr(least_squares, '_MAX_CHOLESKY_CONDITION', condition)
    samples, start = weighted_samples_and_modes(constant, weight_shape)
    best, h = LinearFit(samples, start, 0), 1e-6
    modes, changes = best.modes, h * np.vstack([np.eye(3), 1j * np.eye(3)[[0, 2]]])

    def derivatives(name, steps):
        pairs = ([replace(modes, **{name: getattr(modes, name) + sign * z}) for sign in (1, -1)] for z in steps)
        return [(down.misfit(samples) - up.misfit(samples)).ravel().view(float) / (2 * h) for up, down in pairs]

    D = derivatives('poles', changes) + derivatives('inputs', [np.outer(z, e) for e in np.eye(2) for z in changes])
    linear = derivatives('outputs', [np.outer(z, e) for e in np.eye(3) for z in changes])
    linear += derivatives('constant', h * np.eye(6).reshape(6, 3, 2)) if constant is None else []
    D, Q, residual = np.array(D), np.linalg.qr(np.array(linear).T)[0], modes.misfit(samples).ravel().view(float)

    N, d = normal_equations(best, True)
    assert best.cost == pytest.approx(residual @ residual) and abs(residual @ Q).max() < 1e-7 * best.cost**0.5
    np.testing.assert_allclose(N, D @ D.T - D @ Q @ Q.T @ D.T, atol=1e-7 * abs(N).max())
    np.testing.assert_allclose(d, D @ residual, atol=1e-6 * abs(d).max())


@pytest.mark.parametrize('weight_shape', [30, (30, 3, 2)])
def test_elimination_agrees_with_fitting_every_subset(weight_shape):
    samples, modes = weighted_samples_and_modes(None, weight_shape)

    def cost(kept):
        return LinearFit(samples, modes.select(np.array(sorted(kept), int)), 0).cost

    left = {0, 1, 2}
    for k in removal_order(LinearFit(samples, modes, 0), 5):
        assert k == min(left, key=lambda j: (cost(left - {j}) - cost(left)) / (1 + modes.paired[j]))
        left.remove(k)
    assert not left
