"""second_order_model, and the matrices that it refuses."""

import numpy as np
import pytest
import scipy.sparse as sps
from support.fem_files import DAMPING, K, M

from pymor_spa import InputError, LRSPAReductor, second_order_model

pytestmark = pytest.mark.filterwarnings('ignore:The file has M and K but no damping')


@pytest.mark.parametrize('convert', [np.array, np.ndarray.tolist, sps.coo_array])
def test_second_order_model(convert):
    b, c, s = np.array([1.0, 0, 2]), np.array([0.0, 1, 0]), 0.5j
    free, damped = (np.linalg.solve(s * s * M + s * damping + K, b) for damping in (0, DAMPING))
    for others, expected in [
        ({}, b @ free),
        ({'C': c, 'D': np.array([[3]])}, c @ free + 3),
        ({'Cv': c, 'damping': DAMPING}, s * c @ damped),
        ({'C': b, 'Cv': c}, (b + s * c) @ free),
    ]:
        model = second_order_model(*map(convert, (M, K, b)), **{key: convert(X) for key, X in others.items()})
        np.testing.assert_allclose(model.transfer_function.eval_tf(s), [[expected]])
    rom = LRSPAReductor(second_order_model(*map(convert, (M, K, b, c))), damping_ratio=0.02).reduce(2)
    np.testing.assert_allclose(rom.transfer_function.eval_tf(0), c @ np.linalg.solve(K, b))


@pytest.mark.parametrize(
    ('changes', 'message'),
    [
        ({'M': np.eye(2)}, 'of one size'),
        ({'K': K * np.nan}, 'K contains NaN'),
        ({'B': np.ones((1, 3))}, r'B has shape \(1, 3\)'),
        ({'B': np.ones((3, 0))}, '0 inputs'),
        ({'C': np.ones((3, 1))}, 'C has shape'),
        ({'Cv': np.ones(2)}, 'Cv has shape'),
        ({'D': K}, 'D has shape'),
        ({'damping': 0.02}, 'damping_ratio'),
    ],
)
def test_faulty_second_order_models(changes, message):
    with pytest.raises(InputError, match=message):
        second_order_model(**{'M': M, 'K': K, 'B': np.ones(3)} | changes)


def test_a_tuple_of_a_structure_points_to_second_order_model():
    b, B = np.ones(3), np.ones((3, 1))
    for mistake in [(M, K, B), (M, K, B, B.T), (M, K, b, b), (M, K, b, np.ones((2, 3))), (M, DAMPING, K, b, b)]:
        with pytest.raises(InputError, match=r'second_order_model\(M, K, B, C\)'):
            LRSPAReductor(mistake)
    for first_order in [(-K, M, b, b), (-K, M, M, M), (-K, M, M, M, M), (-K, M, b)]:
        assert LRSPAReductor(first_order).hsv().size
