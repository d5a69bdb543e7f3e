"""Reduced controllers in their loops, against python-control's feedback and SLICOT."""

import re

import control
import numpy as np
import pytest
from slicot_weighted import sb16ad_controllers
from support import lti
from weighted_cases import lqg_loop, mixsyn_loop, peak_sensitivity, stage_loop

from pymor_spa import InputError, LRSPAReductor, SPAWarning, UnstableModelError, reduce_controller, to_control
from pymor_spa.examples import heat_model

s = control.tf('s')


def needs_mixsyn():
    pytest.importorskip('slycot', reason='control.mixsyn needs the slycot extra.')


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
