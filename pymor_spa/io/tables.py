"""Frequency responses in CSV and text tables."""

from dataclasses import replace
from itertools import product
from typing import BinaryIO

import numpy as np

from pymor_spa.errors import InputError, warn
from pymor_spa.frequency.samples import Samples
from pymor_spa.io.cells import (
    COMMENT_MARKS,
    DELIMITERS,
    decimal_mark,
    find_delimiter,
    looks_like_number,
    split,
    to_number,
)
from pymor_spa.io.headings import FREQUENCY_UNITS, PHASE_UNITS, Heading, parse_heading, settled_unit
from pymor_spa.linalg.basics import Array

LAYOUTS = {'re_im': ('re', 'im'), 'mag_phase': ('mag', 'phase'), 'db_phase': ('db', 'phase')}

_EXAMPLE = 'freq_hz,H11_re,H11_im,H12_re,H12_im'
_LONGEST_LINE = 10_000_000
_LONGEST_HEADING = 200

Row = tuple[int, list[str]]


def read_table(text: str, unit: str | None, phase_unit: str | None, layout: str | None) -> Samples:
    lines = [(number, line) for number, line in enumerate(text.split('\n'), 1) if line.strip(' \t,;|"\xa0')]
    if any(len(line) > _LONGEST_LINE for _, line in lines):
        raise InputError(f'a line is longer than the limit of {_LONGEST_LINE:,} characters. This is not a table.')
    content = [(number, line) for number, line in lines if not _is_remark(line)]
    delimiter = find_delimiter([line for _, line in content])
    rows = [(number, split(line, delimiter)) for number, line in content]
    numeric = [row for row in rows if sum(map(looks_like_number, row[1])) >= 3]
    if not numeric:
        raise InputError('no row has a frequency and two more numbers: real and imaginary part, or gain and phase.')
    width = int(np.median([len(cells) for _, cells in numeric]))
    header_end, headings = _header([entry for entry in lines if entry[0] < numeric[0][0]], width, delimiter)
    if headings:
        rows = [row for row in rows if row[0] > header_end]
    else:
        start = next(k for k, (_, cells) in enumerate(rows) if 2 * sum(map(looks_like_number, cells)) > width)
        rows = rows[start:]
        headings = _without_header(width, layout, unit)
    headings = _with_layout(headings, layout)
    return _samples(headings, rows, _numbers(rows, headings, delimiter), unit, phase_unit)


def write_table(stream: BinaryIO, samples: Samples) -> None:
    count, p, m = samples.Hs.shape
    joint = '_' * (max(p, m) > 9)
    names = [f'H{i + 1}{joint}{j + 1}_{part}' for i in range(p) for j in range(m) for part in ('re', 'im')]
    table = np.column_stack([samples.s.imag, np.ascontiguousarray(samples.Hs).reshape(count, -1).view(float)])
    np.savetxt(stream, table, '%.17g', ',', header=','.join(['omega_rad_s', *names]), comments='')


def _is_remark(line: str) -> bool:
    line = line.strip().lstrip('"')
    is_error_value = line.upper().startswith(('#N/A', '#DIV', '#VALUE', '#REF', '#NUM', '#NAME'))  # from a spreadsheet
    return (line.startswith(COMMENT_MARKS) and not is_error_value) or line.strip(',;').upper() == 'END'


def _header(lines: list[tuple[int, str]], width: int, delimiter: str | None) -> tuple[int, list[Heading]]:
    """Return the number of the header's last line, and its headings. Units may have a line of their own."""
    texts = [line.strip(' ').lstrip('#%!/ ') for _, line in lines]
    for k, mark in product(reversed(range(max(0, len(lines) - 50), len(lines))), (delimiter, *DELIMITERS)):
        cells = split(texts[k], mark)
        if any(map(looks_like_number, cells)) or max(map(len, cells), default=0) > _LONGEST_HEADING:
            continue
        above = split(texts[k - 1], mark) if k else []
        options = [cells]
        if len(above) == len(cells) and any(_is_unit(cell) for cell in cells):
            options.insert(0, [f'{name} ({unit})' for name, unit in zip(above, cells, strict=True)])
        for names in options:
            headings = [parse_heading(name) for name in names]
            kinds = [heading.kind for heading in headings]
            if 'frequency' in kinds and len(names) >= 3 and (len(names) == width or kinds.count(None) < len(kinds) - 2):
                return lines[k][0], headings
    return 0, []


def _is_unit(cell: str) -> bool:
    return len(cell) <= 10 and parse_heading(cell).unit is not None


def _without_header(width: int, layout: str | None, unit: str | None) -> list[Heading]:
    if width != 3:
        raise InputError(f'there are {width} columns and no header that names them. Add one, such as {_EXAMPLE}')
    settled_unit(None, unit, 'unit')
    if layout is None:
        warn('The table has no header. Reading it as frequency, real part, imaginary part; if not, pass columns.')
    return [Heading('frequency'), *map(Heading, LAYOUTS[layout or 're_im'])]


def _with_layout(headings: list[Heading], layout: str | None) -> list[Heading]:
    """Let the user name two columns whose headings say nothing, or say that a gain is in decibels."""
    if layout is None:
        return headings
    wanted, others = LAYOUTS[layout], [k for k, heading in enumerate(headings) if heading.kind != 'frequency']
    kinds = [wanted[0] if heading.kind == 'mag' and layout == 'db_phase' else heading.kind for heading in headings]
    if len(others) == 2:
        for k, kind in zip(others, wanted, strict=True):
            kinds[k] = kinds[k] or kind
    if not set(wanted) <= set(kinds):
        raise InputError(f'the header contradicts columns={layout!r}. Leave out columns, or correct it.')
    return [replace(h, kind=k if k in (*wanted, 'frequency') else None) for h, k in zip(headings, kinds, strict=True)]


def _numbers(rows: list[Row], headings: list[Heading], delimiter: str | None) -> Array:
    used = [k for k, heading in enumerate(headings) if heading.kind]
    for line, cells in rows:
        if not used[-1] < len(cells) <= len(headings):
            is_cut = len(cells) < len(headings) and line == rows[-1][0]
            remedy = 'The file looks truncated; save it again.' if is_cut else 'Correct or remove the line.'
            raise InputError(f'line {line}: there are {len(cells)} cells instead of {len(headings)}. {remedy}')
    mark = decimal_mark(((line, cells[k]) for line, cells in rows for k in used), delimiter)
    table = np.zeros((len(rows), len(headings)))
    for (i, (line, cells)), k in product(enumerate(rows), used):
        value = to_number(cells[k], mark)
        if headings[k].kind == 'db' and cells[k].lower() == '-inf':
            value = -np.inf
        elif value is None or not np.isfinite(value) or (headings[k].kind == 'db' and value > 3000):
            raise InputError(
                f'line {line}: {cells[k][:40]!r} in column {k + 1} is not a finite number like {f"-1{mark}5e-3"}. '
                'Correct the cell, or remove the line.'
            )
        table[i, k] = value
    return table


def _samples(
    headings: list[Heading], rows: list[Row], table: Array, unit: str | None, phase_unit: str | None
) -> Samples:
    axes = [k for k, heading in enumerate(headings) if heading.kind == 'frequency']
    axis = next((k for k in axes if headings[k].unit), axes[0])
    omega = table[:, axis] * FREQUENCY_UNITS[settled_unit(headings[axis].unit, unit, 'unit')]
    values: dict[tuple[int, int], Array] = {}
    for channel, parts in _channels(headings).items():
        if {'re', 'im'} <= parts.keys():
            values[channel] = table[:, parts['re']] + 1j * table[:, parts['im']]
            continue
        if 'phase' not in parts or not {'mag', 'db'} & parts.keys():
            raise InputError(
                f'the header has {" and ".join(parts)} without its counterpart. '
                'Each channel needs re and im, or a magnitude (or dB) and a phase.'
            )
        gain = 10 ** (table[:, parts['db']] / 20) if 'db' in parts else table[:, parts['mag']]
        if gain.min() < 0:
            raise InputError(
                f'line {rows[int(np.argmax(gain < 0))][0]}: the magnitude is negative. '
                "If it is in decibels, put dB in its heading or pass columns='db_phase'."
            )
        radians = PHASE_UNITS[settled_unit(headings[parts['phase']].unit, phase_unit, 'phase_unit')]
        values[channel] = gain * np.exp(1j * radians * table[:, parts['phase']])
    outputs, inputs = (sorted(set(numbers)) for numbers in zip(*values, strict=True))
    for i, j in product(outputs, inputs):
        if (i, j) not in values:
            raise InputError(f'the channels do not fill a matrix: H{i}{j} is missing. Add it, or keep one channel.')
    order = np.argsort(omega, kind='stable')
    Hs = np.array([[values[i, j] for j in inputs] for i in outputs])
    return Samples(1j * omega[order], np.moveaxis(Hs, 2, 0)[order])


def _channels(headings: list[Heading]) -> dict[tuple[int, int], dict[str, int]]:
    """Return each channel's columns by their kind. A heading without a channel continues the one before."""
    channels: dict[tuple[int, int], dict[str, int]] = {}
    channel = next((heading.channel for heading in headings if heading.kind and heading.channel), (1, 1))
    for k, heading in enumerate(headings):
        if heading.kind is not None and heading.kind != 'frequency':
            channel = heading.channel or channel
            if channels.setdefault(channel, {}).setdefault(heading.kind, k) != k:
                raise InputError(f'column {k + 1} repeats {heading.kind}. Name the channels, as in {_EXAMPLE}')
    if not channels:
        raise InputError(f'the header does not say what the columns hold. Pass columns, or name them as in {_EXAMPLE}')
    return channels
