"""Unstable and descriptor models of dense size."""

import numpy as np
import pytest
import scipy.linalg as spla
import scipy.sparse as sps
from hypothesis import given
from hypothesis import strategies as st
from pymor.models.iosys import LTIModel
from support.models import mixed, random_matrices, random_model
from support.responses import abcde, assert_same_response, peak, poles, response
from support.textbook import balanced, slicot_spa, textbook_spa

from pymor_spa import ImproperModelError, InputError, LRSPAReductor, SingularModelError

seeds = st.integers(0, 10**6)
OFF_AXIS = 0.05 + 1j * np.geomspace(0.01, 100, 30)
UNSTABLE = {
    'real': [[0.5]],
    'pair': [[0.2, 3], [-3, 0.2]],
    'integrator': [[0.0]],
    'double integrator': [[0, 1.0], [0, 0]],
    'triple integrator': [[0, 1.0, 0], [0, 0, 1], [0, 0, 0]],
    'undamped': [[0, 2.0], [-2, 0]],
}


def joined(first, second):
    (A1, B1, C1, D1, E1), (A2, B2, C2, D2, E2) = abcde(first), abcde(second)
    return spla.block_diag(A1, A2), np.vstack([B1, B2]), np.hstack([C1, C2]), D1 + D2, spla.block_diag(E1, E2)


@given(seeds, st.sampled_from(list(UNSTABLE)), st.booleans(), st.booleans())
def test_unstable_part_is_kept_exactly(seed, kind, discrete, mass):
    stable, block = random_model(seed, 9, discrete=discrete), np.array(UNSTABLE[kind])
    k, time = len(block), stable.sampling_time
    _, B, C, _ = random_matrices(seed + 5, k)
    unstable = LTIModel.from_matrices(spla.expm(block) if discrete else block, B, C, sampling_time=time)
    *matrices, E = joined(stable, unstable)
    reductor = LRSPAReductor(mixed(seed, *matrices, E if mass else None, time))
    rom = reductor.reduce(k + 3)
    expected = LTIModel.from_matrices(*joined(textbook_spa(stable, 3), unstable), time)
    assert rom.order == k + 3
    assert_same_response(rom, expected, 1e-7, np.exp(OFF_AXIS) if discrete else OFF_AXIS)
    assert reductor.error_bounds()[k + 2] == pytest.approx(2 * balanced(stable)[1][3:].sum(), rel=1e-5)


def test_unstable_plant_agrees_with_slicot():
    A, B, C, D = random_matrices(0)
    fom = LTIModel.from_matrices(A + 0.6 * np.eye(12), B, C, D)
    k = int(np.sum(poles(fom).real > 0))
    assert_same_response(LRSPAReductor(fom).reduce(k + 3), slicot_spa(fom, k + 3))
    assert LRSPAReductor(fom).reduce(k).order == k
    with pytest.raises(InputError, match=f'{k} of the 12 states'):
        LRSPAReductor(fom).reduce(k - 1)


def test_sparse_model_with_an_integrator_falls_back_to_dense():
    n = 700
    A = sps.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), format='lil')
    A[0, 0] = A[-1, -1] = -1
    fom = LTIModel.from_matrices(A.tocsc() * n, np.eye(n, 1), np.eye(1, n, 100))
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(8)
    assert abs(poles(rom)).min() < 1e-10
    assert peak(response(fom, OFF_AXIS) - response(rom, OFF_AXIS)) <= reductor.error_bounds()[7]


@given(seeds, st.sampled_from([1, 2, 3]), st.booleans())
def test_proper_descriptor_model(seed, index, discrete):
    finite = random_model(seed, 8, discrete=discrete)
    # Only the head of the chain is driven, so no derivative of the input appears.
    B, C = np.eye(index, 1) @ [[1.0, 2.0]], random_matrices(seed, index)[2]
    algebraic = LTIModel.from_matrices(np.eye(index), B, C, None, np.eye(index, k=1), finite.sampling_time)
    rom = LRSPAReductor(mixed(seed, *joined(finite, algebraic), finite.sampling_time)).reduce(3)
    A_r, B_r, C_r, D_r, _ = abcde(textbook_spa(finite, 3))
    assert_same_response(rom, LTIModel.from_matrices(A_r, B_r, C_r, D_r - C @ B, None, finite.sampling_time), 1e-7)


@given(seeds)
def test_term_in_s_squared_is_refused(seed):
    index = 3
    _, B, C, _ = random_matrices(seed, index)
    polynomial = LTIModel.from_matrices(np.eye(index), B, C, None, np.eye(index, k=1))
    with pytest.raises(ImproperModelError):
        LRSPAReductor(mixed(seed, *joined(random_model(seed, 6), polynomial))).reduce(2)


@given(seeds)
def test_singular_pencil_is_refused(seed):
    undetermined = LTIModel.from_matrices(np.zeros((1, 1)), np.ones((1, 2)), np.ones((2, 1)), None, np.zeros((1, 1)))
    with pytest.raises(SingularModelError, match='singular for every s'):
        LRSPAReductor(mixed(seed, *joined(random_model(seed, 6), undetermined))).reduce(2)
