"""Read a frequency response from a CSV or text table.

The steps are: find the table in the text (`layout`), name its columns (`headings`, `columns`), choose two of them for
each channel (`traces`), and combine those into complex values.
"""

import re
from collections.abc import Collection
from itertools import product

import numpy as np

from pymor_spa.errors import InputError, warn
from pymor_spa.io.file_samples import FileSamples, file_samples
from pymor_spa.io.tables.columns import Column, columns_of, in_form, with_assumed_header, with_immittances_named
from pymor_spa.io.tables.headings import FREQUENCY_UNITS, OWN_FREQUENCY_HEADING, PHASE_UNITS, settled_unit
from pymor_spa.io.tables.layout import Table, find_table
from pymor_spa.io.tables.traces import HOW_TO_CHOOSE, Channel, Pair, channels_of, complex_values, pair_of, with_trace
from pymor_spa.linalg.basics import Array
from pymor_spa.models.network import Names, entry_names, noted_network
from pymor_spa.models.samples import Samples

#: Phases that are printed with few digits still agree to this many radians.
_PHASE_TOLERANCE = 0.02


def read_table(
    text: str, suffix: str, *, unit: str | None, phase_unit: str | None, form: str | None, trace: str | None
) -> FileSamples:
    """Return the samples by ascending frequency. The options are those of `load_samples`, where `form` is `columns`."""
    table = find_table(text)
    columns = columns_of(table)
    if not table.headings:
        columns = with_assumed_header(columns, suffix, form, unit)
    if trace is not None:
        columns = with_trace(columns, trace)
    columns = with_immittances_named(columns) if form is None else in_form(columns, form)

    channels = channels_of(columns)
    frequencies = next(column for column in columns if column.heading.kind == 'frequency')
    pairs = {channel: pair_of(candidates, frequencies) for channel, candidates in channels.items()}
    values = {channel: _checked_values(pair, phase_unit, table) for channel, pair in pairs.items()}
    for channel, candidates in channels.items():
        _warn_if_phases_disagree(candidates, pairs[channel], values[channel])
    outputs, inputs = _outputs_and_inputs(channels)

    axis = _frequency_column(columns, [first for first, _ in pairs.values()])
    unit = settled_unit(axis.heading.unit, unit, 'unit')
    omega = axis.values * FREQUENCY_UNITS[unit]
    rows = np.argsort(omega, kind='stable')
    is_padding = _padding_rows(axis, list(pairs.values()), table)
    rows = rows[~is_padding[rows]]
    if table.first_repeat is not None and len(np.unique(omega[rows])) < len(rows):
        raise InputError(f'line {table.first_repeat}: another sweep begins here. Save each sweep in a file of its own.')

    Hs = np.array([[values[i, j] for j in inputs] for i in outputs])
    network = noted_network(text.partition('\n')[0]) if trace is None else None
    samples = Samples(1j * omega[rows], np.moveaxis(Hs, 2, 0)[rows])
    return file_samples(samples, unit, network, _entry_names(pairs, outputs, inputs))


def _checked_values(pair: Pair, phase_unit: str | None, table: Table) -> Array:
    """Return the complex values of a channel, or raise if a magnitude is negative."""
    first, second = pair
    if first.heading.kind == 'mag' and first.values.min() < 0:
        raise InputError(
            f'line {_first_line_where(first.values < 0, table)}: the magnitude is negative. '
            "If it is in decibels, put dB in its heading or pass columns='db_phase'."
        )
    return complex_values(first, second, phase_unit)


def _warn_if_phases_disagree(columns: list[Column], used: Pair, values: Array) -> None:
    """Compare the values of a channel with each of its phase columns that is not `used`.

    Such a phase tells if the columns in use are misread, or are one trace of several.
    """
    has_restatements = sum(column.heading.kind == 're' for column in columns) > 1
    used_label = used[0].heading.label
    for column in columns:
        heading = column.heading
        is_spare_phase = heading.kind == 'phase' and column not in used and not column.is_constant
        if not is_spare_phase or not heading.unit:
            continue
        is_other_trace = bool(used_label and heading.label) and heading.label != used_label
        if is_other_trace and has_restatements:
            continue
        try:
            rotation = np.exp(-1j * PHASE_UNITS[heading.unit] * column.values)
        except InputError:
            continue
        # The admittance beside an impedance has the opposite phase.
        rotations = [rotation, rotation.conj()] if is_other_trace else [rotation]
        differences = [np.angle(values * each)[values != 0] for each in rotations]
        if values.any() and np.median(np.abs(differences), axis=1).min() > _PHASE_TOLERANCE:
            warn(
                f'The column {heading.text!r} disagrees with {used[0].heading.text!r} and '
                f'{used[1].heading.text!r}, which are used. Check their signs, or choose with trace or columns.'
            )


def _outputs_and_inputs(channels: Collection[Channel]) -> tuple[list[int], list[int]]:
    """Return the numbers of the outputs and of the inputs, or raise unless each combination is a channel."""
    outputs = sorted({i for i, _ in channels})
    inputs = sorted({j for _, j in channels})
    for i, j in product(outputs, inputs):
        if (i, j) not in channels:
            raise InputError(
                f'the channels do not fill a matrix: H{i}{j} is missing. Add it, or choose one with {HOW_TO_CHOOSE}.'
            )
    return outputs, inputs


def _frequency_column(columns: list[Column], used: list[Column]) -> Column:
    """Return the frequencies of the `used` columns. Where each trace has its own, they are the last ones before it."""
    axes = [column for column in columns if column.heading.kind == 'frequency']
    axes = [axis for axis in axes if not axis.is_constant] or axes
    axes = [axis for axis in axes if axis.heading.unit] or axes
    axes = [axis for axis in axes if axis.heading.text == axes[0].heading.text or _begins_trace(axis, columns)]
    own = [next((axis for axis in axes[::-1] if axis.index < column.index), axes[0]) for column in used]
    if any(not np.array_equal(axis.values, own[0].values) for axis in own):
        raise InputError(f'the channels have different frequencies. Choose one with {HOW_TO_CHOOSE}.')
    return own[0]


def _begins_trace(axis: Column, columns: list[Column]) -> bool:
    """Tell whether other columns lie between this frequency and the one before."""
    return not any(column.index == axis.index - 1 and column.heading.kind == 'frequency' for column in columns)


def _padding_rows(axis: Column, pairs: list[Pair], table: Table) -> Array:
    """Mark the rows of zeros that an instrument logs between its sweeps, with a warning.

    One such row is a sample if it says 0 dB, or if this package wrote it.
    """
    is_zero = ~np.any([axis.values, *(column.values for pair in pairs for column in pair)], axis=0)
    count = int(is_zero.sum())
    is_in_db = pairs[0][0].heading.kind == 'db'
    is_own_table = axis.heading.text == OWN_FREQUENCY_HEADING
    is_sample = count == 1 and (is_in_db or is_own_table)
    if count == 0 or is_sample:
        return np.zeros_like(is_zero)
    if is_zero.all():
        raise InputError('all rows hold only zeros for the frequency and the response. Export the sweep itself.')
    noun = 'rows' if count > 1 else 'row'
    warn(
        f'Left out {count} {noun} with only zeros for the frequency and the response, from line '
        f'{_first_line_where(is_zero, table)} on. If the gain at the frequency 0 is really 0, fit with dc_gain=0.'
    )
    return is_zero


def _first_line_where(condition: Array, table: Table) -> int:
    line, _ = table.rows[int(np.argmax(condition))]
    return line


def _entry_names(pairs: dict[Channel, Pair], outputs: list[int], inputs: list[int]) -> Names:
    """Return names such as S21, if the headings have them."""
    first, _ = next(iter(pairs.values()))
    letter = re.search(r'(?i)([ghsyz])\W?\d+[_,]?\d', first.heading.text)
    if first.heading.channel is None or letter is None:
        return None
    return entry_names(letter[1].upper(), outputs, inputs)
