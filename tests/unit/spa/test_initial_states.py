"""Starts that are not cold, and the accuracy of the whole field, against matrix exponentials and direct solves."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from hypothesis import given, settings
from hypothesis import strategies as st
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.operators.numpy import NumpyGenericOperator
from pymor.solvers.interface import Solver
from support import cases
from support.models import crank_nicolson, lti, random_model
from support.responses import abcd, assert_same_response, assert_within_bound, axis, peak
from support.starts import free_response, hot_spot

from pymor_spa import InputError, LRSPAReductor, SPAWarning, balred, compare, load_model, save_model
from pymor_spa.examples import cantilever_model, convection_diffusion_model, heat_model


def start_error(fom, rom, x, times, reduced=None):
    exact = free_response(fom, x, times)
    return abs(free_response(rom, reduced, times) - exact).max() / abs(exact).max()


TIMES = np.append(0, np.geomspace(1e-5, 1, 40))
MODELS = {
    'heat': lambda: heat_model(14),
    'flow': lambda: convection_diffusion_model(14, velocity=20),
    'discrete': lambda: crank_nicolson(heat_model(14), 1e-3),
    'unstable': lambda: heat_model(14).with_(A=heat_model(14).A + 22 * heat_model(14).E),
}


@pytest.mark.slow
@pytest.mark.parametrize('is_large', [False, True])
@pytest.mark.parametrize('kind', MODELS)
def test_hot_spot_counts_and_the_rest_holds(kind, is_large, request):
    is_large and request.getfixturevalue('large')
    fom, x0 = MODELS[kind](), hot_spot(196, 8 * 14 + 3)
    reductor = LRSPAReductor(fom, initial_state=x0)
    rom = reductor.reduce(14)
    assert start_error(fom, rom, x0, np.arange(200) if fom.sampling_time else TIMES) < 2e-3
    assert rom.dim_input == 2
    assert_same_response(rom, fom, 1e-9, [float(kind == 'discrete')])
    assert_within_bound(fom, rom, reductor, axis(rom, 15))
    np.testing.assert_allclose(reductor.restrict(x0).to_numpy(), rom.initial_data.as_range_array().to_numpy())
    outputs = rom.output(input='[0, 0]')
    assert kind == 'unstable' or abs(outputs[:, -1]).max() < 0.05 * abs(outputs).max()


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.floats(-12, 12), st.floats(-6, 6))
def test_size_of_the_start_and_the_unit_of_time_do_not_matter(seed, size, speed):
    fom, x0 = random_model(seed, 20, mass=True), np.random.default_rng(seed).standard_normal(20)
    times, scaled = np.linspace(0, 20, 30), fom.with_(E=fom.E * 10**speed)
    first, second = (
        LRSPAReductor(*pair[:1], initial_state=pair[1]).reduce(15) for pair in ((fom, x0), (scaled, x0 * 10**size))
    )
    expected = free_response(first, None, times)
    np.testing.assert_allclose(
        free_response(second, None, times * 10**speed) / 10**size, expected, atol=1e-6 * abs(expected).max()
    )
    assert start_error(fom, first, x0, times) < 0.02


def test_models_own_start_counts_and_survives_a_file(tmp_path):
    x0, stepper = hot_spot(196, 115), ImplicitMidpointTimeStepper(50)
    fom = heat_model(14)
    fom = fom.with_(T=0.1, time_stepper=stepper, initial_data=fom.solution_space.from_numpy(x0))
    rom = LRSPAReductor(fom, output_weight=np.diag([1.0, 3]), input_weight=2).reduce(14)
    exact = fom.output(input='[1, -1]')
    assert (rom.T, rom.time_stepper) == (0.1, stepper)
    assert abs(rom.output(input='[1, -1]') - exact).max() < 2e-3 * abs(exact).max()
    assert compare(fom, rom).relative_error < 2e-3 and balred(fom, 14).ninputs == 2
    for name in ('rom.mat', 'rom.npz'):
        save_model(rom, tmp_path / name)
        loaded = load_model(tmp_path / name)
        assert loaded.T == 0.1 and start_error(fom, loaded, x0, TIMES) < 2e-3
    np.savez(tmp_path / name, **dict(np.load(tmp_path / name)) | {'pymor_spa_duration': -1})
    with pytest.raises(InputError, match='pymor_spa_duration'):
        load_model(tmp_path / name)
    cold = LRSPAReductor(fom, initial_state=np.zeros(196))
    np.testing.assert_allclose(cold.hsv()[:5], LRSPAReductor(heat_model(14)).hsv()[:5])
    assert not cold.reduce(3).initial_data.as_range_array().norm()


def test_lost_response_is_warned_of_and_a_kept_one_is_not():
    fom, x0 = heat_model(14), hot_spot(196, 7 * 14 + 7)
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(6)
    with pytest.warns(SPAWarning, match='lost much of the response.*as initial_state'):
        reduced = reductor.restrict(np.column_stack([0 * x0, x0]))
    assert start_error(fom, rom, x0, TIMES, reduced[1]) > 0.05
    steady = -np.linalg.solve(*abcd(fom)[:2])[:, 0]
    assert start_error(fom, rom, steady, TIMES, reductor.restrict(steady)) < 0.02
    with pytest.warns(SPAWarning, match=r'Raise r\.'):
        LRSPAReductor(fom, initial_state=x0).reduce(1)
    for options in ({'band': (1, 10)}, {'input_weight': lti((-np.eye(1), np.ones((1, 1)), np.ones((1, 1))))}):
        with pytest.warns(SPAWarning, match='keep the start from counting'):
            LRSPAReductor(fom, initial_state=x0, **options).reduce(4)


def test_start_that_no_output_sees_changes_nothing():
    fom, x0 = heat_model(14), hot_spot(196, 8 * 14 + 3).reshape(14, 14)
    rom = LRSPAReductor(fom, initial_state=(x0 - x0.T).ravel()).reduce(5)
    assert_same_response(rom, LRSPAReductor(fom).reduce(5), 1e-6)


def test_plate_without_losses_keeps_its_heat():
    fom = lti(cases.floating_plate(10))
    for x0 in (np.ones(100), hot_spot(100, 44)):
        rom = LRSPAReductor(fom, initial_state=x0).reduce(14)
        assert start_error(fom, rom, x0, np.geomspace(1e-3, 1e3, 30)) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize('part', ['displacement', 'velocity'])
def test_structure_starts_with_its_added_damping(part):
    bar = cantilever_model(1)
    shape = sps.linalg.spsolve(bar.K.matrix, np.eye(bar.order)[bar.order // 2])
    x0 = np.concatenate([shape, 0 * shape][:: 1 if part == 'displacement' else -1])
    rom = LRSPAReductor(bar, rayleigh=(50, 2e-6), initial_state=x0).reduce(20)
    damped = bar.with_(E=(50 * bar.M + 2e-6 * bar.K).assemble()).to_lti()
    assert start_error(damped, rom, x0, np.linspace(0, 0.01, 200)) < 0.01
    modal = LRSPAReductor(bar, damping_ratio=0.02, initial_state=x0)
    assert compare(bar, modal.reduce(20)).relative_error < 1e-3
    with pytest.raises(InputError, match='takes no field or initial_state'):
        modal.reduce_to_modes(3)


def test_modal_damping_is_not_mistaken_for_an_error():
    bar = cases.short_bar()
    shape = sps.linalg.spsolve(bar.K.matrix, bar.B.matrix[:, 1])
    reductor = LRSPAReductor(bar, damping_ratio=0.3, initial_state=np.append(shape, 0 * shape), field=True)
    reductor.reduce(24)
    assert reductor.field_error < 0.05


def true_field_error(fom, reductor, rom):
    (A, B, _, _), (Ar, Br, _, _), errors, fields = abcd(fom), abcd(rom), [], []
    for s in axis(rom, 25):
        fields.append(np.linalg.solve(s * np.eye(len(A)) - A, B))
        lifted = reductor.reconstruct(np.linalg.solve(s * np.eye(len(Ar)) - Ar, Br), np.eye(B.shape[1]))
        errors.append(lifted.to_numpy() - fields[-1])
    return peak(np.array(errors)) / peak(np.array(fields))


@pytest.mark.slow
@pytest.mark.parametrize('is_large', [False, True])
@pytest.mark.parametrize('kind', MODELS)
def test_field_counts_and_its_error_is_reported(kind, is_large, request):
    is_large and request.getfixturevalue('large')
    fom, errors = MODELS[kind](), []
    fom = fom.with_(C=fom.C.with_(matrix=fom.C.matrix[:1]), D=None)
    for field in (False, True):
        reductor = LRSPAReductor(fom, field=field)
        assert reductor.field_error is None
        errors.append(true_field_error(fom, reductor, rom := reductor.reduce(8)))
        assert 0.7 * errors[-1] < reductor.field_error < (10 if kind == 'unstable' else 1.3) * errors[-1]
    assert errors[1] < 0.7 * errors[0]
    assert_within_bound(fom, rom, reductor, axis(rom, 15))
    assert_same_response(rom, fom, 1e-9, [float(kind == 'discrete')])


def test_field_from_a_hot_spot():
    fom, x0 = heat_model(14), hot_spot(196, 11 * 14 + 2)
    reductor = LRSPAReductor(fom, initial_state=x0, field=True)
    rom = reductor.reduce(20)
    reduced = spla.expm(0.005 * abcd(rom)[0]) @ rom.initial_data.as_range_array().to_numpy()
    exact = spla.expm(0.005 * abcd(fom)[0]) @ x0
    assert abs(reductor.reconstruct(reduced).to_numpy().ravel() - exact).max() < 1e-3 * exact.max()
    for twin in (copy.deepcopy(reductor), pickle.loads(pickle.dumps(reductor))):
        assert twin.field_error == reductor.field_error < 1e-3


@pytest.mark.usefixtures('large')
def test_field_that_compression_has_dropped_is_warned_of():
    """These lags amplify, so they are not dissipative, and nothing downstream reaches the sensor."""
    A = sps.diags([1.05, -1.0], [-1, 0], (120, 120), format='csc')
    fom = lti((A, cases.unit(120, 0), cases.unit(120, 5).T))
    with pytest.warns(SPAWarning, match='no output sees'):
        LRSPAReductor(fom, field=True).reduce(5)


def test_start_and_field_through_operators_that_are_no_matrices():
    plain, x0 = heat_model(10), np.eye(100)[66]  # on the diagonal, like the sensors
    A = plain.A.matrix.toarray()

    class Shifted(Solver):
        def _solve(self, operator, V, mu, initial_guess):
            return V.space.from_numpy(
                np.linalg.solve(operator.apply(V.space.from_numpy(np.eye(100))).to_numpy(), V.to_numpy())
            ), {}

        def _solve_adjoint(self, operator, U, mu, initial_guess):
            return self._solve(operator.H, U, mu, initial_guess)

    hidden = NumpyGenericOperator(A.dot, A.T.dot, 100, 100, linear=True)
    fom = plain.with_(A=hidden, shifted_system_solver=Shifted())
    reductor = LRSPAReductor(fom, initial_state=x0, field=True)
    assert start_error(plain, reductor.reduce(14), x0, TIMES) < 2e-3 and reductor.field_error < 0.01


def test_start_with_fixed_unknowns():
    fom, free = (lti(cases.dirichlet(style, 10)) for style in ('rows', 'condensed'))
    x0 = hot_spot(100, 56)
    assert start_error(free, LRSPAReductor(fom, initial_state=x0).reduce(10), x0[10:], TIMES) < 2e-3


def test_bad_starts_and_options():
    fom = heat_model(6)
    reductor = LRSPAReductor(fom)
    with pytest.raises(InputError, match='Call that first'):
        reductor.restrict(np.ones(36))
    for options, message in (
        ({'initial_state': np.ones(35)}, 'one for each of the 36 states'),
        ({'initial_state': 20}, 'one for each of the 36 states'),
        ({'initial_state': np.ones(36) * 1j}, 'real numbers'),
        ({'initial_state': np.full(36, np.nan)}, 'NaN'),
        ({'initial_state': np.ones((36, 2))}, 'one state, not 2'),
        ({'field': 'yes'}, 'True or False'),
        ({'field': True, 'band': (1, 2)}, 'does not go with'),
    ):
        with pytest.raises(InputError, match=message):
            LRSPAReductor(fom, **options)
