"""The storage types of matrices that are accepted."""

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.models.iosys import LTIModel
from support.models import random_matrices
from support.responses import assert_same_response
from support.textbook import textbook_spa

from pymor_spa import InputError, LRSPAReductor


@pytest.mark.filterwarnings('ignore::PendingDeprecationWarning')
@pytest.mark.parametrize('store', [np.int16, np.float32, np.complex128, np.matrix, sps.csr_matrix, sps.coo_array])
def test_storage_types_are_accepted_and_untouched(store):
    originals = [
        np.diag([-1.0, -2, -5, -90]) + np.eye(4, k=1),
        np.array([[1.0], [2], [3], [100]]),
        np.full((1, 4), 2.0),
    ]
    stored = [store(M) for M in originals]
    rom = LRSPAReductor(LTIModel.from_matrices(*stored)).reduce(2)
    assert_same_response(rom, textbook_spa(LTIModel.from_matrices(*originals), 2))
    for before, after in zip(originals, stored, strict=True):
        np.testing.assert_array_equal(after.toarray() if sps.issparse(after) else after, before)


def test_complex_model_is_refused():
    A, B, C, _ = random_matrices(3)
    with pytest.raises(InputError, match='complex'):
        LRSPAReductor(LTIModel.from_matrices(A + 1j * np.eye(12), B, C)).reduce(3)
