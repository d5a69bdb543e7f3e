"""QuadSPAReductor and QuadBTReductor against the paper's tables."""

import numpy as np
import pytest
from support.data import benchmark, spa_error
from support.paper_tables import ERRORS, paper_models
from support.responses import is_stable, relative_error

from pymor_spa import QuadSPAReductor


@pytest.mark.parametrize(('name', 'count', 'r'), ERRORS)
def test_errors_in_the_paper(name, count, r):
    fom = benchmark(name)
    errors = [relative_error(fom, rom) for rom in paper_models(name, fom, count, r)]
    assert errors == pytest.approx(ERRORS[name, count, r], rel=0.02)


@pytest.mark.parametrize(
    ('name', 'band', 'count', 'r'), [('build', (1, 100), 50, 18), ('iss12a', (0.1, 100), 600, 100)]
)
def test_interpolant_on_the_papers_models(name, band, count, r):
    fom = benchmark(name)
    rom = QuadSPAReductor(np.geomspace(*band, count), fom, gramians='interpolant').reduce(r)
    assert is_stable(rom)
    assert relative_error(fom, rom) <= 1.1 * spa_error(name, r)
