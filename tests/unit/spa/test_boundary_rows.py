"""Boundary conditions and half matrices, as finite element codes export them."""

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.models.iosys import SecondOrderModel
from support import cases
from support.models import lti
from support.responses import assert_same_response, assert_within_bound, response

from pymor_spa import LRSPAReductor, SPAWarning
from pymor_spa.models.state_space import StateSpace
from pymor_spa.spa.prepare.boundary import condense


def export(style, k):
    if style in ('penalty', 'rows', 'plus one'):
        return cases.dirichlet(style, k)
    A, B, C, _, E = cases.dirichlet('penalty', k, 0)
    edge = sps.diags(1.0 * (np.arange(k * k) < k))
    inner = sps.identity(k * k) - edge
    A, E = {
        'minus one': (inner @ A @ inner - edge, inner @ E @ inner + edge),
        'plus one, rows only': (inner @ A + edge, inner @ E + edge),
        'positive penalty': (A + 1e25 * edge, E),
        'empty': (inner @ A @ inner, inner @ E @ inner),
    }[style]
    return sps.csc_matrix(A), B, C, None, sps.csc_matrix(E)


@pytest.mark.usefixtures('large_beyond_300')
@pytest.mark.parametrize('k', [9, 24])
@pytest.mark.parametrize(
    'style', ['penalty', 'rows', 'plus one', 'minus one', 'plus one, rows only', 'positive penalty', 'empty']
)
def test_fixed_unknowns_are_condensed(style, k):
    condensed = cases.dirichlet('condensed', k)
    reductor, expected = LRSPAReductor(lti(export(style, k))), LRSPAReductor(lti(condensed))
    rom = reductor.reduce(5)
    assert_same_response(rom, expected.reduce(5))
    state = reductor.reconstruct(-np.linalg.solve(rom.A.matrix, rom.B.matrix), [1]).to_numpy()[:, 0]
    steady = sps.linalg.spsolve(condensed[0], -condensed[1])
    np.testing.assert_allclose(state, np.append(np.zeros(k), steady), atol=1e-10)
    assert reductor.V.dim == reductor.W.dim == k * k


@pytest.mark.slow
@pytest.mark.usefixtures('large_beyond_300')
@pytest.mark.parametrize('k', [9, 24])
@pytest.mark.parametrize('penalty', [1e10, 1e14, 1e18])
def test_mild_penalty_is_a_stiff_model(penalty, k):
    rom = LRSPAReductor(lti(cases.dirichlet('penalty', k, penalty))).reduce(5)
    assert_same_response(rom, LRSPAReductor(lti(cases.dirichlet('condensed', k))).reduce(5), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize('style', ['rows', 'penalty'])
@pytest.mark.usefixtures('no_dense_fallback')
@pytest.mark.parametrize('k', [9, 47])
def test_input_that_sets_the_boundary_value(style, k):
    A, _, _, _, E = cases.dirichlet(style, k)
    B = (np.arange(k * k) < k)[:, None] * (1e30 if style == 'penalty' else 1.0)
    fom = lti((A, B, cases.unit(k * k, k + 3).T, None, E))
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(6)
    assert response(rom, [0]).item() == pytest.approx(1, rel=1e-11)
    assert_within_bound(fom, rom, reductor, 1j * np.geomspace(0.1, 1e9, 11))
    np.testing.assert_allclose(reductor.reconstruct(-np.linalg.solve(rom.A.matrix, rom.B.matrix), [1]).to_numpy(), 1)


def test_output_that_measures_the_reaction_of_a_penalty():
    A, B, _, _, E = cases.dirichlet('penalty', 9, 1e18)
    rom = LRSPAReductor(lti((A, B, 1e18 * (np.arange(81) < 9)[None], None, E))).reduce(6)
    assert response(rom, [0]).item() == pytest.approx(B.sum(), rel=1e-9)  # all heat leaves there


@pytest.mark.slow
@pytest.mark.parametrize('style', ['penalty', 'identity', 'empty'])
def test_clamped_end_of_a_second_order_model(style):
    M, D, K, B, C = cases.free_beam(12)
    edge = np.diag(1.0 * (np.arange(26) < 2))
    inner = np.eye(26) - edge
    cleared = [inner @ matrix @ inner + edge * (style == 'identity') for matrix in (M, D, K)]
    fom = SecondOrderModel.from_matrices(*((M, D, K + 1e30 * edge) if style == 'penalty' else cleared), B, C)
    clamped = SecondOrderModel.from_matrices(M[2:, 2:], D[2:, 2:], K[2:, 2:], B[2:], C[:, 2:])
    assert_same_response(LRSPAReductor(fom).reduce(6), LRSPAReductor(clamped).reduce(6), 1e-7)


def test_load_on_an_empty_row_warns():
    A, B, C, _, E = export('empty', 9)
    with pytest.warns(SPAWarning, match='empty'):
        LRSPAReductor(lti((A, B + 1, C, None, E))).reduce(3)


@pytest.mark.parametrize('half', [sps.triu, sps.tril])
@pytest.mark.parametrize('has_mass', [False, True])
def test_triangular_stiffness_warns(half, has_mass):
    A, B, C, _, E = cases.dirichlet('condensed', 9)
    with pytest.warns(SPAWarning, match=r'triangular.*A \+ A.T'):
        LRSPAReductor(lti((half(A, format='csc'), B + 1, C + 1, None, E if has_mass else None))).reduce(3)


def test_triangular_stiffness_of_a_structure_warns():
    M, D, K, B, C = cases.free_beam(6)
    with pytest.warns(SPAWarning, match='K is triangular'):
        LRSPAReductor(SecondOrderModel.from_matrices(M, D, np.triu(K), B, C)).hsv()


def test_transport_is_triangular_by_nature():
    A = sps.diags([1.0, -1.0], [-1, 0], (30, 30), format='csc')
    assert response(LRSPAReductor(lti((A, np.eye(30, 1), np.eye(1, 30, 29)))).reduce(8), [0]).item() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize('order', [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize('coupling', [0.47, 0.5, 0.53])
def test_cascade_is_not_half_a_matrix(order, coupling):
    rates = np.geomspace(1e-3, 1e5, 220)[order]
    A, B = np.diag(-rates) + np.diag(coupling * rates[1:], -1), np.sqrt(rates)[:, None]
    assert LRSPAReductor((A, B, np.ones((1, 220)))).reduce(10).order == 10


def test_entries_that_are_stored_in_parts_count_once():
    A, B, C, _, E = export('plus one', 9)
    A = sps.csr_matrix(A)
    halves = sps.csr_matrix((np.repeat(A.data / 2, 2), np.repeat(A.indices, 2), 2 * A.indptr), A.shape)
    split = condense(StateSpace(halves, B, C, np.zeros((len(C), B.shape[1])), E))
    assert split.system.order == 72
