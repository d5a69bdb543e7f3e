"""Low-rank factors for a lightly damped model in modal form."""

import numpy as np
import pytest
import scipy.sparse as sps
from support import cases
from support.models import lti
from support.responses import modal_response, peak, poles
from support.textbook import textbook_spa

from pymor_spa import LRSPAReductor

pytestmark = pytest.mark.threaded


@pytest.mark.parametrize(('seed', 'request_'), [(0, {'r': 20}), (1, {'r': 30}), (2, {'tol': 0.5})])
def test_low_rank_factors_give_the_textbooks_model(seed, request_):
    fom = lti(cases.oscillators(310, seed=seed))
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(**request_)
    assert 'tol' in request_ or not reductor._driver.first().is_converged
    points, bounds = 1j * poles(fom).imag, reductor.error_bounds()
    assert len(reductor.hsv()) == 620 and rom.order == request_.get('r', 1 + np.sum(bounds > 0.5))
    distance = peak(modal_response(rom, points) - modal_response(textbook_spa(fom, rom.order), points))
    assert distance < 1e-3 * bounds[rom.order - 1]


def test_high_order_takes_the_full_factors():
    fom = lti(cases.oscillators(310))
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(tol=1e-7)
    assert reductor._driver.first().is_converged
    points = 1j * poles(fom).imag
    assert peak(modal_response(rom, points) - modal_response(fom, points)) < 1e-7


def test_slow_mode_with_a_huge_gain_does_not_hide_what_the_factors_lack():
    A, B, C = cases.oscillators(310)
    fom = lti((sps.block_diag([A, [[-3e-6]]], 'csc'), np.vstack([B, [1, 0]]), np.hstack([C, [[0.3], [0]]])))
    reductor = LRSPAReductor(fom)
    rough, values = reductor._driver.first(), reductor.hsv()
    assert 2 * (values.sum() - rough.values.sum()) <= rough.compressed.error.largest
