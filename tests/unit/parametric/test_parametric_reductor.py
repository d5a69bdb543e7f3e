"""One model for a range of parameters, against direct solves at other values."""

import json
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse as sps
from hypothesis import given, settings
from hypothesis import strategies as st
from pymor.operators.constructions import IdentityOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Parameters, ParameterSpace
from pymor.parameters.functionals import ExpressionParameterFunctional as Expression
from pymor.parameters.functionals import GenericParameterFunctional
from pymor.parameters.functionals import ProjectionParameterFunctional as Parameter
from support import cases
from support.models import lti
from support.operators import Assembled
from support.parametric_models import assert_meets, parametric, true_errors
from support.responses import abcde, assert_same_response, response
from support.starts import free_response, hot_spot

from pymor_spa import (
    InputError,
    LRSPAReductor,
    ParametricReductor,
    SPAWarning,
    compare,
    load_model,
    plot_bode,
    plot_error,
    plot_step,
    save_model,
    to_control,
)
from pymor_spa.cli import main
from pymor_spa.examples import cantilever_model, heat_model, package_model
from pymor_spa.models.affine.parameter_range import ParameterRange
from pymor_spa.models.convert.to_lti import as_lti
from pymor_spa.parametric import training


@pytest.fixture(scope='module')
def package():
    fom = package_model(8)
    reductor = ParametricReductor(fom, fom.parameters.space(1, 1e4))
    return fom, reductor, reductor.reduce(tol=1e-3)


def test_package_meets_the_tolerance_with_few_states_and_reports_its_worst(package):
    fom, reductor, rom = package
    assert rom.order <= 25 and rom.parameters == fom.parameters
    assert_meets(fom, rom, fom.parameters.space(1, 1e4).sample_logarithmic_uniformly(4), 1e-3)
    check = reductor.check
    assert check.meets(1e-3) and not check.meets(check.error / 2) and 'new values' in repr(check)
    assert true_errors(fom, rom, check.mu)[0] == pytest.approx(check.error, rel=0.2)
    assert not any(check.mu == mu for mu in reductor._driver.training_values)


def test_package_has_the_resistance_of_its_films_when_they_dominate():
    gain = package_model(8).transfer_function.eval_tf(0, mu={'top': 0.03, 'bottom': 0.01})
    np.testing.assert_allclose(gain, 1 / (0.04 * 0.016**2), rtol=1e-4)
    with pytest.raises(InputError, match='multiple of 8'):
        package_model(12)


@pytest.mark.slow
@pytest.mark.parametrize('kind', ['cooling', 'flow', 'conductivity', 'capacity', 'discrete'])
def test_kinds_of_parameters(kind):
    fom = parametric(kind, 7)
    rom = ParametricReductor(fom, fom.parameters.space(0, 20)).reduce(tol=1e-3)
    assert rom.order < 45
    assert_meets(fom, rom, [0, 0.013, 0.4, 3, 13, 20], 1e-3)


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 10**6), st.floats(-12, 12), st.floats(-12, 12))
def test_random_networks_in_any_units(seed, time, size):
    rng, n = np.random.default_rng(seed), 28
    parts = []
    for _ in range(2):
        edges = sps.csr_matrix(np.eye(n)[rng.permutation(n)] - np.eye(n)) * 10 ** (size / 2)
        parts.append(NumpyMatrixOperator(sps.csc_matrix(edges.T @ sps.diags(10 ** rng.uniform(-1, 1, n)) @ edges)))
    loss, E = (sps.diags(10 ** (rng.uniform(-1, 0, n) + shift), format='csc') for shift in (size - 2, size + time))
    fom = lti((-loss, rng.standard_normal((n, 2)), cases.unit(n, 3).T, None, E))
    fom = fom.with_(A=fom.A - Parameter('k', 2, 0) * parts[0] - Expression('1 / k[1]', {'k': 2}) * parts[1])
    rom = ParametricReductor(fom, fom.parameters.space(0.1, 10)).reduce(tol=1e-2)
    assert_meets(fom, rom, 10 ** rng.uniform(-1, 1, (4, 2)), 1e-2)


@pytest.mark.slow
def test_range_of_nine_decades():
    """The solutions for such values nearly depend on each other, in any one norm."""
    fom = package_model(8)
    rom = (reductor := ParametricReductor(fom, fom.parameters.space(1e-2, 1e7))).reduce(tol=1e-4)
    energy = -reductor._affine_model.system.projected_pencil(reductor._driver.training.basis.space)[0].at(
        reductor._typical_mu
    )
    np.testing.assert_allclose(energy, np.eye(len(energy)), atol=0.01)
    assert_meets(fom, rom, [[1e-2, 1e-2], [1e7, 1e7], [3e6, 0.1], [0.5, 1e5], [40, 700]], 1e-4)


@pytest.mark.slow
def test_order_alone_and_with_a_tolerance():
    fom = parametric('conductivity', 8)
    reductor = ParametricReductor(fom, fom.parameters.space(0.1, 10))
    errors = []
    for r in (6, 12, 24):
        rom = reductor.reduce(r)
        errors.append(true_errors(fom, rom, reductor.check.mu)[0])
        assert rom.order == r and errors[-1] == pytest.approx(reductor.check.error, rel=0.25)
    assert errors[0] > 5 * errors[1] > 25 * errors[2]
    assert reductor.reduce(24, 1e-2).order < 24
    with pytest.warns(SPAWarning, match='not met at r = 3.*Raise r or tol'):
        assert reductor.reduce(3, 1e-3).order == 3


def test_check_finds_a_basis_that_misses_a_part_of_the_range():
    fom = parametric('conductivity', 10)
    reductor, visit = ParametricReductor(fom, fom.parameters.space(0.01, 100)), training.GreedyTraining.enrich
    blind = patch.object(
        training.GreedyTraining, 'enrich', lambda self, mu, accuracy: visit(self, reductor._typical_mu, accuracy)
    )
    with blind, pytest.warns(SPAWarning, match='tol = 1e-05 is not met'):
        reductor.reduce(tol=1e-5)


def test_values_that_fail_the_check_join_the_training():
    fom = parametric('conductivity', 10)
    reductor = ParametricReductor(fom, fom.parameters.space(0.1, 10))
    reductor._driver.training_values = [reductor._typical_mu]
    assert_meets(fom, reductor.reduce(tol=1e-2), [0.15, 1, 8], 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize('style', ['rows', 'plus one', 'penalty'])
def test_boundary_rows_and_parametric_ports(style):
    fom = lti(cases.dirichlet(style, 10))
    inner = np.arange(100) >= 10
    fom = fom.with_(
        A=fom.A - Parameter('h') * NumpyMatrixOperator(sps.diags(1.0 * inner, format='csc')),
        B=fom.B * Expression('1 + sqrt(h[0])', {'h': 1}),
    )
    rom = ParametricReductor(fom, fom.parameters.space(0.1, 100)).reduce(tol=1e-3)
    free = lti(cases.dirichlet('condensed', 10))
    free = free.with_(
        A=free.A - Parameter('h') * IdentityOperator(free.solution_space), B=free.B * fom.B.coefficients[0]
    )
    assert_meets(free, rom, [0.1, 2, 100], 1e-3)


def test_input_that_holds_a_boundary_temperature():
    A = sps.diags([1.0, -2, 1], [-1, 0, 1], (60, 60)).tolil()
    A[0, :2], mass = [-1, 0], sps.diags(1.0 * (np.arange(60) > 0), format='csc')
    fom = lti((A.tocsc(), cases.unit(60, 0), cases.unit(60, 0, 9).T, None, mass))
    fom = fom.with_(A=fom.A - Parameter('h') * fom.E)
    reductor = ParametricReductor(fom, fom.parameters.space(1e-3, 1))
    rom = reductor.reduce(tol=1e-4)
    assert_meets(fom, rom, [1e-3, 0.05, 1], 1e-4)
    steady = [-np.linalg.solve(*abcde(as_lti(model, 0.05))[:2]) for model in (fom, rom)]
    np.testing.assert_allclose(reductor.reconstruct(steady[1], 1).to_numpy(), steady[0], atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize('size', [1e-9, 1e9])
def test_start_counts_at_every_value(size, tmp_path):
    fom = package_model(8)
    x0 = size * hot_spot(fom.order, 2 * 32 + 1 * 4 + 2)
    reductor = ParametricReductor(fom, fom.parameters.space(10, 1e4), initial_state=x0)
    save_model(reductor.reduce(tol=1e-3), tmp_path / 'warm.npz')
    rom = load_model(tmp_path / 'warm.npz')
    start = rom.initial_data.as_range_array()
    np.testing.assert_allclose(reductor.reconstruct(start).to_numpy().ravel(), x0, atol=1e-6 * size)
    for mu in ([10, 10], [3000, 40]):
        times = np.geomspace(1e-4, 300, 25)
        exact = free_response(as_lti(fom, mu), x0, times)
        assert abs(free_response(as_lti(rom, mu), start, times) - exact).max() < 1e-3 * abs(exact).max()
        tiny = LRSPAReductor(rom, mu).reduce(10)
        assert abs(free_response(tiny, None, times) - exact).max() < 1e-2 * abs(exact).max()
    assert rom.output(mu=[10, 10], input='[0, 0]').shape == (2, 1001)


@pytest.mark.slow
def test_start_that_no_output_sees_does_no_harm():
    fom, x0 = parametric('cooling', 14), hot_spot(196, 8 * 14 + 3).reshape(14, 14)
    space = fom.parameters.space(1, 100)
    warm, cold = (ParametricReductor(fom, space, initial_state=x).reduce(tol=1e-2) for x in ((x0 - x0.T).ravel(), None))
    assert warm.order <= 3 * cold.order
    assert_meets(fom, warm, [1, 30], 1e-2)


def test_result_serves_the_rest_of_the_package(package):
    fom, reductor, rom = package
    mu = {'top': 700, 'bottom': 15}
    assert compare(fom, rom, mu=mu).relative_error == pytest.approx(true_errors(fom, rom, mu)[0], rel=0.2)
    assert compare(as_lti(fom, mu), rom, mu=mu).relative_error < 1e-3
    assert all(plot(fom, rom, mu=mu) is not None for plot in (plot_bode, plot_error, plot_step))
    with pytest.raises(InputError, match='Pass matching values'):
        compare(fom, rom)
    tiny = LRSPAReductor(rom, mu).reduce(5)
    np.testing.assert_allclose(response(tiny, [0])[0], to_control(rom, mu).dcgain(), rtol=1e-9)
    steady = [-np.linalg.solve(*abcde(as_lti(model, mu))[:2]) for model in (fom, rom)]
    assert abs(reductor.reconstruct(steady[1]).to_numpy() - steady[0]).max() < 0.02 * steady[0].max()
    with pytest.warns(SPAWarning, match='top = 20000.0 lies outside the range from 1 to 10000'):
        LRSPAReductor(rom, mu | {'top': 2e4})


@pytest.mark.parametrize('suffix', ['.mat', '.npz'])
def test_files_keep_the_parameters_and_the_range(package, suffix, tmp_path):
    fom, _, rom = package
    factor = Expression('exp(-k[1]) * pi / (2 + sqrt(k[0]) ** 3) - abs(top[0])', {'k': 2, 'top': 1})
    fancy = fom.with_(C=fom.C * (2 * factor + Parameter('k', 2, 1)))
    for model in (fancy, rom):
        save_model(model, path := tmp_path / f'model{suffix}')
        save_model(load_model(path), path)
        loaded, mu = load_model(path), [3, 0.5, 2, 700][:: 1 if model is fancy else 3]
        assert loaded.parameters == model.parameters
        assert_same_response(as_lti(loaded, mu), as_lti(model, mu), 1e-11, [0, 1j, 100j])
    with pytest.warns(SPAWarning, match='outside the range'):
        to_control(loaded, [0.5, 10])


@pytest.mark.parametrize(
    'change',
    [
        {'A': [['eval', 1.0], 1.0, 1.0]},
        {'A': ['1 + 1', 1.0, 1.0]},
        {'A': [['parameter', 'top', 1], 1.0, 1.0]},
        {'A': [['add', 1.0], 1.0, 1.0]},
        {'A': [1.0] * 1000},
        {'A': [1.0]},
        {'B': []},
        {'sizes': 3},
    ],
)
def test_damaged_formulas_are_refused(package, change, tmp_path):
    save_model(package[2], path := tmp_path / 'rom.npz')
    variables = dict(np.load(path))
    variables['pymor_spa_parameters'] = json.dumps(json.loads(str(variables['pymor_spa_parameters'])) | change)
    np.savez(path, **variables)
    with pytest.raises(InputError, match='Save the model again|has shape'):
        load_model(path)


def test_command_line_asks_for_one_value(package, tmp_path, capsys):
    save_model(package[2], path := tmp_path / 'rom.mat')
    assert main(['reduce', str(path), '-r', '3']) != 0
    assert 'Save it for one value' in capsys.readouterr().err


def test_coefficient_that_is_code_is_not_saved(tmp_path):
    fom = heat_model(6)
    fom = fom.with_(A=fom.A * GenericParameterFunctional(lambda mu: 1 + mu['k'][0], {'k': 1}))
    rom = ParametricReductor(fom, fom.parameters.space(0, 1)).reduce(4)
    with pytest.raises(InputError, match='cannot be stored as a formula.*pass mu'):
        save_model(rom, tmp_path / 'rom.mat')
    assert not list(tmp_path.iterdir())


def test_models_that_do_not_suit_are_pointed_to_at():
    fom = parametric('cooling', 8)
    with pytest.raises(InputError, match=r'A does not depend affinely on mu.*at\(\)'):
        ParametricReductor(fom.with_(A=Assembled(fom.A)), fom.parameters.space(1, 2))
    bar = cantilever_model(1)
    with pytest.raises(InputError, match=r'second-order.*at\(\)'):
        ParametricReductor(bar.with_(K=bar.K * Parameter('mu')), fom.parameters.space(1, 2))
    shear = NumpyMatrixOperator(sps.csc_matrix(sps.identity(64) + 0.9 * sps.eye(64, k=8) + 0.01 * sps.eye(64, k=-1)))
    dip = Expression('-40 * exp(-(mu[0] - 0.3) ** 2 * 400)', {'mu': 1}) * fom.E
    insulated = package_model(8)
    for model, ends in (
        (fom, (-30, 1)),
        (fom.with_(E=shear), (1, 2)),
        (fom.with_(E=-fom.E), (1, 2)),
        (fom.with_(A=fom.A + shear * 200), (1, 2)),
        (fom.with_(A=fom.A - dip), (-1, 1)),
        (insulated, (0, 10)),
    ):
        with pytest.raises(InputError, match=r'not dissipative at.*at\(\)'):
            ParametricReductor(model, model.parameters.space(*ends)).reduce(3)


def test_instability_between_the_values_of_the_walk_is_found():
    fom = parametric('cooling', 8)
    space = fom.parameters.space(1, 2)
    place = float(ParametricReductor(fom, space)._driver.training_values[-1]['mu'][0])
    fom = fom.with_(A=fom.A + Expression(f'40 * exp(-1e12 * (mu[0] - {place!r}) ** 2)', {'mu': 1}) * fom.E)
    with pytest.raises(InputError, match='not dissipative at'):
        ParametricReductor(fom, space).reduce(3)


@pytest.mark.slow
def test_bad_arguments():
    fom = parametric('cooling', 8)
    space = fom.parameters.space(1, 2)
    reductor, pole = ParametricReductor(fom, space), fom.with_(C=fom.C * Expression('1 / mu[0]', {'mu': 1}))
    warm = LRSPAReductor(heat_model(8), initial_state=np.ones(64)).reduce(20)
    moving = fom.with_(
        T=1, time_stepper=warm.time_stepper, initial_data=fom.B @ NumpyMatrixOperator(np.ones((2, 1))) * Parameter('mu')
    )
    for action, message in (
        (lambda: ParametricReductor('a.mat', space), 'parametric LTIModel'),
        (lambda: ParametricReductor(heat_model(8), space), 'no parameters'),
        (lambda: ParametricReductor(fom, (1, 2)), 'Expected a ParameterSpace'),
        (lambda: ParametricReductor(fom, Parameters(nu=1).space(1, 2)), 'but the space has'),
        (lambda: ParametricReductor(fom, fom.parameters.space(1, np.inf)), 'not finite'),
        (lambda: ParametricReductor(fom, ParameterSpace(fom.parameters, 1, 2, constraints=lambda _: False)), 'hardly'),
        (lambda: ParametricReductor(pole, fom.parameters.space(0, 2)).reduce(2), 'not a finite real number'),
        (lambda: ParametricReductor(moving, space), 'initial_data depends'),
        (lambda: ParametricReductor(fom.with_(B=0 * fom.B), space).reduce(2), 'B or C is zero'),
        (lambda: reductor.reconstruct(np.ones(3)), 'Call reduce'),
        (reductor.reduce, 'Pass the order'),
        (lambda: reductor.reduce(65), 'at or below'),
        (lambda: ParametricReductor(fom.with_(A=-Parameter('mu') * fom.E), space).reduce(30), 'numerical rank'),
        (lambda: reductor.reduce(tol=2), 'relative to the peak'),
        (lambda: reductor.reduce(tol=1e-12), 'relative to the peak'),
    ):
        with pytest.raises((InputError, TypeError), match=message):
            action()


def test_values_follow_the_scale_and_the_constraints_of_the_range():
    parameters = Parameters(a=1, b=1, c=1, d=1)
    ranges = {'a': (1, 1e4), 'b': (-1e4, -1), 'c': (-1, 3), 'd': (0, 1)}
    values = np.array([mu.to_numpy() for mu in ParameterRange(parameters, parameters.space(ranges)).sample(400, 0)])
    np.testing.assert_allclose(np.median(values, axis=0)[:3], [100, -100, 1], rtol=0.1)
    assert (
        np.mean(values[:, 3] < 0.01) > 0.25 and np.mean(values[:, 3] > 0.3) > 0.3 and np.mean(values[:, 0] == 1) > 0.1
    )
    space = ParameterSpace(parameters, 1, 9, constraints=lambda mu: mu['a'][0] > 2 * mu['b'][0])
    extent = ParameterRange(parameters, space)
    assert len(extent.corners()) == 4 and all(map(space.contains, [extent.typical(), *extent.sample(20, 0)]))
    many = Parameters(k=30)
    assert len(ParameterRange(many, many.space(1, 2)).corners()) == 32


@pytest.mark.slow
@pytest.mark.parametrize('first_row', ['decays', 'fixed'])
def test_start_on_an_unknown_that_no_input_drives_gives_the_free_response(first_row):
    """Decay heat fades by itself. A fixed unknown jumps to 0, and its consistent mass then moves its neighbour."""
    n = 60
    A = (n * sps.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n))).tolil()
    E = sps.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n)).tolil() / (6 * n)
    A[0, :], A[0, 0], A[1, 0], E[0, :] = 0, -0.2, 0.3, 0
    if first_row == 'decays':
        E[0, 0], E[1, 0] = 1, 0
    loss = sps.diags([0] + [1 / n] * (n - 1), format='csc')
    B, C, start = np.eye(n)[:, [-1]], np.eye(n)[[n // 2]], np.append(1000, np.ones(n - 1))
    fom = lti((A.tocsc(), B, C, None, E.tocsc()))
    fom = fom.with_(A=fom.A - NumpyMatrixOperator(loss) * Parameter('k'))
    rom = ParametricReductor(fom, fom.parameters.space(1, 10), initial_state=start).reduce(tol=1e-4)
    Ar, _, Cr, _, Er = rom.to_abcde_matrices('dense', mu=rom.parameters.parse(3))
    reduced_start = rom.initial_data.as_range_array().to_numpy()[:, 0]
    for s in 0.5, 10.0:  # the Laplace transform of the free response
        exact = C @ np.linalg.solve((s * E - A + 3 * loss).toarray(), E @ start)
        np.testing.assert_allclose(Cr @ np.linalg.solve(s * Er - Ar, Er @ reduced_start), exact, rtol=1e-3)
