"""Which columns of a table make up the frequency response.

A *channel* is one entry of the transfer function. A *trace* is one measured curve, of which a channel may have several.
"""

import re
from itertools import product

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.io.tables.columns import EXAMPLE_HEADER, Column
from pymor_spa.io.tables.headings import PHASE_UNITS, settled_unit
from pymor_spa.linalg.basics import Array

#: Messages name the option for a trace like this.
HOW_TO_CHOOSE = 'trace= (--trace on the command line)'

#: A constant column with such a heading may be a setting of the source.
_SETTING = re.compile('amp|phase', re.IGNORECASE)
#: Traces that are printed with few digits still agree to this fraction of their variation.
_TRACE_TOLERANCE = 0.01

#: The numbers of an output and an input.
Channel = tuple[int, int]
#: A real and an imaginary part, or a gain and a phase.
Pair = tuple[Column, Column]


def with_trace(columns: list[Column], trace: str) -> list[Column]:
    """Return the frequencies, and the columns whose heading contains the text. CH1 prefers CH1 to CH10."""
    others = [column for column in columns if column.heading.kind != 'frequency']
    anywhere = re.escape(trace.strip())
    as_word = rf'(?<![^\W_]){anywhere}(?![^\W_])'
    picked = _matching(others, as_word) or _matching(others, anywhere)
    if not picked:
        raise InputError(f'no heading contains {trace!r}. The traces are {_listing(others)}. Pass one of them.')
    following = others[others.index(picked[-1]) + 1 :]
    if len(picked) == 1 and following and not following[0].heading.label:  # as in "CH2 gain, Phase"
        picked.append(following[0])
    return [column for column in columns if column in picked or column not in others]


def channels_of(columns: list[Column]) -> dict[Channel, list[Column]]:
    """Group the columns of values by output and input. A heading without a channel continues the one before."""
    values = [column for column in columns if column.heading.holds_values]
    if not values:
        raise InputError(
            f'the header does not say what the columns hold. Pass columns, or name them as in {EXAMPLE_HEADER}'
        )
    channels: dict[Channel, list[Column]] = {}
    channel = next((column.heading.channel for column in values if column.heading.channel), (1, 1))
    for column in values:
        channel = column.heading.channel or channel
        channels.setdefault(channel, []).append(column)
    return channels


def pair_of(columns: list[Column], frequencies: Column) -> Pair:
    """Return a channel's real and imaginary part, or else its gain and phase."""
    real = _distinct(columns, 're')
    imaginary = _distinct(columns, 'im')
    gains = _distinct(columns, 'db', 'mag')
    phases = _distinct(columns, 'phase')
    if real and imaginary:
        first = real
        second = imaginary
    elif gains and phases:
        first = _in_one_unit(gains, phases[0])
        second = _in_one_unit(phases, phases[0])
    else:
        kinds = ' and '.join(dict.fromkeys(str(column.heading.kind) for column in columns))
        raise InputError(
            f'the header has {kinds} without its counterpart. Each channel needs re and im, or a magnitude (or dB) '
            'and a phase.'
        )

    response, *others = zip(first, second, strict=False)
    if len(first) == len(second) and all(_restates(pair, response, frequencies) for pair in others):
        return response
    labels = {column.heading.label for column in max(first, second, key=len)}
    if len(labels) == 1:
        repeated = first[1] if len(first) > 1 else second[1]
        raise InputError(
            f'column {repeated.index + 1} repeats {repeated.heading.kind}. Name the channels, as in {EXAMPLE_HEADER}'
        )
    raise InputError(f'there are several traces: {_listing(first + second)}. Choose one with {HOW_TO_CHOOSE}.')


def complex_values(first: Column, second: Column, phase_unit: str | None = None) -> Array:
    """Combine a real and an imaginary part, or a gain and a phase."""
    if first.heading.kind == 're':
        return first.values + 1j * second.values
    gain = 10 ** (first.values / 20) if first.heading.kind == 'db' else first.values
    unit = settled_unit(second.heading.unit, phase_unit, 'phase_unit')
    return gain * np.exp(1j * PHASE_UNITS[unit] * second.values)


def _matching(columns: list[Column], pattern: str) -> list[Column]:
    return [column for column in columns if re.search(pattern, column.heading.text, re.IGNORECASE)]


def _listing(columns: list[Column]) -> str:
    """Return the names of the traces, or else the headings, for a message."""
    labels = [column.heading.label for column in columns if column.heading.holds_values and column.heading.label]
    names = labels or [column.heading.text for column in columns]
    return ', '.join(map(repr, dict.fromkeys(names))) or 'unnamed'


def _distinct(columns: list[Column], *kinds: str) -> list[Column]:
    """Return the columns of these kinds, without copies, and without settings unless there is nothing else."""
    columns = [column for column in columns if column.heading.kind in kinds]
    measured = [column for column in columns if not _is_setting(column)]
    kept: list[Column] = []
    for column in measured or columns:
        is_copy = any(_have_same_unit(column, other) and _agree(column, other) for other in kept)
        if not is_copy:
            kept.append(column)
    return kept


def _is_setting(column: Column) -> bool:
    """Tell whether a column is a setting of the source, which is constant and names no trace."""
    return not column.heading.label and column.is_constant and _SETTING.search(column.heading.text) is not None


def _have_same_unit(first: Column, second: Column) -> bool:
    """Tell whether two columns have the same unit. For a gain, the kind says whether it is in dB."""
    return first.heading.kind == second.heading.kind and first.heading.unit == second.heading.unit


def _agree(first: Column, second: Column) -> bool:
    try:
        return np.array_equal(first.values, second.values)
    except InputError:  # a bad cell matters only in a column that is used
        return first.cells == second.cells


def _in_one_unit(columns: list[Column], phase: Column) -> list[Column]:
    """Keep the gains, or the phases, in one unit. A gain may come both in dB and linear, and a phase in both units.

    The unit is that of a column from the same trace as `phase` if there is one, and dB if there is a choice.
    """
    best = min(columns, key=lambda column: (column.heading.label != phase.heading.label, column.heading.kind != 'db'))
    return [column for column in columns if _have_same_unit(column, best)]


def _restates(pair: Pair, response: Pair, frequencies: Column) -> bool:
    """Tell whether a trace is empty, or is the response turned into an admittance, a capacitance or the like.

    Those are c·(iω)ⁿ·H^±1, with either sign of the imaginary part. A plain multiple of H may be another channel.
    """
    try:
        values = complex_values(*pair)
        H = complex_values(*response)
        omega = frequencies.values
    except InputError:
        return False
    nonzero = (values != 0) & (H != 0) & (omega != 0)
    if nonzero.sum() < 3:
        return not values.any()
    values = values[nonzero]
    H = H[nonzero]
    omega = omega[nonzero]

    limit = _TRACE_TOLERANCE * min(_variation(H), _variation(values), 1)
    forms = [H**sign * omega**power for sign, power in product((-1, 1), (-1, 0, 1)) if (sign, power) != (1, 0)]
    is_copy = bool(np.median(abs(values / H - 1)) < limit / 10)  # two like devices may agree to a percent
    return is_copy or any(_variation(each / form) < limit for each in (values, values.conj()) for form in forms)


def _variation(z: Array) -> float:
    """Return the median of the relative distances from the entry in the middle."""
    return float(np.median(abs(z / z[len(z) // 2] - 1)))
