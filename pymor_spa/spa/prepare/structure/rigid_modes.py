"""Telling the rigid-body modes from the lowest elastic ones, with the digits that K has.

Errors in the entries give a rigid-body mode φ the stiffness φᵀδKφ, of either sign. If they are independent, that is
within the `form_errors`. In a regular mesh they repeat from element to element, and may add up to the precision times
|φ|ᵀ|K||φ|. A mode between the two levels could be of either kind, so there the widest gap decides.
"""

from typing import NamedTuple

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import TINY, Array
from pymor_spa.linalg.precision import DOUBLE, form_errors
from pymor_spa.models.second_order import ASSEMBLY_ERROR, SecondOrder, tolerance

#: A mode that is negative by no more than the `tolerance` shows errors beyond `ASSEMBLY_ERROR`. Positive ones are
#: then allowed this multiple of it.
_SCATTER = 3
#: A mode that touches no spring has the stiffness of its own errors. So this share of a usual spring counts as touched.
_UNCONVERGED = 1e-10
#: A gap of this factor is no accident of the elastic modes. The widest usual one is 39, after a cantilever's first.
_CLEAR_GAP = 50
#: A mode is soft if the next is this much stiffer.
_SOFT = 1e4
#: So many modes beyond the cut are named in a warning.
_NAMED_BEYOND = 3


class RigidModes(NamedTuple):
    mask: Array
    #: What the user has to be told, if the digits cannot tell.
    warning: str | None = None


def may_be_rigid(structure: SecondOrder, modes: Array, stiffness: Array) -> Array:
    gross = np.einsum('ij,ij->j', abs(modes), abs(structure.K) @ abs(modes))
    shares = stiffness / (gross + _least_gross(structure, modes)).clip(TINY)
    negative = -shares[shares >= -tolerance(structure)].min(initial=0)
    return abs(shares) <= max(structure.precision, ASSEMBLY_ERROR, _SCATTER * negative)


def rigid_modes(structure: SecondOrder, modes: Array, squares: Array, count: int | None) -> RigidModes:
    """Judge the lowest modes, which have the mass 1 and these squared frequencies. The user may give their `count`."""
    possible = may_be_rigid(structure, modes, squares)
    if count is not None:
        return RigidModes(_as_counted(squares, possible, count))
    errors = form_errors(structure.K, modes, modes, structure.precision) + DOUBLE * _least_gross(structure, modes)
    levels = abs(squares) / errors.clip(TINY)
    certain = possible & ((levels <= 1) | (squares <= 0))
    order = np.lexsort((levels, ~certain, ~possible))
    fewest, most = int(certain.sum()), int(possible.sum())
    below = np.maximum.accumulate(np.append(1, levels[order]))
    gaps = (np.append(levels[order], np.inf) / below)[fewest : most + 1]
    is_clear = gaps.max() >= _CLEAR_GAP
    cut = fewest + int(np.argmax(gaps)) * bool(fewest or is_clear)
    mask = np.isin(np.arange(len(squares)), order[:cut])
    # Where all are positive, a heavy mass on a slender support would leave a clear gap too.
    if most == 0 or (cut and gaps.max() >= (_CLEAR_GAP if fewest else _SOFT)):
        return RigidModes(mask)
    doubt = (
        f'The digits of K cannot tell rigid-body modes from elastic ones at {_listed(squares, most + _NAMED_BEYOND)}. '
        f'{cut} of them were taken as rigid. Pass their number as rigid_modes, or export K with more digits.'
    )
    return RigidModes(mask, doubt)


def is_soft(squares: Array) -> Array:
    """Tell which modes lie below a wide gap in the positive squared frequencies, as those of a suspension do."""
    positive = np.sort(squares[squares > 0])
    return (squares > 0) & (squares <= positive[:-1][positive[1:] >= _SOFT * positive[:-1]].max(initial=0))


def _least_gross(structure: SecondOrder, modes: Array) -> Array:
    return _UNCONVERGED * np.median(abs(structure.K.diagonal())) * np.einsum('ij,ij->j', modes, modes)


def _as_counted(squares: Array, possible: Array, count: int) -> Array:
    order = np.argsort(abs(squares))
    mask, sizes = np.isin(np.arange(len(squares)), order[:count]), np.append(abs(squares[order]), np.inf)
    lowest = f'The lowest frequencies are {_listed(squares, max(count, possible.sum()) + _NAMED_BEYOND)}.'
    if np.any(possible & (squares <= 0) & ~mask):
        raise InputError(
            f'rigid_modes = {count} leaves a mode to which the rounding of K gives no positive stiffness. {lowest} '
            'Raise rigid_modes, or export K with more digits.'
        )
    if count > len(squares) or (np.any(mask & ~possible) and sizes[count] < _CLEAR_GAP * sizes[count - 1]):
        raise InputError(f'The structure does not have {count} rigid-body modes. {lowest} Correct rigid_modes.')
    return mask


def _listed(squares: Array, count: int) -> str:
    """An imaginary frequency is written as a negative one, as finite element codes do."""
    lowest = np.sort(squares[np.argsort(abs(squares))[:count]])
    return ', '.join(f'{f:.3g}' for f in np.sign(lowest) * np.sqrt(abs(lowest)) / (2 * np.pi)) + ' Hz'
