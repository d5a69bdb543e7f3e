"""LRSPAReductor against published values and SLICOT, on the public benchmarks."""

import numpy as np
import pytest
import scipy.io as spio
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from support.data import benchmark, data_file, spa_error
from support.responses import axis, is_stable, modal_response, peak, peak_grid, response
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


@pytest.mark.parametrize(
    ('name', 'r', 'error'),
    [
        ('build', 6, 2.4185e-1),
        ('build', 12, 9.3060e-2),
        ('build', 18, 3.7846e-2),
        ('build', 24, 1.0922e-2),
        ('build', 30, 9.0847e-4),
        ('iss12a', 100, 3.3153e-2),
    ],
)
def test_errors_in_the_paper(name, r, error):
    assert spa_error(name, r) == pytest.approx(error, rel=0.02)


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
