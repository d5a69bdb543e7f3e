"""Large models that are unstable, constrained or improper. Small versions have to equal the dense route."""

import numpy as np
import pytest
import scipy.sparse as sps
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cases
from support.models import crank_nicolson, lti
from support.plans import large_beyond
from support.responses import assert_same_response, assert_within_bound, is_stable, response

from pymor_spa import (
    ImproperModelError,
    InputError,
    LRSPAReductor,
    SingularModelError,
    UnstableModelError,
    compare,
    load_model,
    plot_error,
    plot_poles,
    plot_step,
    save_model,
    to_control,
)
from pymor_spa.examples import convection_diffusion_model, heat_model

seeds = st.integers(0, 10**6)
POINTS = 0.5 + 1j * np.geomspace(0.1, 1e4, 12)
BLOCKS = {
    'slow': [[1e-3]],
    'fast': [[5e3]],
    'integrator': [[0.0]],
    'double integrator': [[0, 1.0], [0, 0]],
    'pair': [[0.1, 30], [-30, 0.1]],
    'undamped': [[0, 5.0], [-5, 0]],
    'twins': [[7.0, 0], [0, 7]],
}


def sparsely(fom, r, **options):
    """Return the reductor and its result, with the sparse routes alone."""
    with large_beyond():
        reductor = LRSPAReductor(fom, **options)
        return reductor, reductor.reduce(r)


def with_block(build, block, coupling=1.0, points=8):
    A, B, C, *_ = build(points).to_matrices()
    rng, k = np.random.default_rng(0), len(block)
    B, C = (
        np.vstack([B, coupling * rng.standard_normal((k, 2))]),
        np.hstack([C, coupling * rng.standard_normal((2, k))]),
    )
    return lti((sps.block_diag([A, np.array(block)], 'csc'), B, C))


@pytest.mark.parametrize('build', [heat_model, convection_diffusion_model])
@pytest.mark.parametrize('kind', BLOCKS)
@pytest.mark.parametrize('variant', ['plain', 'barely coupled', 'discrete'])
def test_unstable_poles_are_kept_as_on_the_dense_route(build, kind, variant):
    fom = with_block(build, BLOCKS[kind], 1e-9 if variant == 'barely coupled' else 1.0)
    fom, k = crank_nicolson(fom, 1e-4) if variant == 'discrete' else fom, len(BLOCKS[kind])
    reductor, rom = sparsely(fom, k + 4)
    assert np.isinf(reductor.hsv()).sum() == k
    assert_same_response(
        rom, LRSPAReductor(fom).reduce(k + 4), 1e-6, np.exp(1e-4 * POINTS) if fom.sampling_time else POINTS
    )


@pytest.mark.parametrize('velocity', [0, 5])
def test_dozens_of_unstable_poles(velocity):
    A = convection_diffusion_model(24, velocity=velocity).A.matrix
    A, rng = A + 400 * sps.identity(576), np.random.default_rng(0)
    fom = lti((A.tocsc(), rng.standard_normal((576, 3)), rng.standard_normal((3, 576))))
    count = int(np.sum(np.linalg.eigvals(A.toarray()).real > 0))
    reductor, rom = sparsely(fom, count + 10)
    assert count > 20 and np.isinf(reductor.hsv()).sum() == count
    assert_within_bound(fom, rom, reductor, np.append(0, POINTS))
    assert_same_response(rom, fom, 1e-9, [0])


def test_floating_plate():
    fom = lti(cases.floating_plate())
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(10)
    assert np.sum(np.linalg.eigvals(rom.A.matrix) == 0) == 1
    np.testing.assert_allclose(1e-14 * response(rom, [1e-14]), 1 / 6400, rtol=1e-8)
    assert_within_bound(fom, rom, reductor, 1j * np.geomspace(1e-4, 10, 8))


def test_hidden_integrator_of_a_large_model_is_dropped():
    A, B, C, *_ = cases.floating_plate(70)
    fom = lti((A, B[:, :1] - B[:, 1:], C))
    rom = LRSPAReductor(fom).reduce(8)
    assert is_stable(rom)
    np.testing.assert_allclose(response(rom, [0]), response(fom, [1e-9j]), rtol=1e-4)


def test_stability_margin_on_a_large_model():
    reductor, rom = sparsely(heat_model(14), 6, stability_margin=30)
    assert_same_response(rom, LRSPAReductor(heat_model(14), stability_margin=30).reduce(6), 1e-7)
    assert np.isinf(reductor.hsv()).sum() == 1


def test_too_many_unstable_poles_are_refused():
    pytest.importorskip('rslab')
    A, B, C, *_ = heat_model(70).to_matrices()
    with pytest.raises(UnstableModelError, match='more than 100'):
        LRSPAReductor(lti((A + 5000 * sps.identity(4900), B, C))).reduce(200)


def constrained(kind, seed):
    rng = np.random.default_rng(seed)
    if kind == 'index 2':
        A, B, C, _, E = cases.stokes(8, seed)
    elif kind == 'floating capacitors':
        A, B, C, *_ = heat_model(12).to_matrices()
        E = sps.kron(sps.identity(72), [[1.0, -1], [-1, 1]])
    else:  # a chain of masses whose ends are linked rigidly; one output is the force in the link
        n = 60
        K, link = sps.diags([-1.0, 2.5, -1], [-1, 0, 1], (n, n)), sps.csr_matrix(np.eye(1, n) - np.eye(1, n, n - 1))
        A = sps.bmat([[None, sps.identity(n), None], [-K, -0.8 * K, -link.T], [link, None, None]])
        E = sps.diags(np.r_[np.ones(n), rng.uniform(1, 2, n), 0])
        B, C = cases.unit(2 * n + 1, n, n + 2), cases.unit(2 * n + 1, 1, 2 * n).T
    rows, columns = rng.permutation(len(B)), rng.permutation(len(B))
    return sps.csr_matrix(A)[rows][:, columns], B[rows], C[:, columns], None, sps.csr_matrix(E)[rows][:, columns]


@settings(max_examples=4)
@pytest.mark.parametrize('kind', ['index 2', 'index 3', 'floating capacitors'])
@given(seed=seeds)
def test_constraints_in_any_order_equal_the_dense_route(kind, seed):
    A, B, *_ = matrices = constrained(kind, seed)
    reductor, rom = sparsely(lti(matrices), 4)
    assert_same_response(rom, LRSPAReductor(lti(matrices)).reduce(4), 1e-6)
    state = reductor.reconstruct(-np.linalg.solve(rom.A.matrix, rom.B.matrix[:, 0]), [1, 0]).to_numpy()[:, 0]
    np.testing.assert_allclose(A @ state, -B[:, 0], atol=1e-8)


def improper_flow():
    """The second input is a flow into a cell, and the second output that cell's pressure."""
    A, B, C, _, E = cases.stokes(8)
    return lti((A, np.column_stack([B[:, 0], C[1]]), C, None, E))


@pytest.mark.parametrize('route', ['dense', 'sparse'])
def test_term_in_s_is_kept(route, tmp_path):
    fom = improper_flow()
    reductor, rom = sparsely(fom, 8) if route == 'sparse' else (reductor := LRSPAReductor(fom), reductor.reduce(8))
    points = np.append(0, 1j * np.geomspace(1, 1e7, 15))
    assert rom.order == 8 and np.linalg.matrix_rank(rom.E.matrix) == 7 and np.isinf(reductor.hsv()).sum() == 2
    assert_within_bound(fom, rom, reductor, points)
    assert_same_response(rom, fom, 1e-10, [0])
    save_model(rom, tmp_path / 'rom.mat')
    assert_same_response(load_model(tmp_path / 'rom.mat'), rom, 1e-14, points)
    result = compare(fom, rom)
    assert result.stable and reductor.hsv()[8] <= result.worst_error <= 1.001 * reductor.error_bounds()[7]
    assert len(plot_error(fom, rom).lines) == len(plot_step(fom, rom).lines) == len(plot_poles(rom).lines) == 2
    with pytest.raises(ImproperModelError, match='fast pole'):
        to_control(rom)
    with pytest.raises(InputError, match='term in s'):
        reductor.reduce(1)


def test_what_is_out_of_reach_is_refused_with_its_cause():
    A, B, C, *_ = heat_model(12).to_matrices()

    def with_chain(length, diagonal=1.0):
        chain_B, chain_C = np.ones((length, 2)), np.ones((2, length))
        E = sps.block_diag(
            [sps.identity(144), sps.eye(length, k=1) if diagonal else sps.csr_matrix((length, length))], 'csc'
        )
        block = np.eye(length) if diagonal else np.ones((length, length))
        return lti((sps.block_diag([A, block], 'csc'), np.vstack([B, chain_B]), np.hstack([C, chain_C]), None, E))

    with pytest.raises(ImproperModelError, match=r's\^2'):
        sparsely(with_chain(3), 4)
    with pytest.raises(SingularModelError, match='index above 3'):
        sparsely(with_chain(5), 4)
    with pytest.raises(SingularModelError, match='singular for every s'):
        sparsely(with_chain(2, 0), 4)


@pytest.mark.parametrize('balancing', ['positive_real', 'bounded_real', 'lqg'])
def test_riccati_balancings_take_large_models(balancing):
    A, B, *_ = convection_diffusion_model(12).to_matrices()
    fom, options = lti((A, B / 30, B.T / 30, 0.1 * np.eye(2))), {'gamma': 3} if balancing == 'bounded_real' else {}
    rom = sparsely(fom, 4, balancing=balancing, **options)[1]
    assert_same_response(rom, LRSPAReductor(fom, balancing=balancing, **options).reduce(4), 1e-6)


@pytest.mark.threaded
def test_circuit_with_a_term_in_s():
    fom = lti(cases.coupled_lines(4, 52, 10))
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(120)
    assert np.isinf(reductor.hsv()).sum() == 8
    assert_within_bound(fom, rom, reductor, 1j * np.geomspace(1e8, 1e13, 6))
