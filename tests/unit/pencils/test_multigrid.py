"""Multigrid in the place of factorizations, on models that are small enough to check."""

import gc
import pickle
import weakref
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse as sps
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve
from support import cases
from support.models import crank_nicolson, lti
from support.outputs import logged
from support.parametric_models import assert_meets
from support.responses import assert_same_response, assert_within_bound, axis, peak, response

from pymor_spa import LRSPAReductor, ParametricReductor, compare
from pymor_spa.examples import heat_model, package_model
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.models.convert.to_lti import as_lti
from pymor_spa.models.transforms.cayley import continuous_pair
from pymor_spa.pencils import conjugate_gradients, multigrid_pencil, pencil
from pymor_spa.pencils.multigrid_pencil import MultigridPencil, fastest_pencil
from pymor_spa.spa.compress.methods import GALERKIN
from pymor_spa.spa.compress.plan import Plan, following
from pymor_spa.spa.prepare.sparse.decomposition import SparseDecomposition

pytestmark = pytest.mark.threaded


def multigrid(system):
    return MultigridPencil(*continuous_pair(replace(system, E=system.mass)), system.precision)


@pytest.fixture
def forced():
    """Send a small model through the Galerkin rounds with multigrid."""
    prepare = partial(SparseDecomposition, rescales=False, make_pencil=multigrid)
    with following(Plan([replace(GALERKIN, prepare=prepare)], [], check_budget=0)):
        yield


def scarce_memory(A):
    """Mock a machine that holds one factorization of A but not three, so that multigrid gets the first try."""
    size = 2 * pencil.Pencil(A).pattern.peak_bytes
    return patch.object(multigrid_pencil, 'memory_size', lambda: size)


def tetrahedra(points=9, *, quadratic=False, film=1e3):
    """Return a stack with two thin layers and conductivities over four decades, on a distorted mesh."""
    fem = pytest.importorskip('skfem', reason='Tetrahedral meshes need scikit-fem, which the docs extra has.')
    side, faces = np.linspace(0, 1, points), [0, 0.4, 0.42, 0.7, 0.71, 1]
    mesh = fem.MeshTet.init_tensor(side, side, np.interp(np.arange(11) / 2, range(6), faces))
    nodes = mesh.p.copy()
    nodes[:2] += np.random.default_rng(0).uniform(-0.2, 0.2, nodes[:2].shape) / points * (nodes[:2] % 1 > 0)
    layer, x = np.searchsorted(faces[1:], nodes[2, mesh.t].mean(axis=0)), nodes[0, mesh.t].mean(axis=0)
    mesh, element = (
        fem.MeshTet(nodes * [[0.02], [0.02], [0.004]], mesh.t),
        fem.ElementTetP2() if quadratic else fem.ElementTetP1(),
    )
    basis, k = fem.Basis(mesh, element), np.array([0.4, 0.04, 140, 1, 400])[layer, None]
    K = fem.BilinearForm(lambda u, v, _: k * (u.grad * v.grad).sum(axis=0)).assemble(basis)
    M, surface = (
        fem.BilinearForm(lambda u, v, _: u * v).assemble(each) for each in (basis, fem.FacetBasis(mesh, element))
    )
    B = fem.LinearForm(lambda v, _: ((layer == 2) & (x < 0.3))[:, None] * v).assemble(basis)[:, None]
    C = np.vstack([B.T / B.sum(), np.eye(1, basis.N, basis.N // 7)])
    return lti((sps.csc_matrix(-K - film * surface), B / B.sum(), C, None, sps.csc_matrix(2e6 * M)))


MODELS = {
    'package': lambda: as_lti(package_model(16), [20, 2000]),
    'nearly insulated': lambda: as_lti(package_model(16), [1e-3, 1e-3]),
    'discrete': lambda: crank_nicolson(heat_model(11, dimension=3), 1e-3),
    'linear tetrahedra': tetrahedra,
    'quadratic tetrahedra': lambda: tetrahedra(5, quadratic=True),
    'boundary rows': lambda: lti(cases.dirichlet('rows', 30)),
}


@pytest.mark.slow
@pytest.mark.parametrize('kind', MODELS)
def test_result_is_that_of_factorizations_without_any(kind, request):
    fom = MODELS[kind]()
    request.getfixturevalue('large')
    direct = LRSPAReductor(fom)
    expected, bound = direct.reduce(4), direct.error_bounds()[3]
    request.getfixturevalue('forced')
    factorize = pencil.Pattern.factorize
    with patch.object(pencil.Pattern, 'factorize', lambda self, *a: self.joint.shape[0] < 300 and factorize(self, *a)):
        reductor = LRSPAReductor(fom)
        rom = reductor.reduce(4)
        np.testing.assert_allclose(reductor.hsv()[:5], direct.hsv()[:5], rtol=1e-4)
    points = axis(rom, 12)[3 * (kind == 'nearly insulated') :]
    assert peak(response(rom, points) - response(expected, points)) <= 2e-3 * bound
    assert_same_response(rom, expected, 1e-9, [float(kind == 'discrete')])
    assert_within_bound(fom, rom, reductor, points[-6:])


@pytest.mark.slow
@pytest.mark.usefixtures('forced')
@pytest.mark.parametrize('kind', ['package', 'linear tetrahedra', 'quadratic tetrahedra'])
def test_rounds_know_their_error(kind):
    fom, points = MODELS[kind](), 1j * np.geomspace(1e-2, 1e4, 13)
    exact = response(fom, points)
    for intermediate in LRSPAReductor(fom)._driver._intermediates():
        projection = intermediate.compressed
        assert peak(projection.system.response(points) - exact) <= 1.5 * projection.error.largest + 1e-8 * peak(exact)
        if intermediate.is_converged:
            break


@settings(max_examples=10)
@given(st.floats(-12, 12), st.floats(-12, 12), st.floats(-3, 5), st.sampled_from([1, 1j, 0.05 + 1j, -1 + 3j]))
def test_solves_in_any_units(conductance, capacity, shift, direction):
    A, B, _, _, E = as_lti(package_model(16), [20, 2000]).to_matrices()
    A, E, s = A * 10**conductance, E * 10**capacity, direction * 10 ** (shift + conductance - capacity)
    expected = spsolve(sps.csc_matrix(A - s * E), B)
    assert abs(MultigridPencil(A, E, DOUBLE).factorize(1, -s).solve(B) - expected).max() < 1e-8 * abs(expected).max()


def test_choice_follows_the_dimension_of_the_mesh():
    for model, is_direct in (
        (heat_model(44, dimension=3), False),
        (heat_model(290), True),
        (heat_model(20, dimension=3), True),
    ):
        assert fastest_pencil(model.A.matrix, None, DOUBLE, 4).is_direct == is_direct


@pytest.mark.slow
@pytest.mark.parametrize('shift', [0, 2e-5, 15])
def test_model_that_is_not_stable_is_factorized(shift):
    fom = lti(cases.floating_plate(142))
    fom = fom.with_(A=(fom.A + shift * fom.E).assemble() if shift < 1 else (heat_model(142).A + 25 * fom.E).assemble())
    with scarce_memory(fom.A.matrix), logged('pymor.spa.prepare') as messages:
        assert np.isinf(LRSPAReductor(fom).hsv()).sum() == 1
    assert 'Multigrid does not converge. Factorizing instead.' in messages


def test_indefinite_mass_is_left_to_factorizations():
    E = sps.diags([0.6, 1, 0.6], [-1, 0, 1], (142**2, 142**2), format='csc')
    A = heat_model(142).A.matrix
    with scarce_memory(A), logged('pymor.spa.prepare') as messages:
        assert fastest_pencil(A, E, DOUBLE, 1).is_direct
    assert 'Multigrid does not converge. Factorizing instead.' in messages


def test_stalled_solve_is_factorized_or_else_refused(monkeypatch):
    A, B, *_ = heat_model(30).to_matrices()
    first, second = (MultigridPencil(A, sps.identity(900, format='csc'), DOUBLE) for _ in range(2))
    monkeypatch.setattr(conjugate_gradients, '_MAX_ITERATIONS', 2)
    np.testing.assert_allclose(A @ first.factorize(1, 0).solve(B), B, atol=1e-9)
    monkeypatch.setattr(multigrid_pencil, 'memory_size', lambda: 1e3)
    with pytest.raises(MemoryError, match='does not converge for one of its solves'):
        second.factorize(1, 0).solve(B)
    with pytest.raises(MemoryError, match='heat can leave'):
        fastest_pencil(heat_model(142).A.matrix, None, DOUBLE, 1)


def test_multigrid_is_taken_if_the_factors_do_not_fit(monkeypatch):
    monkeypatch.setattr(multigrid_pencil, 'memory_size', lambda: 1e6)
    assert not fastest_pencil(heat_model(150).A.matrix, None, DOUBLE, 4).is_direct


def test_pencil_is_copied_and_freed_at_once():
    solver = MultigridPencil(heat_model(20).A.matrix, sps.identity(400, format='csc'), DOUBLE)
    assert (
        pickle.loads(pickle.dumps(solver)).A_factorization.positive_count == solver.A_factorization.positive_count == 0
    )
    alive = weakref.ref(solver)
    gc.disable()
    del solver
    is_freed = alive() is None
    gc.enable()
    assert is_freed


@pytest.mark.slow
@pytest.mark.usefixtures('large')
def test_parameters_starts_fields_and_comparisons_go_with_it(monkeypatch):
    """The parametric training follows no plan, and a package large enough for multigrid would take minutes."""
    monkeypatch.setattr(multigrid_pencil, 'MIN_MULTIGRID_ORDER', 300)
    fom, mu = package_model(16), [20, 2000]
    with scarce_memory(as_lti(fom, mu).A.matrix), patch.object(multigrid_pencil, '_DirectFallback', lambda *_: None):
        rom = ParametricReductor(fom, fom.parameters.space(100, 1e3)).reduce(tol=1e-2)
        reductor = LRSPAReductor(fom, mu, field=True, initial_state=np.arange(2048) % 8 == 5)
        warm, member = reductor.reduce(14), LRSPAReductor(fom, [1, 1]).at(mu).reduce(4)
        assert reductor.field_error < 0.05 and compare(fom, warm, mu=mu).relative_error < 0.05
    assert_meets(fom, rom, [[300, 150]], 1e-2)
    assert_same_response(member, LRSPAReductor(fom, mu).reduce(4), 1e-4)
