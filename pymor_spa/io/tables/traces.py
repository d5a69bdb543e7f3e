"""Which columns of a table make up the frequency response."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.io.tables.headings import PHASE_UNITS, Heading, settled_unit
from pymor_spa.linalg.basics import Array

EXAMPLE = 'freq_hz,H11_re,H11_im,H12_re,H12_im'
HOW_TO_CHOOSE = 'trace= (--trace on the command line)'

_SETTING = re.compile('amp|phase', re.IGNORECASE)
#: Traces that are printed with few digits still agree to this share of their variation.
_SAME_TRACE = 0.01


@dataclass(frozen=True, eq=False)
class Column:
    heading: Heading
    #: The place in the file, from 0. The two parts of a complex number share it.
    index: int
    cells: list[str]
    #: Numbers are read on demand, so that a bad cell in a column that is not used does no harm.
    read: Callable[['Column'], Array]

    @cached_property
    def values(self) -> Array:
        return self.heading.sign * self.read(self)

    @property
    def is_constant(self) -> bool:
        return len(self.cells) > 1 and len(set(self.cells)) == 1

    def named(self, kind: str | None) -> 'Column':
        return replace(self, heading=replace(self.heading, kind=kind))


def with_trace(columns: list[Column], trace: str) -> list[Column]:
    """Return the frequencies, and the columns whose heading contains the text. CH1 prefers CH1 to CH10."""
    others, text = [column for column in columns if column.heading.kind != 'frequency'], re.escape(trace.strip())
    for pattern in (rf'(?<![^\W_]){text}(?![^\W_])', text):
        if picked := [column for column in others if re.search(pattern, column.heading.text, re.IGNORECASE)]:
            break
    else:
        raise InputError(f'no heading contains {trace!r}. The traces are {listing(others)}. Pass one of them.')
    following = others[others.index(picked[-1]) + 1 :][:1]
    if len(picked) == 1 and following and not following[0].heading.label:  # as in "CH2 gain, Phase"
        picked += following
    return [column for column in columns if column in picked or column not in others]


def channels_of(columns: list[Column]) -> dict[tuple[int, int], list[Column]]:
    """Group the columns of values by output and input. A heading without a channel continues the one before."""
    values = [column for column in columns if column.heading.holds_values]
    if not values:
        raise InputError(f'the header does not say what the columns hold. Pass columns, or name them as in {EXAMPLE}')
    channels: dict[tuple[int, int], list[Column]] = {}
    channel = next((column.heading.channel for column in values if column.heading.channel), (1, 1))
    for column in values:
        channel = column.heading.channel or channel
        channels.setdefault(channel, []).append(column)
    return channels


def pair_of(columns: list[Column], frequencies: Column) -> tuple[Column, Column]:
    """Return a channel's real and imaginary part, or else its gain and phase."""
    real, imaginary, gains, phases = (
        _distinct([column for column in columns if column.heading.kind in kinds])
        for kinds in (['re'], ['im'], ['db', 'mag'], ['phase'])
    )
    if real and imaginary:
        first, second = real, imaginary
    elif gains and phases:
        first, second = _one_form(gains, phases[0]), _one_form(phases, phases[0])
    else:
        raise InputError(
            f'the header has {" and ".join(dict.fromkeys(str(column.heading.kind) for column in columns))} without '
            'its counterpart. Each channel needs re and im, or a magnitude (or dB) and a phase.'
        )
    pairs = list(zip(first, second, strict=False))
    if len(first) == len(second) and all(_restates(pair, pairs[0], frequencies) for pair in pairs[1:]):
        return pairs[0]
    if len({column.heading.label for column in max(first, second, key=len)}) == 1:
        repeated = (first if len(first) > 1 else second)[1]
        raise InputError(
            f'column {repeated.index + 1} repeats {repeated.heading.kind}. Name the channels, as in {EXAMPLE}'
        )
    raise InputError(f'there are several traces: {listing(first + second)}. Choose one with {HOW_TO_CHOOSE}.')


def listing(columns: list[Column]) -> str:
    labels = [column.heading.label for column in columns if column.heading.holds_values and column.heading.label]
    return ', '.join(map(repr, dict.fromkeys(labels or [column.heading.text for column in columns]))) or 'unnamed'


def _distinct(columns: list[Column]) -> list[Column]:
    """Leave out copies, and the settings of the source, which are constant and name no trace."""
    signals = [c for c in columns if c.heading.label or not c.is_constant or not _SETTING.search(c.heading.text)]
    kept: list[Column] = []
    for column in signals or columns:
        form = column.heading.kind, column.heading.unit
        twins = [other for other in kept if (other.heading.kind, other.heading.unit) == form]
        if not any(_agree(column, other) for other in twins):
            kept.append(column)
    return kept


def _restates(pair: tuple[Column, Column], response: tuple[Column, Column], frequencies: Column) -> bool:
    """Tell whether a trace is empty, or is the response turned into an admittance, a capacitance or the like.

    Those are c·(iω)ⁿ·H^±1, with either sign of the imaginary part. A plain multiple of H may be another channel.
    """
    try:
        values, own, omega = complex_values(*pair), complex_values(*response), frequencies.values
    except InputError:
        return False
    rows = (values != 0) & (own != 0) & (omega != 0)
    if rows.sum() < 3:
        return not values.any()

    def variation(z: Array) -> float:
        return float(np.median(abs(z / z[len(z) // 2] - 1)))

    values, own, omega = values[rows], own[rows], omega[rows]
    limit = _SAME_TRACE * min(variation(own), variation(values), 1)
    forms = [own**sign * omega**power for sign, power in product((-1, 1), (-1, 0, 1)) if (sign, power) != (1, 0)]
    is_copy = bool(np.median(abs(values / own - 1)) < limit / 10)  # two like devices may agree to a percent
    return is_copy or any(variation(each / form) < limit for each in (values, values.conj()) for form in forms)


def complex_values(first: Column, second: Column, phase_unit: str | None = None) -> Array:
    if first.heading.kind == 're':
        return first.values + 1j * second.values
    gain = 10 ** (first.values / 20) if first.heading.kind == 'db' else first.values
    return gain * np.exp(1j * PHASE_UNITS[settled_unit(second.heading.unit, phase_unit, 'phase_unit')] * second.values)


def _agree(first: Column, second: Column) -> bool:
    try:
        return np.array_equal(first.values, second.values)
    except InputError:  # a bad cell matters only in a column that is used
        return first.cells == second.cells


def _one_form(columns: list[Column], phase: Column) -> list[Column]:
    """A gain may come both in dB and linear, and a phase in both units. Keep the columns in one of those forms."""
    best = min(
        columns, key=lambda column: (column.heading.label != phase.heading.label, column.heading.kind != 'db')
    ).heading
    return [column for column in columns if (column.heading.kind, column.heading.unit) == (best.kind, best.unit)]
