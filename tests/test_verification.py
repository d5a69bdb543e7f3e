"""The last stage catches what the others get wrong. The faults are put in on purpose."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sps
from support import assert_same_response, logged, lti, random_model, textbook_spa
from test_model_kinds import passive_model

from pymor_spa import ConvergenceError, InputError, LRSPAReductor, SPAWarning
from pymor_spa.compress import stage
from pymor_spa.compress.projected_space import ProjectedSpace
from pymor_spa.examples import convection_diffusion_model, heat_model
from pymor_spa.linalg import pencil
from pymor_spa.reductors import routes
from pymor_spa.residualize import algorithm

MODELS = {
    'dense': lambda: random_model(0),
    'discrete': lambda: random_model(0, discrete=True),
    'symmetric': lambda: heat_model(65),
    'convection': lambda: convection_diffusion_model(65),
}


def spoil(monkeypatch, change):
    def spoiled(*arguments):
        result = residualize(*arguments)
        return replace(result, rom=change(result.rom))

    residualize = algorithm.residualize
    monkeypatch.setattr(algorithm, 'residualize', spoiled)


@pytest.mark.parametrize('kind', MODELS)
def test_unstable_result_raises(monkeypatch, kind):
    spoil(monkeypatch, lambda rom: replace(rom, A=-5 * rom.A))
    with pytest.raises(ConvergenceError, match='unstable'):
        LRSPAReductor(MODELS[kind]()).reduce(6)


@pytest.mark.parametrize('kind', MODELS)
def test_error_above_the_bound_warns(monkeypatch, kind):
    spoil(monkeypatch, lambda rom: replace(rom, A=0.7 * rom.A, B=0.7 * rom.B))
    with pytest.warns(SPAWarning, match='against an error bound'):
        LRSPAReductor(MODELS[kind]()).reduce(10)


def test_wrong_steady_state_is_not_hidden_in_the_feedthrough(monkeypatch):
    spoil(monkeypatch, lambda rom: replace(rom, C=1.1 * rom.C))
    with pytest.warns(SPAWarning, match='against an error bound'):
        LRSPAReductor(heat_model(65)).reduce(10)


def test_failed_check_takes_the_careful_route(monkeypatch):
    fom, projected = heat_model(65), ProjectedSpace.model
    reductor = LRSPAReductor(fom)
    reductor.hsv()
    expected = reductor.reduce(6)

    def spoiled(space):
        system, *bases = projected(space)
        return replace(system, A=1.001 * system.A), *bases

    monkeypatch.setattr(ProjectedSpace, 'model', spoiled)
    with logged('pymor.spa.verify') as messages:
        assert_same_response(LRSPAReductor(fom).reduce(6), expected, 1e-7)
    assert any('more careful' in message for message in messages)


def test_inaccurate_intermediate_model_warns_and_widens_the_bound(monkeypatch):
    fom, from_factors = convection_diffusion_model(65), stage.from_factors

    def spoiled(*arguments):
        model = from_factors(*arguments)
        return replace(model, system=replace(model.system, C=1.001 * model.system.C))

    monkeypatch.setattr(stage, 'from_factors', spoiled)
    monkeypatch.setattr(stage, 'galerkin_model', lambda *arguments: arguments[-1]())
    monkeypatch.setattr(routes, '_EFFORTS', ())
    reductor = LRSPAReductor(fom)
    with pytest.warns(SPAWarning, match='reproduced only to'):
        largest = reductor.hsv()[0]
    assert reductor.error_bounds().min() > 1e-3 * largest


def test_order_beyond_the_rank_is_refused_if_it_fails(monkeypatch):
    spoil(monkeypatch, lambda rom: replace(rom, A=-rom.A))
    reductor = LRSPAReductor(heat_model(12))
    with pytest.raises(InputError, match='largest usable r'):
        reductor.reduce(int(np.sum(reductor.hsv() > 1e-17)))


def test_factorization_that_is_not_backward_stable_is_replaced():
    pytest.importorskip('rslab')
    A, B, *_ = convection_diffusion_model(20).to_matrices()
    matrices = pencil.Pencil(A)
    analysis = matrices.pattern.analysis
    matrices.pattern.analysis = SimpleNamespace(
        estimate_memory=analysis.estimate_memory,
        factor=lambda matrix, **options: analysis.factor(matrix * (1 + 1e-6), **options),
    )
    np.testing.assert_allclose(A @ matrices.factorize(1, 0).solve(B), B, atol=1e-10)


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
