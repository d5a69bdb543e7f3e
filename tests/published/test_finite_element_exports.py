"""Public exports of finite element codes."""

import numpy as np
import pytest
from support.data import data_file
from support.fem_files import frequencies, matrices

from pymor_spa import LRSPAReductor, compare, load_model

pytestmark = pytest.mark.filterwarnings('ignore:The file has M and K but no damping')


@pytest.mark.parametrize(
    ('folder', 'load', 'order', 'is_free'),
    [
        ('abaqus_beam', '2.y', 14, True),
        ('abaqus_block', 17, 513, True),
        ('ansys_damper', '50.y', 202, False),
        ('ansys_rotor', '345', 345, True),
        ('bcsst11', 1, 1473, False),
        ('nastran_wing', '101.3', 426, True),
    ],
)
def test_real_exports(folder, load, order, is_free):
    path = data_file(f'exports/{folder}')
    model = load_model(path, loads=[load])
    expected = matrices(model)
    assert model.order == order and expected[2].any() == (folder == 'ansys_damper')
    assert all(np.array_equal(X, X.T) for X in expected)
    lowest = frequencies(model)[:7]
    assert (lowest[6] > 5 * lowest[5]) == is_free  # six rigid-body modes, as near to 0 as the digits allow
    reductor = LRSPAReductor(model, damping_ratio=0.01)
    rom = reductor.reduce(r := min(12, order // 3))
    poles = rom.poles()
    assert poles.real.max() <= 0 and np.sum(poles == 0) == 2 * is_free
    assert compare(model, rom).worst_error <= reductor.error_bounds()[r - 1] + 1e-15
    for file in set(path.iterdir()) - set(path.glob('*.mapping')):
        assert all(map(np.array_equal, matrices(load_model(file, loads=[load])), expected))
