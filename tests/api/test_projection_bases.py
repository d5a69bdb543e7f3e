"""A reductor's bases V and W, and its copies."""

import copy
import pickle

import control
import numpy as np
import pytest
from pymor.models.iosys import SecondOrderModel
from pymor.reductors.basic import LTIPGReductor
from pymor.reductors.bt import BTReductor
from support.models import chain, lti, random_matrices, random_model, with_mass
from support.responses import abcde, assert_same_response

from pymor_spa import LRSPAReductor
from pymor_spa.examples import convection_diffusion_model, heat_model


def unstable_model():
    A, B, C, D = random_matrices(0)
    return lti((A + 0.3 * np.eye(12), B, C, D))


FOMS = {
    'dense': lambda: random_model(1, mass=True),
    'unstable': unstable_model,
    'symmetric': lambda: heat_model(20),
    'convection': lambda: convection_diffusion_model(20),
    'second order': lambda: SecondOrderModel.from_matrices(*chain(20, 0.5)).to_lti(),
}


@pytest.mark.parametrize('kind', FOMS)
@pytest.mark.parametrize('projection', ['bfsr', 'sr', 'biorth'])
@pytest.mark.usefixtures('large_beyond_300')
def test_bases_project_the_original_onto_the_truncation(kind, projection):
    fom = FOMS[kind]()
    reductor = LRSPAReductor(fom)
    assert reductor.V is None and reductor.W is None
    rom = reductor.reduce(6, projection=projection, s0=np.inf)
    V, W = reductor.V, reductor.W
    assert V in fom.solution_space and W in fom.solution_space and len(V) == len(W) == 6
    projected = LTIPGReductor(fom, W, V).reduce()
    assert_same_response(projected, rom, 1e-7)
    np.testing.assert_allclose(fom.C.apply(V).to_numpy(), abcde(rom)[2], atol=1e-7 * abs(rom.C.matrix).max())
    if projection != 'bfsr':
        np.testing.assert_allclose(fom.E.apply2(W, V), np.eye(6), atol=1e-6)
    elif kind != 'unstable':
        np.testing.assert_allclose([V.gramian(), W.gramian()], [np.eye(6)] * 2, atol=1e-9)


@pytest.mark.parametrize('build', [*FOMS.values(), lambda: control.ss(*random_matrices(2))])
@pytest.mark.parametrize('duplicate', [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
@pytest.mark.usefixtures('large_beyond_300')
def test_reductor_can_be_copied_and_pickled(build, duplicate):
    reductor = duplicate(LRSPAReductor(build()))
    rom = reductor.reduce(5)
    twin = duplicate(reductor)
    np.testing.assert_allclose(*(r.reconstruct(np.ones(5)).to_numpy() for r in (twin, reductor)), atol=1e-12)
    assert_same_response(twin.reduce(5), rom, 1e-12)
    assert (twin.reduce(4).order, len(twin.V), len(reductor.V)) == (4, 4, 5)


def test_biorth_gives_the_bases_of_pymor():
    fom = with_mass(heat_model(8), True)
    ours, theirs = LRSPAReductor(fom), BTReductor(fom)
    roms = ours.reduce(4, projection='biorth', s0=np.inf), theirs.reduce(4, projection='biorth')
    for mine, other in ((ours.V, theirs.V), (ours.W, theirs.W)):
        np.testing.assert_allclose(abs(mine.to_numpy()), abs(other.to_numpy()), atol=1e-7 * other.sup_norm().max())
    np.testing.assert_allclose(*(abs(abcde(rom)[1]) for rom in roms), atol=1e-6)
