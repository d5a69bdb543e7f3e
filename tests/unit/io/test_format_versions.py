"""Files that earlier releases wrote."""

import numpy as np
import pytest
from support.data import TEST_FILES
from support.responses import abcde

from pymor_spa import load_model, load_samples

OLD = TEST_FILES / 'version_1'
K = np.array([[2.0, -1, 0], [-1, 3, -1.5], [0, -1.5, 4]])
M, B = np.diag([1.0, 2, 0]), np.array([[0.0], [1], [0]])


@pytest.mark.parametrize('name', ['model.mat', 'model.npz'])
def test_models_of_the_first_release(name):
    model = load_model(OLD / name)
    assert model.sampling_time == 0.5 and model.A.sparse
    for found, expected in zip(abcde(model), (K / 10, B, B.T, [[7]], np.diag([1, 2, 3])), strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize('name', ['samples.mat', 'samples.npz', 'samples.csv', 'samples.s2p'])
def test_samples_of_the_first_release(name):
    s, Hs = load_samples(OLD / name)
    np.testing.assert_allclose(s, [1j, 2j])
    np.testing.assert_allclose(Hs, np.arange(8).reshape(2, 2, 2) + 0.5j)
