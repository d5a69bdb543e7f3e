"""The package as a part of pyMOR, and of a machine with limits."""

import copy
import pickle
import subprocess
import sys

import control
import numpy as np
import pytest
import scipy.sparse as sps
from pymor.models.iosys import SecondOrderModel
from pymor.reductors.basic import LTIPGReductor
from pymor.reductors.bt import BTReductor
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from support.models import MODELS, chain, lti, random_matrices, random_model, with_mass
from support.operators import Opaque, ProbingSolver
from support.plans import first_method
from support.responses import abcd, abcde, assert_same_response
from support.textbook import balanced, textbook_spa

from pymor_spa import FastLyapunovSolver, InputError, LRSPAReductor, SingularModelError, UnstableModelError
from pymor_spa.examples import convection_diffusion_model, heat_model
from pymor_spa.spa.compress.methods import GALERKIN
from pymor_spa.spa.compress.pymor_solvers import fast_lyapunov as pymor_solver


def fast(model):
    return model.with_(matrix_equation_solvers=MatrixEquationSolvers(lyapunov_lr=FastLyapunovSolver()))


@pytest.mark.parametrize('kind', [kind for kind in MODELS if kind not in ('second order', 'port-Hamiltonian')])
@pytest.mark.parametrize('tiny_order', [0, 600])
def test_fast_solver_serves_pymor(monkeypatch, kind, tiny_order):
    monkeypatch.setattr(pymor_solver, 'TINY_ORDER', tiny_order)
    fom = MODELS[kind]()
    (_, B, *_), values = balanced(fom)
    np.testing.assert_allclose(fast(fom).hsv()[:6], values[:6], rtol=1e-6)
    assert_same_response(BTReductor(fast(fom)).reduce(4), textbook_spa(fom, 4, np.inf), 1e-6)
    if not abcd(fom)[3].any():
        assert fast(fom).h2_norm() == pytest.approx(np.sqrt(values[: len(B)] @ (B**2).sum(axis=1)), rel=1e-6)


def test_fast_solver_with_bad_scaling_and_other_operators():
    fom = convection_diffusion_model(26)
    (A, B, C, *_), d = fom.to_matrices(), 10 ** np.random.default_rng(0).uniform(-4, 4, 676)
    scaled = lti((sps.diags(1 / d) @ A @ sps.diags(d), B / d[:, None], C * d))
    np.testing.assert_allclose(fast(scaled).hsv()[:4], balanced(fom)[1][:4], rtol=1e-5)
    small = heat_model(8)
    opaque = small.with_(A=Opaque(small.A, ProbingSolver([])))
    np.testing.assert_allclose(fast(opaque).hsv()[:4], balanced(small)[1][:4], rtol=1e-6)


@pytest.mark.parametrize('points', [8, 30])
def test_fast_solver_names_what_it_cannot_do(points):
    A, B, C, *_ = heat_model(points).to_matrices()
    with pytest.raises(UnstableModelError):
        fast(lti((A + 30 * sps.identity(len(B)), B, C))).hsv()
    with pytest.raises(SingularModelError):
        fast(lti((A, B, C, None, sps.diags(np.arange(len(B)) * 1.0).tocsc()))).hsv()


def test_fast_solver_leaves_the_reductor_on_its_own_path():
    assert first_method(fast(heat_model(50))) is GALERKIN
    assert LRSPAReductor(fast(heat_model(50))).reduce(4).order == 4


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


def test_too_many_outputs_are_refused_at_once():
    A, B, *_ = heat_model(200).to_matrices()
    with pytest.raises(InputError, match='too many outputs'):
        LRSPAReductor(lti((A, B, sps.identity(40_000, format='csr'))))


@pytest.mark.skipif(sys.platform != 'linux', reason='The address space is read from /proc.')
def test_limited_address_space_never_aborts():
    pytest.importorskip('rslab')
    script = """
import resource
from pymor_spa import LRSPAReductor
from pymor_spa.examples import heat_model
from pymor_spa.linalg import factorization, machine
fom = heat_model(20, dimension=3)
limit = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize() + 150_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
assert machine.default_memory_budget() <= limit / 8
factorization._ARENA = 0
try:
    LRSPAReductor(fom).reduce(4)
except MemoryError as error:
    print(error)
"""
    assert (
        'ulimit -v' in subprocess.run([sys.executable, '-c', script], capture_output=True, text=True, check=True).stdout
    )


def test_biorth_gives_the_bases_of_pymor():
    fom = with_mass(heat_model(8), True)
    ours, theirs = LRSPAReductor(fom), BTReductor(fom)
    roms = ours.reduce(4, projection='biorth', s0=np.inf), theirs.reduce(4, projection='biorth')
    for mine, other in ((ours.V, theirs.V), (ours.W, theirs.W)):
        np.testing.assert_allclose(abs(mine.to_numpy()), abs(other.to_numpy()), atol=1e-7 * other.sup_norm().max())
    np.testing.assert_allclose(*(abs(abcde(rom)[1]) for rom in roms), atol=1e-6)
