"""A small model through each public name and each example model, against a formula or a direct solve."""

import inspect
import sys

import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from support.models import lags, lti, passive_model, random_matrices
from support.responses import abcd, assert_same_response, peak, response
from support.textbook import balanced, textbook_spa

import pymor_spa as spa
from pymor_spa import examples

A, B, C, D = random_matrices(0, 6, 2, 3)
FOM = lti((A, B, C, D))
POINTS = 1j * np.geomspace(0.1, 10, 7)
#: 1 / (s + 1), and the same plus 10 / (s + 10). Their difference has its peak of 1 at s = 0.
LAG = lags(np.array([1.0]))
TWO_LAGS = lags(np.array([1.0, 10.0]))

COVERED = set()


def covers(*names):
    """Declare the names that a test is the case for. Its source has to use them."""

    def register(test):
        body = inspect.getsource(test).partition('def ')[2]
        COVERED.update(name for name in names if f'spa.{name}' in body or f'examples.{name}' in body)
        return test

    return register


def test_every_public_name_and_example_has_a_case():
    functions = inspect.getmembers(examples, inspect.isfunction)
    models = [name for name, each in functions if each.__module__ == examples.__name__ and not name.startswith('_')]
    assert {*spa.__all__, *models} == COVERED


def transfer(s):
    return C @ np.linalg.solve(s * np.eye(6) - A, B) + D


def two_lags(s):
    return 1 / (s + 1) + 10 / (s + 10)


@covers('LRSPAReductor')
def test_lrspa_is_the_schur_complement_of_a_balanced_realization():
    reductor = spa.LRSPAReductor(FOM)
    assert_same_response(reductor.reduce(3), textbook_spa(FOM, 3))
    np.testing.assert_allclose(reductor.hsv(), balanced(FOM)[1], rtol=1e-8)


@covers('balred')
def test_balred_gives_the_same_for_python_control():
    small = spa.balred(control.ss(A, B, C, D), 3)
    assert_same_response(lti((small.A, small.B, small.C, small.D)), textbook_spa(FOM, 3))


@covers('ModeTable')
def test_mode_table_has_the_frequency_and_the_peak_of_the_dominant_mode():
    fom = spa.second_order_model(np.eye(3), np.diag([1.0, 4, 9]), [0.01, 1, 0.01])
    reductor = spa.LRSPAReductor(fom, damping_ratio=0.01)
    reductor.reduce_to_modes(1)
    assert isinstance(reductor.modes, spa.ModeTable)
    assert reductor.modes.frequencies == pytest.approx([2])
    assert reductor.modes.contributions == pytest.approx([1 / (2 * 0.01 * 4)], rel=1e-3)


@covers('ParametricReductor', 'RangeCheck')
def test_parametric_model_meets_its_tolerance_at_another_value():
    fom = examples.package_model(8)
    reductor = spa.ParametricReductor(fom, fom.parameters.space(100, 1000))
    rom = reductor.reduce(tol=1e-2)
    mu = fom.parameters.parse({'top': 731, 'bottom': 123})
    exact, reduced = (
        np.array([model.transfer_function.eval_tf(s, mu) for s in (0, 0.1j, 1j, 100j)]) for model in (fom, rom)
    )
    assert rom.order < 30 and peak(exact - reduced) <= 1e-2 * peak(exact)
    assert isinstance(reductor.check, spa.RangeCheck) and reductor.check.meets(1e-2)


@covers('QuadSPAReductor')
def test_quadspa_comes_close_to_spa():
    s = 1j * np.geomspace(1e-3, 1e4, 200)
    rom = spa.QuadSPAReductor(s, two_lags(s), dc_gain=2).reduce(1)
    assert_same_response(rom, textbook_spa(TWO_LAGS, 1), 1e-2)
    assert response(rom, [0]).item() == pytest.approx(2, rel=1e-12)


@covers('QuadBTReductor')
def test_quadbt_comes_close_to_balanced_truncation():
    s = 1j * np.geomspace(1e-3, 1e4, 200)
    rom = spa.QuadBTReductor(s, two_lags(s), feedthrough=0).reduce(1)
    assert_same_response(rom, textbook_spa(TWO_LAGS, 1, np.inf), 1e-2)


@covers('fit')
def test_fit_recovers_two_lags():
    s = 1j * np.geomspace(0.1, 100, 40)
    assert_same_response(spa.fit(s, two_lags(s), 2), TWO_LAGS, 1e-7)


@covers('reduce_controller')
def test_reduced_controller_keeps_the_integrator_and_the_sensitivity():
    s = control.tf('s')
    plant = 1 / (s + 1) ** 2
    controller = (1 + 1 / s) * (s + 20) / (s + 21) / (s / 300 + 1)
    small = spa.reduce_controller(controller, plant)
    points = 1j * np.geomspace(0.01, 1000, 200)
    before, after = (abs(1 / (1 + plant(points) * each(points))).max() for each in (controller, small))
    assert small.poles() == pytest.approx([0], abs=1e-9) and after <= 1.05 * before


@covers('FastLyapunovSolver')
def test_fast_solver_gives_the_gramian_of_scipy():
    fom = FOM.with_(matrix_equation_solvers=MatrixEquationSolvers(lyapunov_lr=spa.FastLyapunovSolver()))
    factor = fom.gramian('c_lr').to_numpy()
    np.testing.assert_allclose(factor @ factor.T, spla.solve_continuous_lyapunov(A, -B @ B.T), atol=1e-10)


@covers('sample', 'Samples')
def test_samples_are_direct_solves():
    samples = spa.sample(FOM, POINTS.imag)
    assert isinstance(samples, spa.Samples)
    np.testing.assert_array_equal(samples.s, POINTS)
    np.testing.assert_allclose(samples.Hs, [transfer(s) for s in POINTS], rtol=1e-10)


@covers('sample_adaptively')
def test_few_adaptive_samples_determine_two_lags():
    s, Hs = spa.sample_adaptively(two_lags, (0.01, 100))
    assert len(s) < 50  # a tenth of the default budget
    np.testing.assert_allclose(Hs.ravel(), two_lags(s), rtol=1e-12)
    assert_same_response(spa.QuadSPAReductor(s, Hs, dc_gain=2, gramians='interpolant').reduce(2), TWO_LAGS, 1e-7)


@covers('trapezoid_rule', 'QuadratureRule')
def test_trapezoid_rule_is_exact_for_a_line():
    rule = spa.trapezoid_rule([1, 2, 5])
    assert isinstance(rule, spa.QuadratureRule)
    assert rule.weights @ (3 * rule.nodes + 1) == pytest.approx(40)


@covers('gauss_legendre_rule')
def test_gauss_legendre_rule_is_exact_for_powers_of_the_logarithm():
    nodes, weights = spa.gauss_legendre_rule(1, 100, 3)
    assert weights @ (np.log(nodes) ** 5 / nodes) == pytest.approx(np.log(100) ** 6 / 6)


@covers('clenshaw_curtis_rule')
def test_clenshaw_curtis_rule_integrates_over_the_whole_axis():
    nodes, weights = spa.clenshaw_curtis_rule(2, 30)
    assert weights @ (1 / (9 + nodes**2)) == pytest.approx(np.pi / 6)


@covers('compare', 'Comparison')
def test_compare_finds_the_peak_of_a_missing_lag():
    result = spa.compare(TWO_LAGS, LAG)
    assert isinstance(result, spa.Comparison) and result.exact and result.stable
    assert (result.worst_error, result.dc_error, result.relative_error) == pytest.approx((1, 1, 0.5))


@covers('plot_response')
def test_response_plot_shows_the_gains():
    omega, gain = spa.plot_response(TWO_LAGS, LAG).lines[0].get_data()
    np.testing.assert_allclose(gain, abs(two_lags(1j * omega)))


@covers('plot_error')
def test_error_plot_shows_the_missing_lag():
    omega, error = spa.plot_error(TWO_LAGS, LAG).lines[1].get_data()
    np.testing.assert_allclose(error, 10 / np.hypot(10, omega))


@covers('plot_bode')
def test_bode_plot_shows_decibels_and_degrees():
    gain, phase = spa.plot_bode(LAG)
    omega, decibels = gain.lines[0].get_data()
    np.testing.assert_allclose(decibels, -10 * np.log10(1 + omega**2), atol=1e-9)
    np.testing.assert_allclose(phase.lines[0].get_ydata(), -np.degrees(np.arctan(omega)))


@covers('plot_step')
def test_step_plot_shows_two_exponentials():
    times, output = spa.plot_step(TWO_LAGS, LAG).lines[0].get_data()
    np.testing.assert_allclose(output, 2 - np.exp(-times) - np.exp(-10 * times), atol=1e-9)


@covers('plot_hsv')
def test_hankel_plot_shows_the_values_of_the_textbook():
    orders, values = spa.plot_hsv(spa.LRSPAReductor(FOM)).lines[0].get_data()
    np.testing.assert_array_equal(orders, np.arange(1, 7))
    np.testing.assert_allclose(values, balanced(FOM)[1], rtol=1e-8)


@covers('plot_poles')
def test_pole_plot_shows_the_eigenvalues():
    real, imaginary = spa.plot_poles(FOM).lines[0].get_data()
    np.testing.assert_allclose(np.poly(real + 1j * imaginary), np.poly(A), atol=1e-10)


@covers('second_order_model')
def test_second_order_model_is_an_oscillator():
    model = spa.second_order_model([[2.0]], [[8.0]], [1.0], damping=[[0.4]])
    np.testing.assert_allclose(response(model.to_lti(), POINTS).ravel(), 1 / (2 * POINTS**2 + 0.4 * POINTS + 8))


@covers('to_control')
def test_to_control_eliminates_the_mass_matrix():
    assert spa.to_control(lti((3 * A, 3 * B, C, D, 3 * np.eye(6))))(2j) == pytest.approx(transfer(2j))


@covers('from_control')
def test_from_control_realizes_a_transfer_function():
    model = spa.from_control(control.tf([11, 20], [1, 11, 10]))
    np.testing.assert_allclose(response(model, POINTS).ravel(), two_lags(POINTS))


@covers('reciprocal')
def test_reciprocal_inverts_the_frequency():
    np.testing.assert_allclose(response(spa.reciprocal(FOM), POINTS), [transfer(1 / s) for s in POINTS])


@covers('load_model')
def test_load_model_reads_what_scipy_writes(tmp_path):
    scipy.io.savemat(tmp_path / 'model.mat', {'A': A, 'B': B, 'C': C, 'D': D})
    for found, expected in zip(abcd(spa.load_model(tmp_path / 'model.mat')), (A, B, C, D), strict=True):
        np.testing.assert_array_equal(found, expected)


@covers('save_model')
def test_save_model_writes_what_scipy_reads(tmp_path):
    spa.save_model(FOM, tmp_path / 'model.mat')
    variables = scipy.io.loadmat(tmp_path / 'model.mat')
    for name, expected in zip('ABCD', (A, B, C, D), strict=True):
        np.testing.assert_array_equal(variables[name], expected)


@covers('load_samples')
def test_load_samples_converts_hertz_decibels_and_degrees(tmp_path):
    (tmp_path / 'sweep.csv').write_text('Frequency (Hz),Gain (dB),Phase (deg)\n1,20,0\n10,0,-90\n')
    s, Hs = spa.load_samples(tmp_path / 'sweep.csv')
    assert s == pytest.approx([2j * np.pi, 20j * np.pi]) and Hs.ravel() == pytest.approx([10, -1j])


@covers('save_samples')
def test_save_samples_writes_what_numpy_reads(tmp_path):
    spa.save_samples((POINTS, two_lags(POINTS)), tmp_path / 'sweep.csv')
    omega, real, imaginary = np.loadtxt(tmp_path / 'sweep.csv', delimiter=',', skiprows=1).T
    np.testing.assert_array_equal(1j * omega, POINTS)
    np.testing.assert_array_equal(real + 1j * imaginary, two_lags(POINTS))


@covers('InputError', 'SPAError')
def test_negative_order_is_bad_input():
    with pytest.raises(spa.InputError) as caught:
        spa.LRSPAReductor(FOM).reduce(-1)
    assert isinstance(caught.value, spa.SPAError) and isinstance(caught.value, ValueError)


@covers('UnstableModelError')
def test_growing_mode_has_no_gramian():
    solvers = MatrixEquationSolvers(lyapunov_lr=spa.FastLyapunovSolver())
    with pytest.raises(spa.UnstableModelError):
        lti((np.diag([-1.0, 1]), np.ones((2, 1)), np.ones((1, 2))), matrix_equation_solvers=solvers).hsv()


@covers('SingularModelError')
def test_integrator_has_no_reciprocal():
    with pytest.raises(spa.SingularModelError):
        spa.reciprocal(control.tf([1], [1, 0]))


@covers('ImproperModelError')
def test_differentiator_has_no_state_space_form():
    with pytest.raises(spa.ImproperModelError):
        spa.to_control(lti((np.eye(2), np.eye(2, 1, -1), np.eye(1, 2), None, np.eye(2, k=1))))


@covers('ConvergenceError')
def test_two_steps_of_adi_are_too_few():
    solvers = MatrixEquationSolvers(lyapunov_lr=ADILyapunovSolver(adi_maxiter=2))
    with pytest.raises(spa.ConvergenceError):
        spa.LRSPAReductor(examples.heat_model(8).with_(matrix_equation_solvers=solvers)).reduce(2)


@covers('EvaluationError')
def test_pole_on_the_axis_cannot_be_sampled():
    with pytest.raises(spa.EvaluationError) as caught:
        spa.sample(lambda s: 1 / (complex(s) ** 2 + 4), [1, 2, 3])
    assert caught.value.frequency == 2


@covers('NoErrorBoundError')
def test_positive_real_balancing_has_no_bound():
    with pytest.raises(spa.NoErrorBoundError):
        spa.LRSPAReductor(passive_model(0), balancing='positive_real').error_bounds()


@covers('MissingExtraError')
def test_touchstone_needs_its_extra(tmp_path, monkeypatch):
    (tmp_path / 'load.s1p').write_text('# Hz S RI R 50\n1 0.5 0\n2 0.4 0.1\n')
    for name in ['skrf', *(name for name in sys.modules if name.startswith('skrf.'))]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(spa.MissingExtraError, match='pip install scikit-rf'):
        spa.load_samples(tmp_path / 'load.s1p')


@covers('SPAWarning')
def test_order_that_misses_the_tolerance_warns():
    with pytest.warns(spa.SPAWarning):
        spa.LRSPAReductor(FOM).reduce(2, tol=balanced(FOM)[1][2] / 2)  # no model of order 2 comes so close


@covers('heat_model')
@pytest.mark.parametrize('dimension', [1, 2, 3])
def test_heat_model_has_the_slowest_pole_of_the_discrete_laplacian(dimension):
    slowest = np.linalg.eigvalsh(abcd(examples.heat_model(5, dimension=dimension))[0]).max()
    assert slowest == pytest.approx(-dimension * (12 * np.sin(np.pi / 12)) ** 2)


@covers('convection_diffusion_model')
def test_vortex_carries_heat_and_makes_none():
    flow = abcd(examples.convection_diffusion_model(6))[0]
    line = 7**2 * sps.diags([1.0, -2, 1], [-1, 0, 1], (6, 6))
    np.testing.assert_allclose((flow + flow.T) / 2, sps.kronsum(line, line).toarray(), atol=1e-10)
    assert abs(flow - flow.T).max() > 100


@covers('cantilever_model')
def test_cantilever_has_the_mass_and_the_stiffness_of_a_steel_beam():
    free = examples.cantilever_model(1, clamped=False)
    assert free.M.matrix.sum() / 3 == pytest.approx(7850 * 0.5 * 0.04 * 0.02)
    deflection = examples.cantilever_model(2).transfer_function.eval_tf(0)[0, 0].real
    euler_bernoulli = 0.5**3 / (3 * 210e9 * 0.02 * 0.04**3 / 12)
    assert 0.9 * euler_bernoulli < deflection < euler_bernoulli  # trilinear elements are a little too stiff


@covers('package_model')
def test_package_with_weak_films_has_their_resistance():
    fom = examples.package_model(8)
    resistances = fom.transfer_function.eval_tf(0, fom.parameters.parse({'top': 0.3, 'bottom': 0.1}))
    np.testing.assert_allclose(resistances, 1 / ((0.3 + 0.1) * 0.016**2), rtol=1e-3)
