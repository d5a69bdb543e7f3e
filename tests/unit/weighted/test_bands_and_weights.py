"""Bands, weights and relative errors, against SLICOT, Lyapunov equations and direct solves."""

import pickle

import control
import numpy as np
import pytest
import scipy.linalg as spla
import scipy.signal
from support import cases
from support.models import lti, random_model
from support.responses import abcd, is_stable, modal_response, peak, poles, response
from support.slicot_weighted import ab09id_models, band_error, band_grid
from support.weighted_cases import seeded_model, seeded_request, structure

from pymor_spa import (
    ImproperModelError,
    InputError,
    LRSPAReductor,
    NoErrorBoundError,
    QuadBTReductor,
    QuadSPAReductor,
    SPAWarning,
    compare,
    from_control,
    reduce_controller,
    to_control,
)
from pymor_spa.examples import heat_model
from pymor_spa.models.transforms.s_plane import to_s_plane
from pymor_spa.reductors.lrspa import intermediate_of
from pymor_spa.response.grids import resolving_grid

s = control.tf('s')
MODEL, BAND = structure(1, 15, 2, 2), (5, 20)


def gains(values):
    return np.linalg.norm(values, 2, axis=(1, 2))


def relative_error(model, rom, omega):
    exact = response(model, 1j * omega)
    return (gains(exact - response(rom, 1j * omega)) / gains(exact)).max()


def assert_same_value(model, rom, point):
    exact = response(model, [point])
    assert peak(exact - response(rom, [point])) <= 1e-9 * peak(exact)


@pytest.mark.slow
@pytest.mark.parametrize('seed', range(20))
def test_band_beats_plain_spa_and_slicot(seed):
    model = seeded_model(seed)
    band, r = seeded_request(seed, model)
    reductor = LRSPAReductor(model, band=band)
    rom = reductor.reduce(r)
    assert rom.order == r and is_stable(rom)
    assert_same_value(model, rom, 0)
    error = band_error(model, rom, band)
    assert error <= min(1.001 * band_error(model, LRSPAReductor(model).reduce(r), band), reductor.error_bounds()[r - 1])
    assert all(error <= 1.05 * band_error(model, theirs, band) for theirs in ab09id_models(model, band, r))


def test_weighted_hankel_values_are_those_of_enns():
    model, before, after = random_model(0), random_model(1, 3, 4, 2), random_model(2, 2, 2, 1)

    def reach(system, weight):
        (A, B), (a, b, c, d) = system, weight
        whole, feed = np.block([[A, B @ c], [np.zeros((len(a), len(A))), a]]), np.vstack([B @ d, b])
        return spla.solve_continuous_lyapunov(whole, -feed @ feed.T)[: len(A), : len(A)]

    (A, B, C, _), (a, b, c, d) = abcd(model), abcd(after)
    product = reach((A, B), abcd(before)) @ reach((A.T, C.T), (a.T, c.T, b.T, d.T))
    expected = np.sort(abs(np.linalg.eigvals(product)) ** 0.5)[::-1]
    values = LRSPAReductor(model, input_weight=before, output_weight=after).hsv()
    np.testing.assert_allclose(values[:8], expected[:8], rtol=0.05)


@pytest.mark.parametrize('discrete', [False, True])
def test_weights_lower_the_weighted_error_that_compare_measures(discrete):
    model = random_model(3, 24, 2, 3, discrete=discrete)
    lag = control.tf([1], [1, -0.9], 0.1) if discrete else 1 / (10 * s + 1) ** 2
    options = {'input_weight': lag, 'output_weight': np.diag([1, 0.01, 30])}
    omega = np.geomspace(1e-3, 10 * np.pi, 1500)
    points = np.exp(0.1j * omega) if discrete else 1j * omega

    def error(rom):
        misfit = modal_response(model, points) - modal_response(rom, points)
        return peak(options['output_weight'] @ misfit * lag(points)[:, None, None])

    reductor = LRSPAReductor(model, **options)
    rom = reductor.reduce(5)
    assert is_stable(rom) and rom.sampling_time == model.sampling_time
    assert_same_value(model, rom, float(discrete))
    assert error(rom) < min(error(LRSPAReductor(model).reduce(5)) / 2, reductor.error_bounds()[4])
    result = compare(model, rom, **options)
    assert result.worst_error == pytest.approx(error(rom), rel=0.01)
    assert result.dc_error < 1e-9 and not result.exact and 'weighted' in repr(result)


def test_bound_grows_with_the_weight():
    bounds = LRSPAReductor(MODEL, output_weight=49 / (s**2 + 0.07 * s + 49)).error_bounds()
    np.testing.assert_allclose(bounds, 100 * LRSPAReductor(MODEL).error_bounds(), rtol=1e-3)


def test_several_bands():
    bands = [(30, 60), (1, 1.5), (1.4, 2)]
    rom, plain = LRSPAReductor(MODEL, band=bands).reduce(8), LRSPAReductor(MODEL).reduce(8)
    error = max(band_error(MODEL, rom, band) for band in bands)
    assert error < max(band_error(MODEL, plain, band) for band in bands) / 2
    assert compare(MODEL, rom, band=bands).worst_error == pytest.approx(error, rel=0.01)


def test_units_do_not_matter():
    A, B, C, D = abcd(MODEL)
    other, band = lti((1e7 * A, 1e-3 * B, C, D)), 1e7 * np.array(BAND)
    expected = 1e-10 * band_error(MODEL, LRSPAReductor(MODEL, band=BAND).reduce(8), BAND)
    assert band_error(other, LRSPAReductor(other, band=band).reduce(8), band) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize('s0', [3.0, np.inf])
def test_other_matching_points(s0):
    rom = LRSPAReductor(MODEL, band=BAND).reduce(8, s0=s0)
    assert band_error(MODEL, rom, BAND) < band_error(MODEL, LRSPAReductor(MODEL).reduce(8, s0=s0), BAND) / 2
    if np.isinf(s0):
        assert not abcd(rom)[3].any()
    else:
        assert_same_value(MODEL, rom, s0)


@pytest.mark.slow
def test_tol_refers_to_the_band():
    reductor = LRSPAReductor(MODEL, band=BAND)
    rom = reductor.reduce(tol=0.3)
    assert band_error(MODEL, rom, BAND) <= 0.3 < band_error(MODEL, reductor.reduce(rom.order - 1), BAND)
    assert rom.order < LRSPAReductor(MODEL).reduce(tol=0.3).order / 2
    with pytest.warns(SPAWarning, match='not met at r = 4, where the weighted error'):
        reductor.reduce(4, tol=0.3)
    with pytest.raises(InputError, match='cannot be met'):
        reductor.reduce(tol=1e-30)


def test_refinement_holds_the_gain_outside_the_band_down():
    delayed_lag = from_control(control.ss(control.tf(*control.pade(5, 12))) * control.ss(1 / (s + 1)))
    rom = LRSPAReductor(delayed_lag, band=(2, 3)).reduce(6)
    assert peak(response(rom, 1j * np.geomspace(1e-2, 1e6, 4000))) < 2.5  # the original's is 1


def test_states_follow_the_refined_model():
    reductor = LRSPAReductor(MODEL, band=BAND)
    (a, b, _, _), (A, B, _, _) = abcd(reductor.reduce(16, projection='sr')), abcd(MODEL)
    np.testing.assert_allclose(reductor.W.inner(reductor.V), np.eye(16), atol=1e-8)
    for point, tolerance in ((0, 1e-9), (8j, 0.1), (15j, 0.1)):
        x, exact = (np.linalg.solve(point * np.eye(len(M)) - M, N[:, :1]) for M, N in ((a, b), (A, B)))
        found = reductor.reconstruct(x.real, [1, 0]).to_numpy() + 1j * reductor.reconstruct(x.imag).to_numpy()
        assert np.linalg.norm(found - exact) < tolerance * np.linalg.norm(exact)


@pytest.mark.slow
def test_large_model():
    model, options = heat_model(48), {'band': (0, 1e3)}
    rom = LRSPAReductor(model, balancing='relative', **options).reduce(tol=1e-3)
    error = relative_error(model, rom, np.geomspace(1, 1e3, 16))
    assert error <= 1.001 * compare(model, rom, relative=True, **options).worst_error <= 1e-3
    assert is_stable(rom) and rom.order < 10
    assert_same_value(model, rom, 0)


def test_band_below_the_accuracy_of_the_model_warns():
    with pytest.warns(SPAWarning, match='weighted error is uncertain'):
        LRSPAReductor(lti(cases.rod(100)), band=(1, 3), balancing='relative').reduce(6)


@pytest.mark.parametrize('suspension', [1.0, 0.0])
def test_motion_stage_within_ten_percent(suspension):
    model = lti(cases.motion_stage(suspension=suspension))
    reductor = LRSPAReductor(model, balancing='relative', band=(0, 250))
    omega = np.append(np.geomspace(1e-2, 10, 200), np.linspace(10, 250, 2000))
    assert relative_error(model, reductor.reduce(12), omega) < 0.1
    rom = reductor.reduce(10)
    assert np.sum(abs(poles(rom)) < 1e-6) == 2 * (suspension == 0)
    measured = compare(model, rom, band=(0, 250), relative=True).worst_error
    assert measured == pytest.approx(relative_error(model, rom, omega), rel=0.02) and measured < 0.01
    with pytest.raises(NoErrorBoundError, match='Pass tol'):
        reductor.error_bounds()
    assert np.isfinite(intermediate_of(reductor)[0].bounds[9])


@pytest.mark.slow
@pytest.mark.parametrize('D', [np.eye(2), np.diag([1.0, 0]), np.zeros((2, 2))], ids=['regular', 'singular', 'zero'])
def test_relative_error_with_any_feedthrough(D):
    model = lti((*abcd(random_model(5, 20))[:3], 0.01 * D))
    rom, omega = LRSPAReductor(model, balancing='relative').reduce(tol=0.05), np.geomspace(1e-3, 1e5, 500)
    assert is_stable(rom) and rom.order < 12
    assert (
        relative_error(model, rom, omega) <= 0.05 < relative_error(model, LRSPAReductor(model).reduce(rom.order), omega)
    )


def test_term_in_s_counts_in_the_gain():
    A, B, C, D = abcd(structure(3, 10))
    E = spla.block_diag(np.eye(20), np.eye(2, k=1))
    model = lti((spla.block_diag(A, np.eye(2)), np.vstack([B, [[0], [-1]]]), np.hstack([C, [[0.1, 0]]]), D, E))
    rom = LRSPAReductor(model, band=(1, 300), balancing='relative').reduce(tol=0.2)
    error = relative_error(model, rom, np.geomspace(1, 300, 3000))
    assert error <= 0.2 and rom.order < 18
    assert compare(model, rom, band=(1, 300), relative=True).worst_error == pytest.approx(error, rel=0.02)
    with pytest.raises(ImproperModelError, match='fast pole'):
        reduce_controller(1 / (s + 1), model)


def test_too_few_states_follow_the_high_gains_and_say_so():
    model = lti(cases.motion_stage())
    with pytest.warns(SPAWarning, match='too few.*down to 80 dB'):
        rom = LRSPAReductor(model, balancing='relative').reduce(8)
    assert relative_error(model, rom, np.geomspace(0.01, 25, 300)) < 0.1
    with pytest.warns(SPAWarning, match='too few.*relative error is'):
        LRSPAReductor(model, balancing='relative', band=(0, 600)).reduce(4)


def test_compare_finds_the_dips_of_a_gain():
    notch = (s**2 + 1e-3 * s + 7.3) / (s + 1) ** 2
    # The second term is a broad error elsewhere, which draws the search for peaks.
    model, rom = (
        from_control(control.ss(notch)),
        from_control(control.ss(notch) + 2e-4 + control.ss(1 / (s / 1e-3 + 1) ** 2)),
    )
    expected = relative_error(model, rom, np.linspace(2.69, 2.71, 2001))
    assert compare(model, rom, relative=True).worst_error == pytest.approx(expected, rel=0.01)


def test_compare_samples_in_decibels_and_degrees():
    omega, rom = np.geomspace(0.1, 10, 30), lti((-np.eye(1), np.eye(1, 2), np.eye(1)))
    samples = response(rom, 1j * omega)
    samples[7, 0, 0] *= 2
    samples[20, 0, 0] *= np.exp(0.25j * np.pi)
    result = compare((omega, samples), rom)
    assert (result.worst_db_error, result.worst_phase_error) == pytest.approx((20 * np.log10(2), 45))
    assert '6.02 dB' in repr(result) and '45 degrees' in repr(result)
    result = compare((omega, samples), rom, band=[(0, 1), (5, np.inf)], relative=True, input_weight=3)
    assert (result.worst_error, result.worst_phase_error) == pytest.approx((1.5, 0))
    assert compare(rom, rom).worst_db_error is None


@pytest.mark.slow
@pytest.mark.parametrize('options', [{'band': BAND}, {'output_weight': (s / (s + 50)) ** 2}], ids=['band', 'weight'])
@pytest.mark.parametrize('kind', [QuadSPAReductor, QuadBTReductor])
def test_interpolant(kind, options):
    omega = np.geomspace(0.3, 300, 100)
    reductor, band = kind(omega, MODEL, gramians='interpolant', **options), options.get('band', (0.01, 1e3))

    def error(rom):
        points = 1j * band_grid(band, MODEL, rom)
        weight = options.get('output_weight', s / s)(points)[:, None, None]
        return peak(weight * (modal_response(MODEL, points) - modal_response(rom, points)))

    rom = reductor.reduce(8)
    assert is_stable(rom) and error(rom) < error(kind(omega, MODEL, gramians='interpolant').reduce(8)) / 1.5
    if kind is QuadSPAReductor:
        assert_same_value(MODEL, rom, 0)
    else:
        assert not abcd(rom)[3].any()
    assert error(reductor.reduce(tol=1.5 * error(rom))) <= 1.5 * error(rom)
    assert len(reductor.hsv()) == MODEL.order


def test_samples_refuse_what_they_cannot_do():
    omega = np.geomspace(0.3, 300, 20)
    with pytest.raises(InputError, match="gramians='interpolant'"):
        QuadSPAReductor(omega, MODEL, band=BAND)
    with pytest.raises(InputError, match='No sample lies in the band. They reach from 0.3 to 300'):
        QuadSPAReductor(omega, MODEL, gramians='interpolant', band=(1e3, 1e4))


def test_pickling_with_python_control_weights():
    reductor = LRSPAReductor(to_control(MODEL), input_weight=control.ss(1 / (s + 1)))
    rom = reductor.reduce(4)
    np.testing.assert_allclose(abcd(pickle.loads(pickle.dumps(reductor)).reduce(4))[0], abcd(rom)[0])


@pytest.mark.parametrize(
    'options, message',
    [
        *[({'band': band}, 'band must be') for band in (5, (2, 1), (-1, 2), (1, np.nan), [], [(1, 2), (3,)], 'ab')],
        ({'input_weight': 1 / s}, 'must be stable'),
        ({'output_weight': 1 / (s - 1)}, 'must be stable'),
        ({'input_weight': s + 1}, 'input_weight cannot be used.*improper'),
        ({'input_weight': np.ones((3, 2))}, 'has 3 outputs, but the model has 2 inputs'),
        ({'output_weight': np.ones((2, 3))}, 'has 3 inputs, but the model has 2 outputs'),
        ({'input_weight': control.tf([1], [1, 0.5], 0.1)}, 'sampling time'),
        ({'input_weight': 0}, 'is zero'),
        ({'band': BAND, 'balancing': 'lqg'}, 'would break'),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        LRSPAReductor(MODEL, **options)


def test_bad_options_of_other_kinds():
    with pytest.raises(InputError, match='Nyquist'):
        LRSPAReductor(random_model(0, discrete=True), band=(40, 50))
    with pytest.raises(TypeError, match='not a function'):
        LRSPAReductor(MODEL, input_weight=lambda s: 1 / (s + 1))


def test_weighted_hankel_values_in_discrete_time():
    model, lag = random_model(0, m=1, discrete=True), control.ss(0.5, 1, 1, 0.2, 0.1)
    (A, B, C, _), n = abcd(model), model.order
    whole, feed = np.block([[A, B @ lag.C], [np.zeros((1, n)), lag.A]]), np.vstack([B @ lag.D, lag.B])
    product = spla.solve_discrete_lyapunov(whole, feed @ feed.T)[:n, :n] @ spla.solve_discrete_lyapunov(A.T, C.T @ C)
    expected = np.sort(abs(np.linalg.eigvals(product)) ** 0.5)[::-1]
    np.testing.assert_allclose(LRSPAReductor(model, input_weight=lag).hsv()[:6], expected[:6], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ('taps', 'band', 'tol'), [(129, (0, 0.5), 1e-4), (61, (0.2, 1.5), 1e-3), (201, (0, 0.9), 1e-2), (129, None, 1e-3)]
)
@pytest.mark.parametrize('is_coarse', [False, True])
def test_tol_holds_between_the_points_that_measure_it(monkeypatch, taps, band, tol, is_coarse):
    if is_coarse:  # the refinement then fits the grid, and the measurement has to notice
        monkeypatch.setattr('pymor_spa.weighted.error._POINTS_PER_BAND', 6)
        monkeypatch.setattr('pymor_spa.weighted.error._MAX_RELATIVE_SPACING', 2)
    lag = control.tf([0.1], [1, -0.9], 1)
    options = {'band': band} if band else {'input_weight': lag}
    rom = LRSPAReductor((*cases.fir_lowpass(taps), 1), **options).reduce(tol=tol)
    z = np.exp(1j * np.linspace(*(band or (0, np.pi)), 20_000))
    errors = np.polyval(scipy.signal.firwin(taps, 0.2)[::-1], 1 / z) - modal_response(rom, z).ravel()
    assert abs(errors * (1 if band else lag(z))).max() <= tol


def test_grid_follows_the_ripple_of_a_long_delay():
    """No pole is near the axis, but together they turn the phase a hundred times."""
    omega = resolving_grid(np.array([0, np.pi]), to_s_plane(np.zeros(200), 1), 0.5)
    assert np.diff(omega).max() < 2 * np.pi / 200 * 1.6


def test_order_rises_if_the_rough_error_was_too_low(monkeypatch):
    monkeypatch.setattr('pymor_spa.weighted.error.WeightedError.rough_error', lambda *_: 0.0)
    assert band_error(MODEL, LRSPAReductor(MODEL, band=BAND).reduce(tol=0.3), BAND) <= 0.3
