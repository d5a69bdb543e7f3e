"""First-order models with many resonances."""

import numpy as np
import pytest
import scipy.sparse as sps
from support.models import lti
from support.outputs import logged
from support.responses import assert_same_response, is_stable, peak, response
from support.structures import companion_oscillators, growing, resonances

from pymor_spa import ConvergenceError, LRSPAReductor
from pymor_spa.spa.compress.methods import RATIONAL_KRYLOV
from pymor_spa.spa.compress.plan import Plan, following

pytestmark = pytest.mark.usefixtures('large')


def oscillators(count, damping, seed=0):
    rng = np.random.default_rng(seed)
    omega = np.geomspace(1e3, 3e4, count)
    A = sps.kron(sps.diags(omega), [[-damping, 1], [-1, -damping]], 'csc')
    sizes = np.repeat(np.sqrt(omega) / (1 + rng.permutation(count)), 2)
    B, C = sizes[:, None] * rng.standard_normal((2 * count, 2)), sizes * rng.standard_normal((2, 2 * count))
    poles = omega * (1j - damping)
    b, c = B[::2] - 1j * B[1::2], (C[:, ::2] + 1j * C[:, 1::2]) / 2
    return (
        (A, B, C),
        lambda points: np.array([c / (s - poles) @ b + c.conj() / (s - poles.conj()) @ b.conj() for s in points]),
        omega,
    )


@pytest.mark.parametrize('discrete', [False, True])
def test_first_order_model_with_many_resonances(monkeypatch, discrete):
    monkeypatch.setattr('pymor_spa.spa.compress.rational_krylov.projection.ACCURACIES', [(1e-2, 200)])
    (A, B, C), exact, omega = oscillators(300, 0.01)
    step, identity, s = 1e-4, sps.identity(600), resonances(omega)
    fom = (
        lti((identity + step / 2 * A, step * B, C, None, identity - step / 2 * A), sampling_time=step)
        if discrete
        else lti((A, B, C))
    )
    reductor = LRSPAReductor(fom)
    with logged('pymor.spa.ADI') as messages:
        rom = reductor.reduce(20)
    points = (2 + step * s) / (2 - step * s) if discrete else s
    values = exact(s) * ((1 - step * s / 2)[:, None, None] if discrete else 1)
    error = peak(values - response(rom, points))
    assert is_stable(rom) and error <= min(reductor.error_bounds()[19], 5 * reductor.hsv()[20])
    assert_same_response(rom, fom, 1e-9, [float(discrete)])
    assert len(messages) < 15  # ADI has given up early


def test_too_many_sharp_resonances_are_refused(monkeypatch):
    monkeypatch.setattr('pymor_spa.spa.compress.rational_krylov.projection.ACCURACIES', [(1e-2, 20)])
    monkeypatch.setattr('pymor_spa.spa.compress.rational_krylov.samples._MAX_SAMPLES', 300)
    A = sps.kron(sps.diags(np.linspace(1, 100, 800)), [[-1e-5, 1], [-1, -1e-5]], 'csc')
    with pytest.raises(ConvergenceError, match=r'sharp resonances.*sample_adaptively'):
        LRSPAReductor(lti((A, np.ones((1600, 1)), np.ones((1, 1600))))).reduce(10)


@pytest.mark.parametrize('damping', [0.01, -0.003])
@following(Plan([RATIONAL_KRYLOV], [], check_budget=0))
def test_lightly_damped_first_order_model_is_searched(damping):
    rom = LRSPAReductor(companion_oscillators(damping)).reduce(10)
    expected = np.roots([1, 2 * damping, 1]) * np.geomspace(1, 30, 200)[120] if damping < 0 else []
    np.testing.assert_allclose(growing(rom), np.sort_complex(expected), rtol=1e-8)
