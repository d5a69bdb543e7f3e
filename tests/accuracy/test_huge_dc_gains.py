"""Models whose DC gain dwarfs the rest of their response."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import scipy.fft
import scipy.linalg as spla
from support import cases
from support.models import lti, random_matrices, well_conditioned
from support.operators import Opaque, ProbingSolver
from support.responses import peak, response

from pymor_spa import LRSPAReductor, SPAWarning, compare
from pymor_spa.spa.residualize.algorithm import truncate

AXIS = 1j * np.geomspace(0.1, 1e6, 40)


def plate_response(leak, k, points):
    """The modes of the plate are cosines. The leak has to be a power of two, or the matrix rounds it."""
    _, B, C = cases.leaky_plate(leak, k)
    b, c = (scipy.fft.dctn(X.reshape(k, k, 2), axes=(0, 1), norm='ortho').reshape(-1, 2) for X in (B, C.T))
    line = (2 * k * np.sin(np.pi * np.arange(k) / (2 * k))) ** 2
    return np.array([c.T / (s + (line[:, None] + line).ravel() + leak) @ b for s in points])


@pytest.mark.parametrize('leak', [2.0**-10, 2.0**-20, 2.0**-30])
@pytest.mark.usefixtures('large_beyond_300')
@pytest.mark.parametrize('k', [16, 32])
def test_nearly_insulated_plate(k, leak):
    reductor = LRSPAReductor(cases.leaky_plate(leak, k))
    rom = reductor.reduce(8)
    assert peak(plate_response(leak, k, AXIS) - response(rom, AXIS)) < reductor.error_bounds()[7] < 1e-3
    slow = np.array([0, 1j * leak, 30j * leak])
    np.testing.assert_allclose(response(rom, slow), plate_response(leak, k, slow), rtol=1e-9)
    assert LRSPAReductor(cases.leaky_plate(leak, k)).reduce(tol=0.01).order == 6
    state = reductor.reconstruct(-np.linalg.solve(rom.A.matrix, rom.B.matrix[:, 0]), [1, 0]).to_numpy()
    assert state.mean() == pytest.approx(cases.leaky_plate(leak, k)[1][:, 0].mean() / leak, rel=1e-3)


@pytest.mark.parametrize('options', [{'band': (0, 100)}, {'band': (1, 100), 'balancing': 'relative'}])
def test_huge_dc_gain_costs_nothing_in_a_band(options):
    points, errors = 1j * np.geomspace(1, 100, 200), []
    for leak in (2.0**-8, 2.0**-36):
        rom = LRSPAReductor(cases.leaky_plate(leak, 12), **options).reduce(5)
        errors.append(peak(plate_response(leak, 12, points) - response(rom, points)))
    assert errors[1] < 1.3 * errors[0]


@pytest.mark.parametrize('k', [12, 20, 46])
def test_compare_does_not_blame_its_own_rounding_on_the_result(k):
    fom = cases.leaky_plate(2.0**-20, k)
    reductor = LRSPAReductor(fom)
    result = compare(fom, reductor.reduce(8))
    assert result.dc_error < 1e-6 and result.worst_error <= reductor.error_bounds()[7]


def test_hankel_values_beside_a_huge_one():
    A, B, C, _ = random_matrices(0)
    fom = spla.block_diag(A, -1e-13), np.vstack([B, [[1, 1]]]), np.hstack([C, [[1], [1]]])
    np.testing.assert_allclose(LRSPAReductor(fom).hsv(), [1e13, *LRSPAReductor((A, B, C)).hsv()], rtol=1e-7)
    assert LRSPAReductor(fom).reduce(13).order == 13


def test_dc_mismatch_goes_to_the_slow_pole():
    fom = lti(cases.leaky_plate(2.0**-14, 8))
    with (
        patch('pymor_spa.spa.compress.compressed_model.truncate', with_slow_pole_off),
        pytest.warns(SPAWarning, match='only to'),
    ):
        rom = LRSPAReductor(fom.with_(A=Opaque(fom.A), shifted_system_solver=ProbingSolver([]))).reduce(8)
    exact = plate_response(2.0**-14, 8, AXIS)
    assert peak(exact - response(rom, AXIS)) < 2e-3
    np.testing.assert_allclose(response(rom, [0]), plate_response(2.0**-14, 8, [0]), rtol=1e-7)


def with_slow_pole_off(*arguments):
    """Errors in A move the slow pole by 0.1%, and so the DC gain by over 100."""
    result = truncate(*arguments)
    return replace(result, system=replace(result.system, A=result.system.A - 6e-8 * np.eye(result.order)))


def test_fast_weak_pole_does_not_make_noise_count_as_states():
    (A, B, C, _), T = random_matrices(0, 6), well_conditioned(0, 12)
    A, B, C = (
        np.linalg.solve(T, np.kron(np.eye(2), A) @ T),
        np.linalg.solve(T, np.vstack([B, 0 * B])),
        np.tile(C, 2) @ T,
    )
    fom = spla.block_diag(A, -1e9), np.vstack([B, [[1, 1]]]), np.hstack([C, [[1], [1]]])
    assert LRSPAReductor(fom).reduce(13).order == 7
