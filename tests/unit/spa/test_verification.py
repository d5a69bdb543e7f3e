"""The last stage catches what the others get wrong. The faults are put in on purpose."""

from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.sparse as sps
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation
from support.models import crank_nicolson, lti, passive_model, random_matrices, random_model, with_mass
from support.outputs import logged
from support.responses import assert_same_response, peak, response
from support.textbook import textbook_spa

from pymor_spa import ConvergenceError, InputError, LRSPAReductor, SPAWarning, reduce_controller
from pymor_spa.examples import convection_diffusion_model, heat_model
from pymor_spa.models.state_space import StateSpace, parallel
from pymor_spa.reductors.lrspa import bounds_of
from pymor_spa.spa.balance.square_root import Balancing
from pymor_spa.spa.compress.adi import solver
from pymor_spa.spa.compress.compressed_model import CompressedModel
from pymor_spa.spa.compress.galerkin import rounds
from pymor_spa.spa.compress.galerkin.model import schur_form_in
from pymor_spa.spa.compress.methods import ADI, CAREFUL_DENSE, DENSE, TIGHT_ADI
from pymor_spa.spa.compress.plan import Plan, following
from pymor_spa.spa.request import Request
from pymor_spa.spa.residualize import algorithm
from pymor_spa.spa.verify.reference import Sample
from pymor_spa.spa.verify.uncertainty import Uncertainty

MODELS = {
    'dense': lambda: random_model(0),
    'discrete': lambda: random_model(0, discrete=True),
    'symmetric': lambda: heat_model(46),
    'convection': lambda: convection_diffusion_model(46),
}


def spoil(monkeypatch, change):
    def spoiled(*arguments):
        result = residualize(*arguments)
        return replace(result, system=change(result.system))

    residualize = algorithm.residualize
    monkeypatch.setattr(algorithm, 'residualize', spoiled)


@pytest.mark.slow
@pytest.mark.parametrize('kind', MODELS)
@pytest.mark.usefixtures('no_dense_fallback')
def test_unstable_result_raises(monkeypatch, kind):
    spoil(monkeypatch, lambda rom: replace(rom, A=-5 * rom.A))
    with pytest.raises(ConvergenceError, match='unstable'):
        LRSPAReductor(MODELS[kind]()).reduce(6)


@pytest.mark.slow
@pytest.mark.parametrize('kind', MODELS)
@pytest.mark.usefixtures('no_dense_fallback')
def test_error_above_the_bound_warns(monkeypatch, kind):
    spoil(monkeypatch, lambda rom: replace(rom, A=0.7 * rom.A, B=0.7 * rom.B))
    with pytest.warns(SPAWarning, match='against an error bound'):
        LRSPAReductor(MODELS[kind]()).reduce(10)


def test_wrong_steady_state_is_not_hidden_in_the_feedthrough(monkeypatch):
    spoil(monkeypatch, lambda rom: replace(rom, C=1.1 * rom.C))
    with pytest.warns(SPAWarning, match='against an error bound'):
        LRSPAReductor(heat_model(65)).reduce(10)


def test_failed_check_takes_the_careful_route(monkeypatch):
    fom = heat_model(65)
    reductor = LRSPAReductor(fom)
    reductor.hsv()
    expected = reductor.reduce(6)

    def spoiled(*arguments):
        form = schur_form_in(*arguments)
        return replace(form, system=replace(form.system, A=1.001 * form.system.A))

    monkeypatch.setattr(rounds, 'schur_form_in', spoiled)
    with logged('pymor.spa.verify') as messages:
        assert_same_response(LRSPAReductor(fom).reduce(6), expected, 1e-7)
    assert any('more careful' in message for message in messages)


@pytest.mark.slow
@following(Plan([ADI], [TIGHT_ADI]))
def test_inaccurate_intermediate_model_warns_and_widens_the_bound(monkeypatch):
    fom, from_factors = convection_diffusion_model(65), solver.from_factors

    def spoiled(*arguments):
        model = from_factors(*arguments)
        return replace(
            model, projection=replace(model.projection, system=replace(model.system, C=1.001 * model.system.C))
        )

    monkeypatch.setattr(solver, 'from_factors', spoiled)
    reductor = LRSPAReductor(fom)
    with pytest.warns(SPAWarning, match='reproduced only to'):
        largest = reductor.hsv()[0]
    assert reductor.error_bounds().min() > 1e-3 * largest


def test_order_beyond_the_rank_is_refused_if_it_fails(monkeypatch):
    spoil(monkeypatch, lambda rom: replace(rom, A=-rom.A))
    reductor = LRSPAReductor(heat_model(12))
    with pytest.raises(InputError, match='largest usable r'):
        reductor.reduce(int(np.sum(reductor.hsv() > 1e-17)))


def test_preset_gramians_run_algorithm_2_on_the_full_model():
    fom = heat_model(12)
    presets = {name: fom.gramian(name) for name in ('c_lr', 'o_lr')}
    assert_same_response(LRSPAReductor(fom.with_(presets=presets)).reduce(4), textbook_spa(fom, 4), 1e-6)
    lone = lti((sps.csc_matrix(fom.A.matrix), fom.B.matrix, fom.C.matrix), presets={'c_lr': presets['c_lr']})
    assert_same_response(LRSPAReductor(lone).reduce(4), textbook_spa(fom, 4), 1e-6)


@pytest.mark.parametrize(
    ('balancing', 'factor', 'message'), [('positive_real', 50, 'not passive'), ('bounded_real', 1e3, 'below gamma')]
)
def test_lost_property_warns(monkeypatch, balancing, factor, message):
    spoil(monkeypatch, lambda rom: replace(rom, C=factor * rom.C))
    with pytest.warns(SPAWarning, match=message):
        LRSPAReductor(passive_model(0), balancing=balancing, gamma=100 if balancing == 'bounded_real' else None).reduce(
            4
        )


def test_spurious_resonance_shows_beside_the_reduced_poles(monkeypatch):
    """It is so narrow that no other point sees it, and takes the place of two states that carry nothing."""

    def finished(self, intermediate, reduction):
        spike = StateSpace(np.array([[-1e-9, 33], [-33, -1e-9]]), 1e-5 * np.eye(2), 1e-5 * np.eye(2), np.zeros((2, 2)))
        return replace(reduction, system=parallel(reduction.system, spike))

    monkeypatch.setattr(Request, '_finalized', finished)
    A, B, C, D = random_matrices(0, 6)
    weak = 1e-3 * np.eye(2)
    fom = sps.block_diag([A, -np.diag([50, 900])]).toarray(), np.vstack([B, weak]), np.hstack([C, weak.T]), D
    with pytest.warns(SPAWarning, match='off by 5...e-02, against an error bound'):
        LRSPAReductor(fom).reduce(6)


def test_bound_allows_for_deviations_between_the_points():
    """The points lie beside a resonance, and see about half of its height."""
    fom = lti((np.array([[-0.01, 1], [-1, -0.01]]), np.eye(2, 1), np.eye(1, 2)))

    def spoiled(_, core):
        yield core, CompressedModel.complete(replace(core.system, C=1.001 * core.system.C))

    reductor = LRSPAReductor(fom)
    plan = Plan([replace(DENSE, compress=spoiled)], [replace(CAREFUL_DENSE, compress=spoiled)])
    with following(plan), pytest.warns(SPAWarning, match='reproduced only to'):
        rom = reductor.reduce(2)
    assert abs(response(fom, [1j]) - response(rom, [1j])).item() <= bounds_of(reductor)[-1]


WEIGHTED = {
    'band': lambda fom: LRSPAReductor(fom, band=(0.5, 3)).reduce(9),
    'weight': lambda fom: LRSPAReductor(fom, input_weight=control.tf([1], [1, 1])).reduce(9),
    'relative': lambda fom: LRSPAReductor(fom, balancing='relative').reduce(9),
    'controller': lambda fom: reduce_controller(fom, control.ss(-np.eye(2), np.eye(2), 1e-3 * np.eye(2), 0), 9),
}


@pytest.mark.slow
@pytest.mark.parametrize('kind', WEIGHTED)
def test_weighted_results_are_checked_against_the_original(monkeypatch, kind):
    def finished(self, intermediate, reduction):
        return replace(
            reduction, system=replace(reduction.system, A=0.9 * reduction.system.A, B=0.9 * reduction.system.B)
        )

    WEIGHTED[kind](random_model(0))
    monkeypatch.setattr(Request, '_finalized', finished)
    with pytest.warns(SPAWarning, match='against an error bound'):
        WEIGHTED[kind](random_model(0))


def test_weighted_error_is_charged_only_with_the_uncertainty_in_its_band_and_channel():
    system, points = StateSpace(*[np.zeros((2, 2))] * 4).stateless(), [0, 1, 9, 99]
    wrong = [np.diag([1e-3 * (s == 0), 1e-6 * (s == 99)]) for s in points]
    samples = [Sample(s, value, np.eye(2), np.zeros((2, 2)), 0) for s, value in zip(points, wrong, strict=True)]
    uncertainty, omega = Uncertainty(CompressedModel.complete(system), 0, samples), np.array([0.5, 3, 50])
    assert uncertainty.largest == pytest.approx(5e-3)
    for output, expected in ((0, [5e-3, 0, 0]), (1, [0, 0, 5e-6])):
        left, right = np.tile(np.eye(2)[[output]], (3, 1, 1)), np.tile(np.eye(2), (3, 1, 1))
        np.testing.assert_allclose(uncertainty.weighted(omega, left, right), expected)


@pytest.mark.parametrize('discrete', [False, True])
def test_algorithm_2_alone_with_pymors_low_rank_gramians(discrete):
    """Nothing corrects the steady state here. Truncation with the same bases misses it."""
    fom = with_mass(convection_diffusion_model(14), False)
    U = ADILyapunovSolver().solve(LyapunovEquation(fom.A, fom.E, fom.B.as_range_array()))
    L = ADILyapunovSolver().solve(LyapunovEquation(fom.A, fom.E, fom.C.as_source_array(), trans=True))
    if discrete:  # this model has the same Gramians, up to a factor
        fom = crank_nicolson(fom, 1e-2)
    s0, (V, W) = float(discrete), Balancing(fom, U, L, 0).bases(4)
    rom = algorithm.residualize(fom, V, W, s0, (fom.A - s0 * fom.E).assemble().apply_inverse).system.to_model()
    assert len(U) < fom.order and fom.A.sparse
    assert_same_response(rom, textbook_spa(fom, 4), 1e-6)
    assert_same_response(rom, fom, 1e-12, [s0])
    assert peak(response(algorithm.truncate(fom, V, W).system.to_model(), [s0]) - response(fom, [s0])) > 1e-4


def test_weighted_result_has_to_meet_the_bound_that_is_promised(monkeypatch):
    spoil(monkeypatch, lambda rom: replace(rom, A=0.7 * rom.A, B=0.7 * rom.B))
    monkeypatch.setattr('pymor_spa.weighted.search.minimax_refinement', lambda *_: None)
    with pytest.warns(SPAWarning, match='against an error bound'):
        LRSPAReductor(random_model(0), band=(0.5, 3)).reduce(10)
