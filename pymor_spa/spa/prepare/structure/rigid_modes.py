"""Telling the rigid-body modes from the lowest elastic ones, with the digits that K has.

Errors in the entries give a rigid-body mode φ the stiffness φᵀδKφ, of either sign. If they are independent, that is
within the `bilinear_form_errors`. In a regular mesh they repeat from element to element, and may add up to the
precision times |φ|ᵀ|K||φ|. A mode between the two levels could be of either kind, so there the widest gap decides.
"""

from typing import NamedTuple

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import TINY, Array
from pymor_spa.linalg.precision import DOUBLE, bilinear_form_errors
from pymor_spa.models.second_order import ASSEMBLY_ERROR, SecondOrder, max_entry_error

#: A mode that is negative by no more than the `tolerance` shows errors beyond `ASSEMBLY_ERROR`. Positive ones are
#: then allowed this multiple of it.
_SCATTER_FACTOR = 3
#: A mode that touches no spring has the stiffness of its own errors. So every mode counts as touching this fraction
#: of a usual spring.
_MIN_SPRING_FRACTION = 1e-10
#: A gap of this factor is no accident of the elastic modes. The widest usual one is 39, after a cantilever's first.
_MIN_RIGID_GAP = 50
#: A mode is soft if the next is this much stiffer.
_MIN_SOFT_GAP = 1e4
#: So many modes beyond the possible rigid-body modes are named in a message.
_EXTRA_LISTED_MODES = 3


class RigidModes(NamedTuple):
    """The verdict on the lowest modes of a structure."""

    #: Which of them are rigid-body modes.
    mask: Array
    #: What the user has to be told, if the digits cannot tell.
    warning: str | None = None


def may_be_rigid(structure: SecondOrder, modes: Array, stiffness: Array) -> Array:
    """Tell which modes have a stiffness that the errors in K would explain if they all added up."""
    absolute_stiffness = np.einsum('ij,ij->j', abs(modes), abs(structure.K) @ abs(modes))
    relative_stiffness = stiffness / (absolute_stiffness + _stiffness_floor(structure, modes)).clip(TINY)
    shown_error = -relative_stiffness[relative_stiffness >= -max_entry_error(structure)].min(initial=0)
    return abs(relative_stiffness) <= max(structure.precision, ASSEMBLY_ERROR, _SCATTER_FACTOR * shown_error)


def rigid_modes(structure: SecondOrder, modes: Array, eigenvalues: Array, count: int | None) -> RigidModes:
    """Find the rigid-body modes among the lowest, which have the mass 1 and the `eigenvalues` ω².

    The user may give their `count`.
    """
    is_possible = may_be_rigid(structure, modes, eigenvalues)
    if count is not None:
        return RigidModes(_as_counted(eigenvalues, is_possible, count))
    errors = bilinear_form_errors(structure.K, modes, modes, structure.precision) + DOUBLE * _stiffness_floor(
        structure, modes
    )
    levels = abs(eigenvalues) / errors.clip(TINY)
    is_certain = is_possible & ((levels <= 1) | (eigenvalues <= 0))
    certain_count = int(is_certain.sum())
    possible_count = int(is_possible.sum())

    # The certain modes come first, and then the possible ones. Each count between the two has a gap above it.
    order = np.lexsort((levels, ~is_certain, ~is_possible))
    highest_below = np.maximum.accumulate(np.append(1, levels[order]))
    gaps = (np.append(levels[order], np.inf) / highest_below)[certain_count : possible_count + 1]
    rigid_count = 0
    if certain_count or gaps.max() >= _MIN_RIGID_GAP:
        rigid_count = certain_count + int(np.argmax(gaps))
    mask = np.isin(np.arange(len(eigenvalues)), order[:rigid_count])

    # Where all are positive, a heavy mass on a slender support would leave a clear gap too.
    convincing_gap = _MIN_RIGID_GAP if certain_count else _MIN_SOFT_GAP
    is_convincing = rigid_count > 0 and gaps.max() >= convincing_gap
    if possible_count == 0 or is_convincing:
        return RigidModes(mask)
    frequencies = _listed_frequencies(eigenvalues, possible_count + _EXTRA_LISTED_MODES)
    warning = (
        f'The digits of K cannot tell rigid-body modes from elastic ones at {frequencies}. '
        f'{rigid_count} of them were taken as rigid. Pass their number as rigid_modes, or export K with more digits.'
    )
    return RigidModes(mask, warning)


def is_soft(eigenvalues: Array) -> Array:
    """Tell which modes lie below a wide gap in the positive eigenvalues ω², as those of a suspension do."""
    positive = np.sort(eigenvalues[eigenvalues > 0])
    has_gap_above = positive[1:] >= _MIN_SOFT_GAP * positive[:-1]
    highest_soft = positive[:-1][has_gap_above].max(initial=0)
    return (eigenvalues > 0) & (eigenvalues <= highest_soft)


def _stiffness_floor(structure: SecondOrder, modes: Array) -> Array:
    """Return the least |φ|ᵀ|K||φ| that each mode is taken to have."""
    return _MIN_SPRING_FRACTION * np.median(abs(structure.K.diagonal())) * np.einsum('ij,ij->j', modes, modes)


def _as_counted(eigenvalues: Array, is_possible: Array, count: int) -> Array:
    """Mark the `count` modes nearest to 0 as rigid, or say why the user's count cannot be right."""
    order = np.argsort(abs(eigenvalues))
    mask = np.isin(np.arange(len(eigenvalues)), order[:count])
    listed_count = max(count, is_possible.sum()) + _EXTRA_LISTED_MODES
    lowest = f'The lowest frequencies are {_listed_frequencies(eigenvalues, listed_count)}.'
    if np.any(is_possible & (eigenvalues <= 0) & ~mask):
        raise InputError(
            f'rigid_modes = {count} leaves a mode to which the rounding of K gives no positive stiffness. {lowest} '
            'Raise rigid_modes, or export K with more digits.'
        )

    too_many = f'The structure does not have {count} rigid-body modes. {lowest} Correct rigid_modes.'
    if count > len(eigenvalues):
        raise InputError(too_many)
    magnitudes = np.append(abs(eigenvalues[order]), np.inf)
    includes_elastic_modes = np.any(mask & ~is_possible)
    if includes_elastic_modes and magnitudes[count] < _MIN_RIGID_GAP * magnitudes[count - 1]:
        raise InputError(too_many)
    return mask


def _listed_frequencies(eigenvalues: Array, count: int) -> str:
    """List the lowest frequencies. An imaginary one is written as a negative one, as finite element codes do."""
    lowest = np.sort(eigenvalues[np.argsort(abs(eigenvalues))[:count]])
    frequencies = np.sign(lowest) * np.sqrt(abs(lowest)) / (2 * np.pi)
    return ', '.join(f'{f:.3g}' for f in frequencies) + ' Hz'
