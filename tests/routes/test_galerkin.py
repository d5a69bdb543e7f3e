"""Galerkin projection goes only as far as a request needs."""

import copy
import gc
import pickle
import weakref
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse as sps
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cases
from support.models import crank_nicolson, lti
from support.outputs import logged
from support.parametric_models import parametric
from support.plans import large_beyond
from support.responses import assert_same_response
from support.textbook import assert_near_textbook, balanced, textbook_spa

from pymor_spa import ConvergenceError, LRSPAReductor
from pymor_spa.examples import convection_diffusion_model, heat_model
from pymor_spa.models.convert.to_lti import as_lti
from pymor_spa.spa.compress.galerkin import rounds as galerkin
from pymor_spa.spa.compress.methods import GALERKIN
from pymor_spa.spa.compress.plan import Plan, following

pytestmark = [pytest.mark.threaded, pytest.mark.usefixtures('large')]

pytest.importorskip('rslab', reason='Without the inertia from rslab, no model is projected.')
MODELS = {
    'heat': lambda: heat_model(16),
    'flow': lambda: convection_diffusion_model(16, velocity=30),
    'discrete flow': lambda: crank_nicolson(convection_diffusion_model(16, velocity=30), 1e-2),
    'many ports': lambda: lti(cases.power_grid(16, 12)),
}


def rounds(action):
    with logged('pymor.spa.ADI') as messages:
        action()
    return sum(message.startswith('Step') for message in messages)


@pytest.mark.parametrize('kind', MODELS)
def test_low_order_needs_fewer_rounds_and_the_order_of_calls_hardly_matters(kind):
    fom = MODELS[kind]()
    reductor, everything = LRSPAReductor(fom), rounds(LRSPAReductor(fom).hsv)
    first = rounds(lambda: reductor.reduce(2))
    assert 0 < first < everything
    assert first + rounds(reductor.hsv) == everything
    np.testing.assert_allclose(reductor.hsv()[:8], balanced(fom)[1][:8], rtol=1e-5)
    reductor = LRSPAReductor(fom)
    for r, s0 in ((2, None), (3, np.inf), (7, 3.0), (2, None)):
        assert_near_textbook(reductor.reduce(r, s0=s0), fom, s0)


@pytest.mark.parametrize('velocity', [0, 30])
@pytest.mark.parametrize('step', [0, 1e-2])
def test_projection_is_right_without_a_method_to_fall_back_on(velocity, step):
    fom = convection_diffusion_model(16, velocity=velocity) if velocity else heat_model(16)
    fom = crank_nicolson(fom, step) if step else fom
    with following(Plan([GALERKIN], [])):
        assert_near_textbook(LRSPAReductor(fom).reduce(4), fom)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.floats(0, 80), st.floats(-9, 9), st.integers(1, 9))
def test_random_flows(seed, velocity, decades, r):
    rng = np.random.default_rng(seed)
    A = convection_diffusion_model(12, velocity=velocity).A.matrix
    B, C = (cases.unit(144, *rng.choice(144, rng.integers(1, 4), replace=False)) for _ in range(2))
    fom = lti((A, B, C.T, None, sps.diags(10 ** (decades + rng.uniform(0, 1, 144)), format='csc')))
    values = balanced(fom)[1]
    r = min(r, int(np.sum(values > 1e-4 * values[0])))
    with large_beyond():
        assert_near_textbook(LRSPAReductor(fom).reduce(r), fom)


@pytest.mark.parametrize('kind', ['heat', 'flow'])
@pytest.mark.parametrize('factor', [1 - 1e-5, 1 + 1e-5, 1.3])
def test_tolerance_gives_the_order_of_the_finished_model(kind, factor):
    finished = LRSPAReductor(MODELS[kind]())
    tol = factor * finished.error_bounds()[2]
    assert LRSPAReductor(MODELS[kind]()).reduce(tol=tol).order == finished.reduce(tol=tol).order == 3 + (factor < 1)


@pytest.mark.parametrize('r', [1, 2, 3])
def test_bound_holds_for_an_iterate_that_attains_it(r):
    A, B, *_ = cases.rod(300)
    reductor = LRSPAReductor(lti((A, B, B.T)))
    error = abs(reductor.reduce(r).D.matrix).max()  # at infinity
    assert 0.997 * reductor.error_bounds()[r - 1] <= error <= reductor.error_bounds()[r - 1]


@pytest.mark.parametrize('duplicate', [copy.deepcopy, lambda reductor: pickle.loads(pickle.dumps(reductor))])
def test_copy_of_an_iterate_can_be_finished(duplicate):
    reductor = LRSPAReductor(parametric('cooling'), 1)
    reductor.reduce(2)
    twin = duplicate(reductor)
    np.testing.assert_allclose(twin.hsv()[:8], reductor.hsv()[:8], rtol=1e-6)
    assert_near_textbook(twin.at(2).reduce(3), as_lti(twin.fom, 2))


def test_interrupted_round_leaves_no_trace():
    fom = heat_model(16)
    reductor = LRSPAReductor(fom)
    reductor.reduce(2)
    with patch.object(galerkin, '_partial_fractions', side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        reductor.hsv()
    np.testing.assert_allclose(reductor.hsv()[:8], balanced(fom)[1][:8], rtol=1e-6)


def test_flow_that_is_not_dissipative_takes_plain_adi():
    A, B, C, *_ = convection_diffusion_model(14).to_matrices()
    shear = sps.identity(196) + 0.9 * sps.eye(196, k=14)
    fom = lti(((shear @ A).tocsc(), shear @ B, C, None, shear.tocsc()))
    with following(Plan([GALERKIN], [])), pytest.raises(ConvergenceError, match='No solver suits'):
        LRSPAReductor(fom).reduce(4)
    assert_same_response(LRSPAReductor(fom).reduce(4), textbook_spa(fom, 4), 1e-6)


@pytest.mark.parametrize('shifts', [[-1.0, -15, -225], [-2.0, -3 + 5j, -40], [-1 + 2j, -7 + 1j, 0]])
def test_cycle_of_shifts_has_the_residual_of_adi_steps_in_turn(shifts):
    shifts, poles = [complex(p) for p in shifts], -np.geomspace(0.1, 1e3, 9)
    solutions = [1 / (poles + p) for p in shifts]
    columns = [part for p, V in zip(shifts, solutions, strict=True) for part in [V.real, V.imag][: 1 + bool(p.imag)]]
    expected = np.prod([(poles - p.conjugate()) / (poles + p) for p in {*shifts, *np.conj(shifts)}], axis=0)
    np.testing.assert_allclose(1 + galerkin._partial_fractions(shifts) @ columns, expected.real, atol=1e-12)


@pytest.mark.parametrize('kind', ['heat', 'flow'])
def test_bounds_do_not_depend_on_earlier_calls(kind):
    used = LRSPAReductor(MODELS[kind]())
    used.reduce(2), used.reduce(tol=1e-2, s0=np.inf)
    before = used.error_bounds()
    used.reduce(9, s0=3.0)
    np.testing.assert_array_equal(used.error_bounds(), before)
    np.testing.assert_allclose(before[:10], LRSPAReductor(MODELS[kind]()).error_bounds()[:10], rtol=1e-7)


def test_reductor_is_freed_without_the_garbage_collector():
    """A paused projection holds factorizations, so it must not be part of a cycle."""
    reductor = LRSPAReductor(heat_model(16))
    reductor.reduce(2)
    paused = weakref.ref(reductor._driver._finer)
    gc.disable()
    del reductor
    is_freed = paused() is None
    gc.enable()
    assert is_freed
