"""Where to factorize next, given an estimate of the error over frequency."""

import numpy as np

from pymor_spa.linalg.basics import Array

#: Points with a smaller share of the worst error can wait for a later round.
_URGENT = 0.03
#: But each point is chosen among so many candidates at least, or one tall peak would take up a whole round.
_CHOICE = 4


def worst_frequencies(frequencies: Array, errors: Array, count: int) -> Array:
    """Return up to `count` frequencies, each the worst within its own share of the candidates with a large error."""
    order = np.argsort(frequencies)
    level = min(_URGENT * errors.max(), np.sort(errors)[-min(len(errors), _CHOICE * count)])
    urgent = order[errors[order] >= level]
    groups = np.array_split(urgent, min(count, len(urgent)))
    return np.unique([frequencies[group[np.argmax(errors[group])]] for group in groups])
