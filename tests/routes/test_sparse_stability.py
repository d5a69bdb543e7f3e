"""Large models with very many unstable poles are refused early, and stable ones are not."""

from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse as sps
from support import cases
from support.models import lti
from support.responses import assert_within_bound, poles

from pymor_spa import InputError, LRSPAReductor, UnstableModelError
from pymor_spa.examples import convection_diffusion_model
from pymor_spa.spa.compress.methods import ADI, DENSE
from pymor_spa.spa.compress.plan import Plan, following

pytestmark = pytest.mark.threaded


@pytest.mark.parametrize('points', [50, 70])
def test_wrong_sign_takes_no_factorization_of_the_pencil(points, factorizations):
    A, B, C, *_ = convection_diffusion_model(points).to_matrices()
    with pytest.raises(UnstableModelError, match='no pole is stable.*sign of A'):
        LRSPAReductor(lti((-A, B, C))).reduce(5)
    assert factorizations.call_count <= 1


def test_hundreds_of_unstable_poles_are_counted_and_not_deflated():
    with (
        patch('pymor_spa.spa.prepare.sparse.deflation._cluster_bases', side_effect=AssertionError),
        pytest.raises(UnstableModelError, match='more than 100'),
    ):
        LRSPAReductor(lti(cases.oscillators(2100, growing=300))).reduce(20)


@following(Plan([ADI, DENSE], []))
def test_dense_method_still_keeps_them_if_the_order_allows():
    reductor = LRSPAReductor(lti(cases.oscillators(150, growing=55)))
    with pytest.raises(UnstableModelError, match='more than 100'):
        reductor.reduce(20)
    assert np.sum(poles(reductor.reduce(120)).real > 0) == 110
    with pytest.raises(InputError, match='110 of the 300'):
        reductor.reduce(20)


def test_stable_model_with_a_positive_diagonal_entry_is_not_refused():
    A, B, C, *_ = cases.oscillators(2100, damping=0.5)
    shear = sps.block_diag([[[1, 3], [0, 1]]] * 2100, 'csc')
    fom = lti((sps.csc_matrix((2 * sps.identity(4200) - shear) @ A @ shear), B, C))
    reductor = LRSPAReductor(fom)
    assert_within_bound(fom, reductor.reduce(8), reductor, 1j * np.geomspace(1, 100, 5))
