"""LRSPAReductor against the paper's tables."""

import pytest
from support.data import spa_error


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
