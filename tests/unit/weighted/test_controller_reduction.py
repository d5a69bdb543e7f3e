"""Reduced controllers in their loops, against python-control's feedback and SLICOT."""

import re
from dataclasses import replace

import control
import numpy as np
import pytest
from support import cases
from support.models import lti, random_matrices
from support.responses import response
from support.slicot_weighted import sb16ad_controllers
from support.weighted_cases import lqg_loop, mixsyn_loop, peak_sensitivity, stage_loop

from pymor_spa import InputError, LRSPAReductor, SPAWarning, UnstableModelError, reduce_controller, to_control
from pymor_spa.examples import heat_model
from pymor_spa.models.state_space import StateSpace
from pymor_spa.weighted.loop import Loop, closed_loop

s = control.tf('s')


def needs_mixsyn():
    pytest.importorskip('slycot', reason='control.mixsyn needs the slycot extra.')


@pytest.mark.slow
@pytest.mark.parametrize('loop', [stage_loop, lambda: mixsyn_loop(1)], ids=['stage', 'two channels'])
def test_no_more_states_than_slicot(loop):
    needs_mixsyn()
    K, P = loop()
    reduced, limit = reduce_controller(K, P), 1.05 * peak_sensitivity(K, P)
    assert peak_sensitivity(reduced, P) <= limit and reduced.nstates < K.nstates - 4
    theirs = [[peak_sensitivity(k, P) for k in sb16ad_controllers(K, P, r)] for r in range(1, K.nstates)]
    assert reduced.nstates <= next(r for r, peaks in enumerate(theirs, 1) if min(peaks, default=np.inf) <= limit)


def test_slow_pole_beside_a_very_fast_one_stays():
    needs_mixsyn()
    K, P = mixsyn_loop(4)
    assert reduce_controller(K, P, 11).dcgain() == pytest.approx(K.dcgain(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize('step', [0, 1e-3])
def test_integrator_names_and_smallest_order(step):
    K, P = lqg_loop(step)
    K = control.ss(K, inputs='error', outputs='force')
    with pytest.warns(SPAWarning, match='smallest order that works') as caught:
        assert reduce_controller(K, P, 1).nstates == 1
    r = int(re.search(r'works is (\d+)', str(caught[0].message))[1])
    reduced = reduce_controller(K, P, r)
    assert (reduced.nstates, reduced.input_labels, reduced.output_labels, reduced.dt) == (r, ['error'], ['force'], step)
    assert r < K.nstates / 2 and abs(reduced.poles() - bool(step)).min() < 1e-9
    assert peak_sensitivity(reduced, P) <= 1.05 * peak_sensitivity(K, P)
    with pytest.warns(SPAWarning, match=f'works is {r}'):
        reduce_controller(K, P, r - 1)


def test_large_plant_and_positive_feedback():
    A, B, C, _, _ = heat_model(48).to_matrices()
    plant = lti((A, B[:, [1]], C[[1]]))
    P = to_control(LRSPAReductor(plant).reduce(12))
    K = control.ss((2 + 30 / s) * (s + 50) / (s + 55) / (s / 1e4 + 1) / P.dcgain())
    reduced = reduce_controller(-K, plant, sign=1)
    assert reduced.nstates < 3 and peak_sensitivity(-reduced, P) <= 1.05 * peak_sensitivity(K, P)


def test_feedthrough_in_both():
    P, K = (s + 3) / (s - 1), 2 * (s + 5) * (s + 40) / (s + 4) / (s + 30)
    reduced = reduce_controller(K, P, 1)
    assert reduced.dcgain() == pytest.approx(K.dcgain())
    assert peak_sensitivity(reduced, control.ss(P)) <= 1.05 * peak_sensitivity(control.ss(K), control.ss(P))


def test_bad_loops():
    K, P = 1 + 1 / s / (s + 5), 1 / (s + 1)
    with pytest.raises(UnstableModelError, match='It does with sign=1'):
        reduce_controller(-K, P, 1)
    with pytest.raises(UnstableModelError, match='Check the design'):
        reduce_controller(K, 1 / (s - 5) / (s - 3), 1)
    with pytest.raises(UnstableModelError, match='does not stabilize'):  # 1 + P K vanishes at infinity
        reduce_controller(-(s + 2) / (s + 3), (s + 4) / (s + 1), 1)
    with pytest.raises(InputError, match='controller needs 2 inputs'):
        reduce_controller(K, heat_model(5), 1)
    with pytest.raises(InputError, match='sampling time'):
        reduce_controller(K, control.c2d(P, 0.1), 1)
    with pytest.raises(InputError, match='sign must be'):
        reduce_controller(K, P, 1, sign=0)
    with pytest.raises(InputError, match='order of the controller'):
        reduce_controller(K, P, 3)
    with pytest.raises(InputError, match='positive integer'):
        reduce_controller(K, P, 0.5)


@pytest.mark.slow
def test_margins_hold_at_both_ends_in_any_units():
    full, plant = (control.ss(*system) for system in cases.balancing_robot(1))
    results = []
    for unit in (1, 1e3, 1e-3, 1e9):
        reduced = reduce_controller(*cases.balancing_robot(unit)) * np.diag([1, unit])
        results.append(reduced(3j))
        assert reduced.nstates == 3
        assert peak_sensitivity(reduced, plant) <= 1.05 * peak_sensitivity(full, plant)
        assert peak_sensitivity(plant, reduced) <= 1.05 * peak_sensitivity(plant, full)
    np.testing.assert_allclose(results, [results[0]] * 4, rtol=1e-3)
    with pytest.warns(SPAWarning, match='works is 3'):
        reduce_controller(*cases.balancing_robot(1e3), 2)


@pytest.mark.slow
@pytest.mark.parametrize('seed', range(4))
def test_random_loops_keep_each_margin_in_any_units(seed):
    rng, (A, B, C, _) = np.random.default_rng(seed), random_matrices(seed, 8, 2, 3)
    A = A + 0.3 * np.eye(8)
    F, L = control.lqr(A, B, C.T @ C, np.eye(2))[0], control.lqr(A.T, C.T, B @ B.T, np.eye(3))[0].T
    K, P = control.ss(A - B @ F - L @ C, L, F, 0), control.ss(A, B, C, 0)
    y, u = np.diag(10 ** rng.uniform(-5, 5, 3)), np.diag(10 ** rng.uniform(-5, 5, 2))
    scaled = reduce_controller(np.linalg.inv(u) * K * np.linalg.inv(y), y * P * u)
    assert scaled.nstates == reduce_controller(K, P).nstates < 8
    points = 1j * np.geomspace(1e-2, 1e3, 2000)
    plant, old, new = (system(points).transpose(2, 0, 1) for system in (P, K, u * scaled * y))
    for loops in ((plant @ old, plant @ new), (old @ plant, new @ plant)):
        before, after = (abs(np.linalg.inv(np.eye(X.shape[1]) + X)).max(axis=0).diagonal() for X in loops)
        assert np.all(after <= 1.055 * before)


def test_margins_count_both_ends_and_each_loop():
    P, K = (StateSpace(*random_matrices(seed, 4)) for seed in (0, 1))
    K, points, worst = replace(K, C=0.05 * K.C, D=0 * K.D), 1j * np.geomspace(1e-3, 1e3, 3000), set()
    loop = Loop(P, closed_loop(P, K))

    def peaks(K):
        plant, controller = response(P.to_model(), points), response(K.to_model(), points)
        ends = np.linalg.inv(np.eye(2) + np.array([plant @ controller, controller @ plant]))
        return np.column_stack([np.linalg.norm(ends, 2, (2, 3)).max(axis=1), abs(ends).max(axis=1).diagonal(0, 1, 2)])

    for seed in range(8):
        other = replace(K, D=0.05 * np.random.default_rng(seed).normal(size=(2, 2)))
        rises = peaks(other) / peaks(K)
        worst.add(np.unravel_index(rises.argmax(), rises.shape))
        assert loop.margins(other).rise == pytest.approx(rises.max(), rel=2e-3)
    assert {end for end, _ in worst} == {0, 1} and any(place for _, place in worst)


@pytest.mark.slow
def test_large_plant_with_sensors_of_very_different_size():
    A, B, C, _, _ = heat_model(48).to_matrices()
    lead = control.ss((2 + 30 / s) * (s + 50) / (s + 55) / (s / 1e4 + 1))
    K = np.linalg.inv(response(lti((A, B, C)), [0])[0].real) * control.append(lead, 0.5 * lead)
    even, uneven = (reduce_controller(K * np.diag([1, 1 / unit]), (A, B, C * [[1], [unit]])) for unit in (1, 1e9))
    np.testing.assert_allclose(uneven(20j) @ np.diag([1, 1e9]), even(20j), rtol=1e-3)
