"""How many digits the entries of a matrix have."""

import numpy as np
import pytest
import scipy.sparse as sps
from support import cases

from pymor_spa.linalg.precision import DOUBLE, precision_of


@pytest.mark.parametrize('digits', [8, 10, 14])
def test_precision_of_printed_entries(digits):
    X = np.random.default_rng(0).normal(size=(20, 20))
    assert precision_of(X, sps.csr_matrix(cases.printed(X, digits))) == pytest.approx(5 * 10.0**-digits)


def test_computed_and_typed_entries_have_double_precision():
    X = np.random.default_rng(0).normal(size=(20, 20))
    for matrix in (X, cases.printed(X, 4), cases.leaky_plate(1e-6)[0], np.diag(np.arange(100.0) + 1e-6), 0 * X):
        assert precision_of(matrix) == DOUBLE
