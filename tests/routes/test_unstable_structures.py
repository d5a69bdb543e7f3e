"""Structures with negative springs, negative damping or flutter."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import SecondOrderModel
from support import cases
from support.responses import assert_within_bound
from support.structures import companion_oscillators, growing

from pymor_spa import LRSPAReductor, SPAWarning
from pymor_spa.spa.compress.plan import following, plan_for

pytestmark = pytest.mark.usefixtures('large')


def not_stable(kind):
    M, D, K, B, C = cases.magnetic_bearings(14) if 'spring' in kind else cases.flutter(14, 40.0)
    n = len(B)
    if kind == 'two springs and a free part':
        K = K - 3e7 * sps.diags(1.0 * (np.arange(n) == 100))
        M, D, K = (sps.block_diag([X, [[last]]], 'csc') for X, last in ((M, 1), (D, 0), (K, 0)))
        B, C = np.vstack([B, [1, 1]]), np.hstack([C, [[1], [1]]])
    if kind == 'negative mass damping':
        D = 2e-3 * K - 0.2 * M
    if kind == 'follower force':
        D, K = 1e-3 * K, K + 600 * sps.csc_matrix(([1.0, -1], ([30, 150], [150, 30])), K.shape)
    if kind == 'negative mass':
        D, M = 2e-3 * K, M - 2 * sps.diags(1.0 * (np.arange(n) == 50))
    return tuple(map(sps.csc_matrix, (M, D, K))), B, C


@pytest.mark.parametrize('backend', ['rslab', 'SuperLU'])
@pytest.mark.parametrize(
    'kind',
    ['damper', 'springs', 'two springs and a free part', 'negative mass damping', 'follower force', 'negative mass'],
)
def test_structure_that_is_not_stable_keeps_its_poles(monkeypatch, kind, backend):
    if backend == 'SuperLU':
        monkeypatch.setattr('pymor_spa.pencils.pencil.rslab', None)
    squares, B, C = not_stable(kind)
    M, D, K = (X.toarray() for X in squares)
    fom = SecondOrderModel.from_matrices(*squares, B, C)
    expected = growing(np.block([[0 * M, np.eye(len(M))], [-np.linalg.solve(M, K), -np.linalg.solve(M, D)]]))
    reductor = LRSPAReductor(fom)
    rom, points = reductor.reduce(len(expected) + 12), 1j * np.geomspace(1, 1e4, 20)
    assert len(expected)
    np.testing.assert_allclose(growing(rom), expected, rtol=1e-6)
    assert_within_bound(fom.to_lti(), rom, reductor, points)


@pytest.mark.parametrize('is_small', [False, True])
def test_negative_spring_with_modal_damping(is_small):
    M, _, K, B, C = cases.magnetic_bearings(12)
    with following(plan_for) if is_small else nullcontext():
        rom = LRSPAReductor(SecondOrderModel.from_matrices(M, 0 * K, K, B, C), damping_ratio=0.02).reduce(9)
    np.testing.assert_allclose(growing(rom), np.sqrt(-spla.eigh(K.toarray(), M.toarray())[0][:1]), rtol=1e-8)


def test_flutter_that_the_ports_barely_touch():
    rom = LRSPAReductor(SecondOrderModel.from_matrices(*cases.flutter())).reduce(10)
    np.testing.assert_allclose(growing(rom), [2.998993 - 300.001753j, 2.998993 + 300.001753j], rtol=1e-8)


def test_search_that_cannot_be_finished_warns(monkeypatch):
    monkeypatch.setattr('pymor_spa.spa.compress.second_order.projection._MAX_LOOP_ERROR', -1)
    with pytest.warns(SPAWarning, match='do not prove that the model is stable'):
        LRSPAReductor(SecondOrderModel.from_matrices(*cases.flutter(20, 40.0))).reduce(10)
    monkeypatch.setattr('pymor_spa.spa.compress.adi.instability._MAX_SEARCH_ROUNDS', 1)
    with pytest.warns(SPAWarning, match='do not prove that the model is stable'):
        LRSPAReductor(companion_oscillators(0.01)).reduce(10)
