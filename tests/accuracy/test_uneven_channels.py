"""Channels of very different size, and constant weights for them."""

import re

import control
import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from support import cases
from support.models import lti, random_matrices, well_conditioned
from support.responses import assert_same_response, peak, response
from support.textbook import textbook_spa

from pymor_spa import LRSPAReductor, SPAWarning, compare
from pymor_spa.examples import convection_diffusion_model, heat_model

AXIS = 1j * np.geomspace(0.1, 1e6, 40)


def uneven(build, side):
    """Beside a model, a resonance that is twelve decades smaller has an output or an input of its own."""
    A, B, C, *_ = build().to_matrices()
    A, b, c = sps.block_diag([A, [[0, 50], [-50, -1]]], 'csc'), np.array([[0], [50]]), np.array([[1.0, 0]])
    if side == 'output':
        return A, np.vstack([B, b @ [[1, 1]]]), spla.block_diag(1e5 * C, 1e-7 * c)
    return A, spla.block_diag(1e5 * B, 1e-7 * b), np.hstack([C, [[1], [1]] @ c])


@pytest.mark.parametrize('side', ['output', 'input'])
@pytest.mark.parametrize(
    'build', [lambda: heat_model(10), lambda: convection_diffusion_model(24)], ids=['dense', 'ADI']
)
@pytest.mark.usefixtures('large_beyond_300')
def test_lost_channel_is_named_with_a_weight_that_mends_it(build, side):
    fom = uneven(build, side)
    with pytest.warns(SPAWarning, match=f'lost {side} 2') as caught:
        LRSPAReductor(fom).reduce(6)
    weight = np.diag([float(x) for x in re.search(r'diag\(\[(.*)\]\)', str(caught[0].message))[1].split(',')])
    rom = LRSPAReductor(fom, **{f'{side}_weight': weight}).reduce(16)
    channel = (0, 2, 0) if side == 'output' else (0, 0, 2)
    assert response(rom, [50j])[channel] == pytest.approx(-5e-6j, rel=0.02)


def test_compare_reports_the_worst_channel():
    fom = cases.pascals_and_metres()
    with pytest.warns(SPAWarning, match='lost output 1.*97%'):
        rom = LRSPAReductor(fom).reduce(8)
    for original in (fom, (omega := np.linspace(0, 100, 2001), response(lti(fom), 1j * omega))):
        result = compare(original, rom)
        assert result.relative_error < 1e-8 and result.worst_channel == (1, 0)
        assert result.channel_error == pytest.approx(0.972, abs=0.003) and 'input 0 to output 1' in repr(result)
    assert compare(control.tf([1], [1, 1]), control.tf([1], [1, 2])).worst_channel is None


def test_compare_finds_the_worst_channel_of_a_large_model():
    A, B, C = uneven(lambda: heat_model(46), 'output')
    fom = A, B, C * [[1e-5], [1e-5], [1e2]]
    with pytest.warns(SPAWarning, match='lost output 2'):
        rom = LRSPAReductor(fom).reduce(4)
    assert compare(fom, rom).channel_error == pytest.approx(1, abs=0.03)


def test_channels_that_are_small_but_right_or_that_vanish_do_not_warn():
    A, B, C, _ = random_matrices(1, 12, 1, 1)
    for other in (1e-9 * C, 0 * C, 1e-17 * random_matrices(2, 12, 1, 1)[2]):
        assert LRSPAReductor((A, B, np.vstack([C, other]))).reduce(6).order == 6
    # The difference of two copies, with a large factor, is nothing but the rounding errors of their entries.
    T = well_conditioned(0, 12)
    twins = spla.block_diag(A, np.linalg.solve(T, A @ T)), np.vstack([B, np.linalg.solve(T, B)])
    assert LRSPAReductor((*twins, np.block([[C, 0 * C], [1e5 * C, -1e5 * C @ T]]))).reduce(6).order == 6


@pytest.mark.parametrize('is_large', [False, True])
@pytest.mark.parametrize('more', [{}, {'band': (1, 100)}])
@pytest.mark.usefixtures('large_beyond_300')
def test_constant_weights_equal_scaling_by_hand(is_large, more):
    A, B, C = uneven(lambda: heat_model(24 if is_large else 8), 'output')
    left, right = np.diag([1e-5, 1e-5, 1e6]), np.array([[1e3, 1e-2], [0, 1e-2]]) * 1e-3
    weighted = LRSPAReductor((A, B, C), output_weight=left, input_weight=right, **more)
    by_hand = LRSPAReductor((A, B @ right, left @ C), **more)
    rom, expected = weighted.reduce(tol=1e-3), by_hand.reduce(tol=1e-3)
    assert rom.order == expected.order
    assert peak(left @ response(rom, AXIS) @ right - response(expected, AXIS)) < 1e-5
    np.testing.assert_allclose(weighted.error_bounds()[:8], by_hand.error_bounds()[:8], rtol=1e-6)
    state = weighted.reconstruct(-np.linalg.solve(rom.A.matrix, rom.B.matrix[:, 1]), [0, 1]).to_numpy()
    np.testing.assert_allclose(A @ state[:, 0], -B[:, 1], atol=1e-7 * abs(B).max())


def test_weight_on_pascals_and_metres():
    assert LRSPAReductor(cases.pascals_and_metres(), output_weight=np.diag([1e-5, 1e6])).reduce(tol=1e-3).order == 6


@pytest.mark.parametrize('weight', [[[1.0, 1]], [[1.0, 0], [0, 0]], [[1, 1], [1, 1 + 1e-13]]])
def test_constant_weights_that_cannot_be_undone(weight):
    fom = lti(random_matrices(2))
    rom = LRSPAReductor(fom, output_weight=weight).reduce(4)
    errors = [peak(weight @ (response(fom, AXIS) - response(each, AXIS))) for each in (rom, textbook_spa(fom, 4))]
    assert errors[0] < errors[1]
    assert_same_response(rom, fom, 1e-10, [0])
