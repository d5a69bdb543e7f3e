"""The messages for usual mistakes."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from pymor.models.iosys import LTIModel
from support.models import random_matrices, random_model

from pymor_spa import (
    InputError,
    LRSPAReductor,
    QuadSPAReductor,
    balred,
    compare,
    fit,
    plot_bode,
    sample,
    save_model,
    save_samples,
)

A, B, C, D = random_matrices(0, 6, 2, 3)
FOM = LTIModel.from_matrices(A, B, C, D)
LAG = control.tf([6], [1, 6, 11, 6])
SAMPLES = sample(LAG, np.geomspace(0.1, 10, 20))


@pytest.mark.parametrize(
    ('call', 'message'),
    [
        (lambda: LRSPAReductor(LAG, 4), r'LRSPAReductor\(model\).reduce\(4\)'),
        (lambda: LRSPAReductor(4, LAG), 'model comes first'),
        (lambda: LRSPAReductor('rail.mat'), r"load_model\('rail.mat'\)"),
        (lambda: LRSPAReductor(A, B), 'one tuple'),
        (lambda: LRSPAReductor([A, B, C]), 'into a tuple'),
        (lambda: LRSPAReductor(SAMPLES), 'QuadSPAReductor or fit'),
        (lambda: LRSPAReductor((A, B, C, D, -1)), 'fifth entry'),
        (lambda: balred(2, LAG), 'swapped'),
        (lambda: balred(LAG, 1, 2), 'one list'),
        (lambda: balred(LAG, 1, 'truncate', s0=1), 'one of the two'),
        (lambda: fit(SAMPLES, 3), r'fit\(samples, r=3\)'),
        (lambda: fit(control.frd(LAG, [1, 2]), 3), r'fit\(samples, r=3\)'),
        (lambda: fit(3, SAMPLES), 'samples come first'),
        (lambda: fit('sweep.csv'), r"load_samples\('sweep.csv'\)"),
        (lambda: fit(SAMPLES.Hs, SAMPLES.s), 'swapped'),
        (lambda: QuadSPAReductor(LAG, SAMPLES.s.imag), 'swapped'),
        (lambda: sample(SAMPLES.s, LAG), 'swapped'),
        (lambda: LRSPAReductor(SAMPLES.s, LAG), 'model comes before'),
        (lambda: compare(LAG, SAMPLES), 'comes first'),
        (lambda: save_model('rom.mat', FOM), 'swapped'),
        (lambda: save_samples('sweep.csv', SAMPLES), 'swapped'),
        (lambda: plot_bode(FOM, input=2), 'from 0 to 1'),
        (lambda: plot_bode(FOM, unit='rpm'), 'unit must be'),
        (lambda: plot_bode(FOM, ax=plt.subplots(2)[1]), '6 by 2 axes'),
        (lambda: plot_bode(random_model(0, 4, 9, 1)), 'too many'),
        (lambda: plot_bode(lambda s: 1 / s), 'Pass band'),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((InputError, TypeError), match=message):
        call()
