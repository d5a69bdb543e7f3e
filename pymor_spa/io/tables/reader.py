"""Frequency responses in CSV and text tables."""

import re
from dataclasses import replace
from functools import partial
from itertools import product
from typing import BinaryIO

import numpy as np

from pymor_spa.errors import InputError, warn
from pymor_spa.io.file_samples import FileSamples, file_samples
from pymor_spa.io.tables.cells import complex_parts, decimal_mark, looks_like_number, to_number
from pymor_spa.io.tables.headings import FREQUENCY_UNITS, PHASE_UNITS, Heading, parse_heading, settled_unit
from pymor_spa.io.tables.layout import Layout, find_layout
from pymor_spa.io.tables.traces import EXAMPLE, HOW_TO_CHOOSE, Column, channels_of, complex_values, pair_of, with_trace
from pymor_spa.linalg.basics import Array
from pymor_spa.models.network import Names, Network, entry_names, noted_network
from pymor_spa.models.samples import Samples

LAYOUTS = {'re_im': ('re', 'im'), 'mag_phase': ('mag', 'phase'), 'db_phase': ('db', 'phase')}

#: File endings that stand for a header: a loudspeaker's impedance, and its sound pressure.
_IMPLIED_HEADERS = {'.zma': ('Hz', 'magnitude', 'deg'), '.frd': ('Hz', 'dB', 'deg')}
#: Beside a phase, such a heading means the magnitude.
_IMMITTANCE = re.compile(r'(impedance|admittance|[zy])(?![a-z\d])', re.IGNORECASE)
#: A resistance and a reactance, or a conductance and a susceptance. A lock-in amplifier's R and X are in volts.
_IMMITTANCE_PARTS = {
    're': re.compile(r'(?i)resistance|conductance|^rs?\W+(ohm|ω|Ω)|^gp?\W+(s|siemens)\b'),
    'im': re.compile(r'(?i)reactance|susceptance|^xs?\W+(ohm|ω|Ω)|^bp?\W+(s|siemens)\b'),
}
_OWN_AXIS = 'omega_rad_s'
#: The square of a larger gain overflows.
_MOST_DECIBELS = 3000
#: In radians. Phases that are printed with few digits still agree this well.
_SAME_PHASE = 0.02


def read_table(
    text: str, suffix: str, *, unit: str | None, phase_unit: str | None, layout: str | None, trace: str | None
) -> FileSamples:
    table = find_layout(text)
    columns = _columns(table)
    if not table.headings:
        columns = _without_header(columns, suffix, layout, unit)
    columns = _with_layout(columns if trace is None else with_trace(columns, trace), layout)
    channels = channels_of(columns)
    frequencies = next(column for column in columns if column.heading.kind == 'frequency')
    pairs = {channel: pair_of(members, frequencies) for channel, members in channels.items()}
    values = {channel: _values(*pair, phase_unit, table) for channel, pair in pairs.items()}
    for channel, members in channels.items():
        _check_phase(members, pairs[channel], values[channel])
    outputs, inputs = (sorted(set(numbers)) for numbers in zip(*values, strict=True))
    for i, j in product(outputs, inputs):
        if (i, j) not in values:
            raise InputError(
                f'the channels do not fill a matrix: H{i}{j} is missing. Add it, or choose one with {HOW_TO_CHOOSE}.'
            )
    axis = _axis(columns, [first for first, _ in pairs.values()])
    unit = settled_unit(axis.heading.unit, unit, 'unit')
    omega = axis.values * FREQUENCY_UNITS[unit]
    order = np.argsort(omega, kind='stable')
    order = order[~_logged_rows(axis, list(pairs.values()), table)[order]]
    if table.repeat is not None and len(np.unique(omega[order])) < len(order):
        raise InputError(f'line {table.repeat}: another sweep begins here. Save each sweep in a file of its own.')
    Hs = np.array([[values[i, j] for j in inputs] for i in outputs])
    network = noted_network(text.partition('\n')[0]) if trace is None else None
    samples = Samples(1j * omega[order], np.moveaxis(Hs, 2, 0)[order])
    return file_samples(samples, unit, network, _entry_names(pairs, outputs, inputs))


def write_table(stream: BinaryIO, samples: Samples, network: Network | None) -> None:
    count, p, m = samples.Hs.shape
    joint = '_' * (max(p, m) > 9)
    names = [f'H{i + 1}{joint}{j + 1}_{part}' for i in range(p) for j in range(m) for part in ('re', 'im')]
    note = '' if network is None or network.is_usual else f'# {network.note()}\n'
    table = np.column_stack([samples.s.imag, np.ascontiguousarray(samples.Hs).reshape(count, -1).view(float)])
    np.savetxt(stream, table, '%.17g', ',', header=note + ','.join([_OWN_AXIS, *names]), comments='')


def _columns(table: Layout) -> list[Column]:
    """Return the file's columns, and two for each that holds complex numbers."""
    headings = table.headings or [Heading(None)] * table.width
    needed = max((k for k, heading in enumerate(headings) if heading.kind or not table.headings), default=0)
    for line, cells in table.rows:
        if not needed < len(cells) <= table.width:
            is_cut = len(cells) < table.width and line == table.rows[-1][0]
            remedy = 'The file looks truncated; save it again.' if is_cut else 'Correct or remove the line.'
            raise InputError(f'line {line}: there are {len(cells)} cells instead of {table.width}. {remedy}')
    found: list[tuple[Heading, int, list[str]]] = []
    for k, heading in enumerate(headings):
        cells = [row[k] if k < len(row) else '' for _, row in table.rows]
        parts = [complex_parts(cell) for cell in cells]
        layout = next((part[0] for part in parts if part), None)
        if layout is None or heading.kind == 'frequency':  # SPICE may write the frequency as a complex number
            found.append((heading, k, [_real(cell, part) for cell, part in zip(cells, parts, strict=True)]))
            continue
        if layout != 're_im' and heading.sign < 0:
            raise InputError(f'the minus sign in {heading.text!r} is unclear for a gain and a phase. Remove it.')
        # A real number is complex too. Any other cell stays whole, and is reported when it is read.
        rest = '0' if layout == 're_im' else ''
        halves = [part[1:] if part and part[0] == layout else (c, rest) for c, part in zip(cells, parts, strict=True)]
        for kind, half in zip(LAYOUTS[layout], zip(*halves, strict=True), strict=True):
            found.append((replace(heading, kind=kind, unit='deg' if kind == 'phase' else None), k, list(half)))
    lines, is_unnamed = [line for line, _ in table.rows], not any(entry[0].holds_values for entry in found)
    numbers = (
        (line, cell)
        for heading, _, cells in found
        if heading.kind or (is_unnamed and looks_like_number(cells[0]))
        for line, cell in zip(lines, cells, strict=True)
    )
    read = partial(_numbers, lines, decimal_mark(numbers, table.delimiter))
    return [Column(*entry, read) for entry in found]


def _real(cell: str, parts: tuple[str, str, str] | None) -> str:
    return parts[1] if parts and parts[0] == 're_im' and to_number(parts[2], '.') == 0 else cell


def _numbers(lines: list[int], mark: str, column: Column) -> Array:
    values, in_db = np.zeros(len(lines)), column.heading.kind == 'db'
    for i, cell in enumerate(column.cells):
        value = to_number(cell, mark)
        if in_db and cell.lower() == '-inf' and column.heading.sign > 0:
            value = -np.inf
        elif value is None or not np.isfinite(value) or (in_db and column.heading.sign * value > _MOST_DECIBELS):
            raise InputError(
                f'line {lines[i]}: {cell[:40]!r} in column {column.index + 1} is not a finite number like '
                f'-1{mark}5e-3. Correct the cell, or remove the line.'
            )
        values[i] = value
    return values


def _without_header(columns: list[Column], suffix: str, layout: str | None, unit: str | None) -> list[Column]:
    """Name three columns. Surplus ones may repeat the frequency or be constant."""
    width = columns[-1].index + 1
    if len(columns) > 3:
        columns = [columns[0], *(column for column in columns[1:] if column.cells != columns[0].cells)]
    if len(columns) > 3:
        varying = [column for column in columns if column.heading.kind or not column.is_constant]
        columns = varying if varying == columns[:3] else columns  # a constant in between may be a part of H
    if len(columns) != 3:
        raise InputError(f'there are {width} columns and no header that names them. Add one, such as {EXAMPLE}')
    if columns[1].heading.kind:
        return [columns[0].named('frequency'), *columns[1:]]
    if suffix in _IMPLIED_HEADERS and layout is None:
        return [replace(c, heading=parse_heading(n)) for c, n in zip(columns, _IMPLIED_HEADERS[suffix], strict=True)]
    settled_unit(None, unit, 'unit')
    if layout is None:
        warn('The table has no header. Reading it as frequency, real part, imaginary part; if not, pass columns.')
    return list(map(Column.named, columns, ('frequency', *LAYOUTS[layout or 're_im'])))


def _with_layout(columns: list[Column], layout: str | None) -> list[Column]:
    """Let the user name two columns whose headings say nothing, or say that a gain is in decibels."""
    kinds = [column.heading.kind for column in columns]
    if layout is None:
        if {'re', 'mag', 'db'} & set(kinds):
            return columns
        parts = [
            next((kind for kind, words in _IMMITTANCE_PARTS.items() if words.search(c.heading.text)), None)
            for c in columns
        ]
        if 're' in parts and 'im' in parts:
            return [column.named(part or column.heading.kind) for column, part in zip(columns, parts, strict=True)]
        return [c.named('mag') if not c.heading.kind and _IMMITTANCE.match(c.heading.text) else c for c in columns]
    wanted, others = LAYOUTS[layout], [k for k, kind in enumerate(kinds) if kind != 'frequency']
    if layout == 'db_phase' and 'db' not in kinds:
        kinds = ['db' if kind == 'mag' else kind for kind in kinds]
    if len(others) == 2:
        for k, name in zip(others, wanted, strict=True):
            kinds[k] = kinds[k] or name
    if not set(wanted) <= set(kinds):
        raise InputError(f'the header contradicts columns={layout!r}. Leave out columns, or correct it.')
    return [column.named(kind) for column, kind in zip(columns, kinds, strict=True) if kind in (*wanted, 'frequency')]


def _values(first: Column, second: Column, phase_unit: str | None, table: Layout) -> Array:
    if first.heading.kind == 'mag' and first.values.min() < 0:
        raise InputError(
            f'line {table.rows[int(np.argmax(first.values < 0))][0]}: the magnitude is negative. '
            "If it is in decibels, put dB in its heading or pass columns='db_phase'."
        )
    return complex_values(first, second, phase_unit)


def _logged_rows(axis: Column, pairs: list[tuple[Column, Column]], table: Layout) -> Array:
    """Return the rows of zeros that an instrument logs between its sweeps, with a warning.

    One such row is a sample if it says 0 dB, or if this package wrote it.
    """
    is_zero = ~np.any([axis.values, *(column.values for pair in pairs for column in pair)], axis=0)
    count = int(is_zero.sum())
    if count == 0 or (count == 1 and (pairs[0][0].heading.kind == 'db' or axis.heading.text == _OWN_AXIS)):
        return np.zeros_like(is_zero)
    if is_zero.all():
        raise InputError('all rows hold only zeros for the frequency and the response. Export the sweep itself.')
    warn(
        f'Left out {count} row{"s" * (count > 1)} with only zeros for the frequency and the response, from line '
        f'{table.rows[int(np.argmax(is_zero))][0]} on. If the gain at the frequency 0 is really 0, fit with dc_gain=0.'
    )
    return is_zero


def _entry_names(pairs: dict[tuple[int, int], tuple[Column, Column]], outputs: list[int], inputs: list[int]) -> Names:
    """Return names such as S21, if the headings have them."""
    first = next(iter(pairs.values()))[0].heading
    letter = re.search(r'(?i)([ghsyz])\W?\d+[_,]?\d', first.text)
    return None if first.channel is None or letter is None else entry_names(letter[1].upper(), outputs, inputs)


def _check_phase(columns: list[Column], used: tuple[Column, Column], values: Array) -> None:
    """A phase that is not needed still tells if the columns in use are misread, or are one trace of several."""
    has_restatements = sum(column.heading.kind == 're' for column in columns) > 1
    for column in columns:
        is_other = '' != used[0].heading.label != column.heading.label != ''
        is_phase = column.heading.kind == 'phase' and column not in used and not column.is_constant
        if is_phase and column.heading.unit and not (is_other and has_restatements):
            try:
                turn = np.exp(-1j * PHASE_UNITS[column.heading.unit] * column.values)
            except InputError:
                continue
            # The admittance beside an impedance has the opposite phase.
            differences = [np.angle(values * each)[values != 0] for each in (turn, turn.conj())[: 1 + is_other]]
            if values.any() and np.median(np.abs(differences), axis=1).min() > _SAME_PHASE:
                warn(
                    f'The column {column.heading.text!r} disagrees with {used[0].heading.text!r} and '
                    f'{used[1].heading.text!r}, which are used. Check their signs, or choose with trace or columns.'
                )


def _axis(columns: list[Column], used: list[Column]) -> Column:
    """Return the frequencies. Where each trace has its own, they are the last ones before it."""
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
