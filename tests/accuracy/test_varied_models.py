"""Seeded random models and requests, against the textbook's error."""

import pytest
from support import varied_models


@pytest.mark.parametrize('first', range(0, 28, 7))
def test_varied_random_models_are_as_good_as_the_textbook(first):
    outcomes = [varied_models.outcome(seed) for seed in range(first, first + 7)]
    assert [detail for outcome, detail in outcomes if outcome != 'met'] == []


@pytest.mark.parametrize('seed', [46, 54, 150], ids=['slow pole in a band', 'leak with tol', 'soft suspension'])
def test_varied_random_models_with_two_hard_things_at_once(seed):
    assert varied_models.outcome(seed)[0] == 'met'
