"""compare, against formulas and direct solves."""

import itertools
import time
import warnings

import control
import numpy as np
import pytest
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
from pymor.models.iosys import LTIModel
from support.models import hidden_resonance, lags, random_model
from support.responses import axis, modal_response, peak, response

from pymor_spa import (
    ConvergenceError,
    InputError,
    LRSPAReductor,
    SPAWarning,
    compare,
    plot_poles,
    plot_response,
    plot_step,
    sample,
    to_control,
)
from pymor_spa.analysis import surrogate
from pymor_spa.analysis.comparison import compare_with_surrogate
from pymor_spa.analysis.response import ModelResponse
from pymor_spa.examples import heat_model
from pymor_spa.models.state_space import matrices_of
from pymor_spa.pencils.pencil import Pencil


@pytest.mark.slow
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([None, np.inf]))
def test_worst_error_of_small_models_is_exact(seed, discrete, s0):
    fom = random_model(seed, discrete=discrete, mass=True)
    rom = LRSPAReductor(fom).reduce(3, s0=s0)
    result = compare(fom, rom)
    points = np.append(axis(fom, 20_000), [1, -1] if discrete else [0, 1e9j])
    assert (result.original_order, result.order, result.stable, result.exact) == (12, 3, True, True)
    assert result.worst_error == pytest.approx(
        peak(modal_response(fom, points) - modal_response(rom, points)), rel=1e-4
    )
    assert result.dc_error == pytest.approx(peak(response(fom - rom, [float(discrete)])), abs=1e-10)


def test_narrow_resonance_that_the_reduced_model_lacks():
    lag, zeta = control.tf([1], [1, 1]), 1e-5
    result = compare(lag + control.tf([1e-3 * 49], [1, 2 * zeta * 7, 49]), lag)
    assert result.worst_error == pytest.approx(1e-3 / (2 * zeta), rel=1e-5)
    assert result.worst_frequency == pytest.approx(7, rel=1e-5)
    assert 'at least' not in repr(result)
    assert 'exact' in repr(result) and '<table>' in result._repr_html_()


@pytest.mark.slow
def test_large_model_is_sampled():
    fom = heat_model(50)
    rom = LRSPAReductor(fom).reduce(4, s0=np.inf)
    result, points = compare(fom, rom), np.append(0, axis(rom, 60))
    assert not result.exact and result.frequency_count < 120 and 'sampled' in repr(result)
    assert f'at least {result.worst_error:.3e}' in repr(result)
    assert result.worst_error == pytest.approx(peak(response(fom, points) - response(rom, points)), rel=0.01)
    assert compare(fom, rom, time_limit=1e-9).frequency_count <= 2


def test_kept_integrator_and_undamped_mode():
    plant = control.ss(control.tf([1], [1, 0, 4, 0])) + to_control(random_model(0, 6, 1, 1))
    reductor = LRSPAReductor(plant)
    result = compare(plant, reductor.reduce(5))
    assert result.dc_error is None and not result.stable
    assert reductor.hsv()[5] <= result.worst_error <= reductor.error_bounds()[4]


def test_samples_and_functions():
    lag, s = control.tf([1], [1, 1]), 1j * np.arange(4.0)
    result = compare((s, 1 / (s + 1) + [0.1, 0, 0.3, 0]), lag)
    assert (result.dc_error, result.worst_error, result.worst_frequency) == pytest.approx((0.1, 0.3, 2))
    assert result.original_order is None and not result.exact
    assert compare(sample(lag, s[1:]), lag).dc_error is None
    assert compare(lambda s: 2 / (s + 1), lag, band=(1, 10)).worst_error == pytest.approx(np.sqrt(0.5))


def test_mismatches_are_named():
    with pytest.raises(InputError, match=r'\(2, 2\).*\(1, 2\)'):
        compare(random_model(0), random_model(0, p=1))
    with pytest.raises(InputError, match='sampling times'):
        compare(random_model(0), random_model(0, discrete=True))


def test_surrogate_finds_a_peak_that_sampling_misses():
    fom, rom = hidden_resonance()
    result = compare(fom, rom)
    assert (result.worst_error, result.worst_frequency) == pytest.approx((0.05, 7), rel=1e-4)
    assert result.frequency_count < 16 and result.relative_error == pytest.approx(0.05 / 2, rel=1e-4)
    assert compare(fom, rom, band=(10, 100)).worst_error == pytest.approx(14e-4 * 0.05 * 10 / 51, rel=1e-4)


@pytest.mark.slow
def test_quick_check_takes_few_factorizations(monkeypatch):
    fom = heat_model(50)
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(4)
    close, orders, factorize = surrogate.surrogate_of(reductor), [], Pencil.factorize
    assert reductor.reconstruct(np.ones((4, 1))).dim == fom.order
    with monkeypatch.context() as patch:
        patch.setattr(Pencil, 'factorize', lambda self, *a, **k: orders.append(self.order) or factorize(self, *a, **k))
        result = compare_with_surrogate(fom, rom, close, quick=True)
    points = np.append(axis(rom, 60), 1e12j)
    assert 1 <= orders.count(fom.order) <= 4
    assert result.worst_error == pytest.approx(peak(response(fom, points) - response(rom, points)), rel=0.01)


def test_guided_check_with_singular_mass():
    rates, ones = np.append(np.repeat([1.0, 30.0], 1050), 1), np.append(np.ones(2100), 0)
    C = np.append(np.full(2100, 1 / 1050), 0.5)[None]
    fom = LTIModel.from_matrices(sps.diags(-rates).tocsc(), rates[:, None], C, E=sps.diags(ones).tocsc())
    rom = control.tf([1], [1, 1]) + 1.5
    result = compare_with_surrogate(fom, rom, surrogate.find_surrogate(ModelResponse(fom)), quick=True)
    assert result.worst_error == pytest.approx(1, rel=1e-3)  # the limit of s / (s + 30)


@pytest.mark.parametrize('misleading', [lags(np.array([1.0, 2, 3]), np.array([1, 1e-3, 1e-3])), lags(np.ones(1))])
def test_useless_surrogate_gives_way_to_sampling(misleading):
    rates = np.repeat([1.0, 30.0, 60.0], 700)
    fom = LTIModel.from_matrices(sps.diags(-rates).tocsc(), rates[:, None], np.repeat([[1, 1, -1]], 700, 1) / 700)
    result = compare_with_surrogate(fom, lags(np.ones(1)), matrices_of(misleading), quick=misleading.order == 1)
    assert result.worst_error == pytest.approx(1 / 3, rel=1e-3)  # the peak of 30 s / ((s + 30) (s + 60))


@pytest.mark.parametrize('failure', [ConvergenceError, MemoryError])
def test_failing_surrogate_is_silent(monkeypatch, failure):
    def fail(_):
        warnings.warn('inner', SPAWarning, stacklevel=1)
        raise failure

    monkeypatch.setattr(surrogate, 'surrogate_of', fail)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        result = compare(hidden_resonance()[0], lags(np.ones(1)))
    assert not caught and result.frequency_count > 16 and result.worst_error == pytest.approx(1)


def test_only_a_time_limit_depends_on_the_clock(monkeypatch):
    fom, rom = hidden_resonance()
    expected, ticks = compare(fom, rom), itertools.count(step=100.0)
    monkeypatch.setattr(time, 'monotonic', lambda: next(ticks))
    assert compare(fom, rom) == expected
    monkeypatch.setattr(surrogate, 'surrogate_of', None)
    assert compare(fom, rom, time_limit=50).frequency_count <= 2


def test_slow_poles_of_a_coupled_stiff_model():
    rates, coupling = np.array([1e-12, 1e8, 1e-11, 1e7]), np.eye(4) + 0.2
    model = LTIModel.from_matrices(-rates[:, None] * coupling, np.ones((4, 1)), np.ones((1, 4)))
    slow, fast = [0, 2], [1, 3]
    settled = coupling[slow][:, slow] - coupling[slow][:, fast] @ np.linalg.solve(
        coupling[fast][:, fast], coupling[fast][:, slow]
    )
    expected = np.sort(np.linalg.eigvals(-rates[slow, None] * settled))
    np.testing.assert_allclose(np.sort(plot_poles(model).lines[0].get_xdata())[2:], expected, rtol=1e-9)


def test_original_exposes_a_rounded_integrator():
    fom, rom = (LTIModel.from_matrices(-np.diag([a, 2]), np.ones((2, 1)), np.ones((1, 2))) for a in (0.0, 1e-17))
    assert plot_step(fom, rom).lines[0].get_xdata()[-1] == pytest.approx(3.5)
    assert plot_response(fom, rom).lines[0].get_xdata()[0] == pytest.approx(0.2)


@pytest.mark.parametrize('fastest', [5.3e7, 6e7, 7.1e7, 1e8])
def test_faint_error_twenty_decades_below_the_fastest_pole(fastest):
    fom = lags(np.array([1e-14, 2e-14, 3e7, fastest]), np.array([3e-5, -3e-5, 1, 1]))
    result = compare(fom, lags(np.array([3e7, fastest])))
    assert result.worst_error == pytest.approx(1e-5, rel=1e-6) and not result.exact
    assert result.worst_frequency == pytest.approx(np.sqrt(2) * 1e-14, rel=1e-2, abs=0)
