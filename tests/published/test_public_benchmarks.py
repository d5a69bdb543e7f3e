"""LRSPAReductor against published values and SLICOT, on the public benchmarks."""

import numpy as np
import pytest
import scipy.io as spio
import scipy.linalg as spla
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from support.data import benchmark, data_file
from support.models import crank_nicolson
from support.responses import assert_within_bound, axis, is_stable, modal_response, peak, peak_grid, poles, response
from support.starts import free_response
from support.textbook import slicot_spa, textbook_spa

from pymor_spa import ImproperModelError, LRSPAReductor, SPAWarning, to_control

ORDERS = {'build': 18, 'CDplayer': 12, 'iss': 20, 'beam': 12, 'pde': 3, 'rail_1357': 12}


@pytest.mark.parametrize('name', ORDERS)
@pytest.mark.parametrize('reference', [textbook_spa, slicot_spa])
def test_transfer_function(name, reference):
    if (name, reference) == ('rail_1357', textbook_spa):
        name, r = 'rail_371', 12  # SciPy's dense solver is slow on the larger one
    else:
        r = ORDERS[name]
    fom = benchmark(name)
    rom, expected = LRSPAReductor(fom).reduce(r), reference(fom, r)
    points = peak_grid(expected)
    norm = peak(response(expected, points))
    assert is_stable(rom)
    assert peak(response(rom, points) - response(expected, points)) < 1e-8 * norm
    assert peak(response(rom, [0]) - response(fom, [0])) < 1e-10 * norm


@pytest.mark.parametrize('name', ['build', 'CDplayer', 'iss', 'beam', 'pde', 'heat-disc'])
def test_hankel_values(name):
    published = np.sort(spio.loadmat(data_file(f'models/{name}.mat'), spmatrix=False)['hsv'].ravel())[::-1]
    count = np.sum(published > 1e-7 * published[0])
    values = LRSPAReductor(benchmark(name, sampling_time=float(name == 'heat-disc'))).hsv()
    np.testing.assert_allclose(values[:count], published[:count], rtol=1e-5)


def test_bound_holds_on_a_large_rail():
    fom = benchmark('rail_5177')
    reductor = LRSPAReductor(fom)
    points = np.append(0, axis(reductor.reduce(60), 15))
    exact = response(fom, points)
    for r in (12, 36, 60):
        errors = exact - modal_response(reductor.reduce(r), points)
        assert reductor.hsv()[r] / 2 < peak(errors) <= reductor.error_bounds()[r - 1]
        assert peak(errors[:1]) < 1e-10 * peak(exact)


def test_mna_1_is_improper():
    with pytest.warns(SPAWarning, match='no output matrix'):
        fom = benchmark('MNA_1')
    low, high = np.linalg.norm(response(fom, [1e18j, 1e20j]), 2, axis=(1, 2))
    assert high / low == pytest.approx(100, rel=0.05)
    A, B, C, _, E = fom.to_matrices()
    for seed, decades in enumerate([0, 0, 3]):  # the verdict must depend neither on rounding nor on units
        rng = np.random.default_rng(seed)
        order, units = rng.permutation(fom.order), sps.diags(10 ** rng.uniform(-decades, decades, fom.order))
        model = LTIModel.from_matrices(A[order] @ units, B[order], C @ units, None, E[order] @ units)
        with pytest.raises(ImproperModelError, match='improper'):
            to_control(model)
    rom = LRSPAReductor(fom).reduce(41)
    np.testing.assert_allclose(response(rom, [1e20j]).imag, response(fom, [1e20j]).imag, atol=1e-6 * high)


@pytest.mark.parametrize(
    ('name', 'r', 'unstable'),
    [
        ('bips98_606', 30, [0.002945]),
        ('navier_stokes_500', 20, [0.2 - 4.56j, 0.2 + 4.56j]),
        ('constrained_chain', 10, []),
    ],
)
def test_public_benchmarks(name, r, unstable):
    fom = benchmark(name)
    reductor = LRSPAReductor(fom)
    rom = reductor.reduce(r)
    np.testing.assert_allclose(np.sort_complex(poles(rom)[poles(rom).real > 0]), unstable, rtol=2e-3)
    assert_within_bound(fom, rom, reductor, 1j * np.geomspace(0.01, 100, 9))
    assert peak(response(fom, [0]) - response(rom, [0])) < 1e-8 * reductor.hsv()[len(unstable)]


@pytest.mark.threaded
def test_crank_nicolson_rail():
    fom = benchmark('rail_refined_20209')
    discrete, step = crank_nicolson(fom, 10.0), 10.0
    reductor = LRSPAReductor(discrete)
    rom = reductor.reduce(12)
    points = np.exp(1j * np.array([0, 1e-3, 0.03, 1, 3]))
    errors = response(discrete, points) - response(rom, points)
    assert rom.sampling_time == step and is_stable(rom)
    assert peak(errors) <= reductor.error_bounds()[11]
    assert peak(errors[:1]) < 1e-10 * peak(response(rom, [1]))


def test_steady_state_is_that_of_a_refined_solve():
    assert response(LRSPAReductor(benchmark('peec')).reduce(20), [0]).item() == pytest.approx(2.08e-8, rel=1e-3)


def test_hot_spot_on_rail():
    fom = benchmark('rail_1357')
    times, A, E = np.append(0, np.geomspace(1e-1, 1e6, 60)), abs(fom.A.matrix), fom.E.matrix
    rates, modes = spla.eigh(fom.A.matrix.toarray(), E.toarray())
    for node in (100, 450, 700, 1200):
        x0 = 1.0 * (A @ (A @ (A @ np.eye(1357)[node])) > 0)
        exact = fom.C.matrix @ modes @ (modes.T @ (E @ x0) * np.exp(np.outer(times, rates))).T
        rom = LRSPAReductor(fom, initial_state=x0).reduce(16)
        assert abs(free_response(rom, None, times) - exact).max() < 5e-3 * abs(exact).max()
