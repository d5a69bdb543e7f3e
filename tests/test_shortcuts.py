"""The choices that only save time: they have to leave the results, and the refusals, as they are."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse as sps
from support import cases
from support.models import lti, rod_mass
from support.responses import assert_within_bound, modal_response, peak, poles, response
from support.textbook import textbook_spa

from pymor_spa import InputError, LRSPAReductor, UnstableModelError
from pymor_spa.analysis.plots.curves import FrequencyCurves
from pymor_spa.examples import convection_diffusion_model
from pymor_spa.linalg.machine import meanwhile
from pymor_spa.models.state_space import matrices_of, parallel
from pymor_spa.pencils.pencil import Pattern, Pencil
from pymor_spa.spa.compress.methods import ADI, DENSE, RATIONAL_KRYLOV
from pymor_spa.spa.compress.plan import Plan, following, plan_for
from pymor_spa.spa.prepare.model import Options, prepare
from pymor_spa.spa.prepare.sparse.decomposition import SparseDecomposition


@pytest.fixture
def factorizations():
    with patch.object(Pattern, 'factorize', autospec=True, side_effect=Pattern.factorize) as calls:
        yield calls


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


@pytest.mark.parametrize(('cells', 'reach', 'is_dense'), [(82, 20, True), (300, 1, True), (340, 1, False)])
def test_circuit_of_up_to_4000_states_goes_to_the_dense_method_first(cells, reach, is_dense):
    methods = plan_for(prepare(lti(cases.coupled_lines(4, cells, reach)), Options())).try_in_turn
    assert (DENSE in methods[: methods.index(RATIONAL_KRYLOV)]) == is_dense


def test_circuit_with_a_term_in_s():
    fom = lti(cases.coupled_lines(4, 52, 10))
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(120)
    assert np.isinf(reductor.hsv()).sum() == 8
    assert_within_bound(fom, rom, reductor, 1j * np.geomspace(1e8, 1e13, 6))


@pytest.mark.parametrize('points', [50, 70])
def test_wrong_sign_takes_no_factorization_of_the_pencil(points, factorizations):
    A, B, C, *_ = convection_diffusion_model(points).to_matrices()
    with pytest.raises(UnstableModelError, match='no pole is stable.*sign of A'):
        LRSPAReductor(lti((-A, B, C))).reduce(5)
    assert factorizations.call_count <= 1


def test_hundreds_of_unstable_poles_are_counted_and_not_deflated():
    with (
        patch('pymor_spa.spa.prepare.sparse.deflation._cluster', side_effect=AssertionError),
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


@pytest.mark.parametrize('fault', [None, 'gain', 'peak'])
def test_curves_of_a_large_model_are_filled_in_only_where_the_surrogate_is_right(fault):
    k = np.arange(1.0, 2101)
    fom = lti((sps.diags(-(k**2), format='csc'), 1 / k[:, None], 1 / k[None]))
    rom, surrogate = LRSPAReductor(fom).reduce(2), matrices_of(LRSPAReductor(fom).reduce(8))
    if fault == 'gain':
        surrogate = replace(surrogate, C=1.01 * surrogate.C)
    if fault == 'peak':  # there are so many that the solves do not go to each
        spikes = sps.block_diag([[[-1e-6, w], [-w, -1e-6]] for w in np.geomspace(2.1, 900, 30)]).toarray()
        surrogate = parallel(surrogate, matrices_of(lti((spikes, np.full((60, 1), 1e-3), np.full((1, 60), 1e-3)))))
    curves = FrequencyCurves(fom, {'rom': rom}, (1, 1e3), None, lambda _: surrogate)
    exact = (k**-2 / (1j * curves.omega[:, None] + k**2)).sum(axis=1)
    errors = abs(exact - response(rom, 1j * curves.omega).ravel())
    np.testing.assert_allclose(abs(curves.errors['rom']).ravel(), errors, rtol=0.1)
    assert fault or len(curves.omega) > 500


def test_slow_mode_with_a_huge_gain_does_not_hide_what_the_factors_lack():
    A, B, C = cases.oscillators(310)
    fom = lti((sps.block_diag([A, [[-3e-6]]], 'csc'), np.vstack([B, [1, 0]]), np.hstack([C, [[0.3], [0]]])))
    reductor = LRSPAReductor(fom)
    rough, values = reductor._driver.first(), reductor.hsv()
    assert 2 * (values.sum() - rough.values.sum()) <= rough.compressed.error.largest


@pytest.mark.parametrize('unit', [1e-30, 1, 1e30])
def test_mass_matrix_needs_no_factors(factorizations, unit):
    sizes = sps.diags(np.geomspace(1e-4, 1e4, 5001))
    E = sps.csc_matrix(unit * sizes @ rod_mass() @ sizes)
    solver, x = Pencil(-E, E).E_solver, np.cos(np.arange(5001.0))[:, None]
    assert solver.positive_count == 5001 and not factorizations.called
    np.testing.assert_allclose(sizes @ solver.solve(E @ (x / sizes.diagonal()[:, None])), x, atol=1e-9)


@pytest.mark.parametrize('coupling', [1 + 1e-6, 1 - 1e-16, 1, 2, 'negative entry', 'stiff', 'nonsymmetric'])
def test_mass_matrix_that_is_not_plainly_definite_is_factorized(factorizations, coupling):
    pytest.importorskip('rslab', reason='SuperLU does not tell the inertia.')
    if coupling == 'stiff':
        E, expected = rod_mass(5001) - 1.99 * sps.identity(5001), 5001
    elif coupling == 'nonsymmetric':
        E, expected = rod_mass() + 1e-6 * sps.eye(5001, k=1), None
    elif coupling == 'negative entry':
        E, expected = sps.block_diag([rod_mass(), [[-1.0]]]), 5001
    else:  # the other eigenvalues are so close together that conjugate gradients do converge on a singular pair
        pair = [[1, coupling], [coupling, 1]]
        E = sps.block_diag([rod_mass() + 400 * sps.identity(5001), pair])
        expected = 5002 if coupling > 1 else None
    solver = Pencil(-sps.identity(E.shape[0], format='csc'), sps.csc_matrix(E)).E_solver
    assert factorizations.called and (solver and solver.positive_count) == expected


@pytest.mark.parametrize('fault', [None, 'indefinite mass', 'nonsymmetric mass', 'energy source', 'slow pole'])
@pytest.mark.parametrize('n', [400, 5001])
def test_galerkin_method_is_for_strictly_dissipative_models(n, fault):
    pytest.importorskip('rslab', reason='SuperLU does not tell the inertia.')
    A, E = sps.diags([1.3, -2.1, 0.7], [-1, 0, 1], (n, n), format='lil'), rod_mass(n)
    if fault == 'energy source':
        A[7, 8] = 2.5
    elif fault == 'slow pole':  # it is deflated, and the rest need not be dissipative
        A[0, 1], A[1, 0], A[0, 0] = 1e-13, -1e-13, -1e-10
    elif fault:
        E[7, 8], E[8, 7] = (3.99, 3.99) if fault == 'indefinite mass' else (1.1, 1)
    fom = lti((A.tocsc(), cases.unit(n, 3), cases.unit(n, 5).T, None, E.tocsc()))
    assert SparseDecomposition(prepare(fom, Options())).is_strictly_dissipative == (fault is None)


@pytest.mark.parametrize('cores', ['1', '2'])
def test_task_beside_a_block_runs_and_passes_its_exception_on(monkeypatch, cores):
    monkeypatch.setenv('OMP_NUM_THREADS', cores)
    with pytest.raises(ZeroDivisionError), meanwhile(lambda: 1 / 0):
        pass
