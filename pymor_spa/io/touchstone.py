"""Touchstone files, through scikit-rf's parser. Its `Network` class is not used, because it tries to unpickle files."""

import io
import re
from typing import Any, BinaryIO

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.frequency.samples import Samples
from pymor_spa.io.files import import_extra
from pymor_spa.io.headings import frequency_unit, settled_unit

SUFFIX = re.compile(r'\.(?:[ghsyz](\d+)p|ts)', re.IGNORECASE)

_MOST_PORTS = 1000
_NOISE_COLUMNS = 5
#: Version 1 stores parameters divided by this power of the reference resistance.
_NORMALIZATION: dict[str, Any] = {'s': 0, 'z': 1, 'y': -1, 'h': np.diag([1.0, -1.0]), 'g': np.diag([-1.0, 1.0])}


def read_touchstone(text: str, suffix: str, unit: str | None) -> Samples:
    """Return the parameters that the file holds: S, or Z in ohms, Y in siemens, and so on."""
    parser = import_extra('skrf.io.touchstone', 'touchstone', 'Reading Touchstone files').Touchstone
    # Comments go, since the parser gives some of them a meaning.
    lines = [line.partition('!')[0].strip().lower() for line in text.split('\n')]
    start = next((k for k, line in enumerate(lines) if line.startswith('#')), None)
    if start is None:
        raise InputError("the option line is missing. Add one above the data, such as '# GHz S RI R 50'.")
    stated, parameter, layout, resistance = _options(lines[start], start + 1)
    settled_unit(stated, unit, 'unit')
    # The parser needs the options in this order, and would convert other parameters to S.
    lines[start] = f'# {stated} s {layout} r {resistance}'
    keywords = {line[1:].partition(']')[0]: line.partition(']')[2].strip() for line in lines if line.startswith('[')}
    ports = int(keywords.get('number of ports') or re.sub(r'\D', '', suffix) or 0)
    if not 0 < ports <= _MOST_PORTS:
        raise InputError(f'it declares {ports} ports, but the limit is 1 to {_MOST_PORTS}. Check the name and header.')
    entries = ports**2 if keywords.get('matrix format', 'full') == 'full' else ports * (ports + 1) // 2
    first = lines.index('[network data]') if '[network data]' in lines else start
    records = _records(lines, first + 1, 1 + 2 * entries, may_have_noise=ports == 2 and 'version' not in keywords)
    if int(keywords.get('number of frequencies', len(records))) != len(records):
        raise InputError(
            f'line {len(lines)}: the data end after {len(records)} of {keywords["number of frequencies"]} frequencies. '
            'The file looks truncated; save it again.'
        )

    header = re.sub(r'(?s)\[begin information\].*\[end information\]', '', '\n'.join(lines[: first + 1]))
    # In a two-port file, the parser takes a falling frequency for the start of noise data.
    records.sort(key=lambda record: float(record[0]))
    stream = io.StringIO('\n'.join([header, *map(' '.join, records)]))
    stream.name = f'samples.s{ports}p'
    frequency, values = parser(stream).get_sparameter_arrays()
    if 'version' not in keywords:
        values = values * resistance ** _NORMALIZATION[parameter]
    return Samples(2j * np.pi * frequency, values)


def write_touchstone(stream: BinaryIO, samples: Samples, suffix: str) -> None:
    _, p, m = samples.Hs.shape
    if suffix.lower() != f'.s{p}p' or p != m or samples.s.imag.min() < 0:
        raise InputError(
            f'Samples of shape {(p, m)} do not fit a {suffix} file, which needs as many inputs and outputs as its name '
            'says, and no negative frequencies. Use .csv, .mat or .npz.'
        )
    skrf, order = import_extra('skrf', 'touchstone', 'Writing Touchstone files'), np.argsort(samples.s.imag)
    frequency = skrf.Frequency.from_f(samples.s.imag[order] / (2 * np.pi), unit='Hz')
    network = skrf.Network(frequency=frequency, s=samples.Hs[order], name='samples')
    stream.write(network.write_touchstone(return_string=True, form='ri', skrf_comment=False).encode())


def _options(line: str, number: int) -> tuple[str, str, str, float]:
    """Return the unit, the kind of parameter, the number format and the resistance, with the standard's defaults."""
    unit, parameter, layout, resistance = 'GHz', 's', 'ma', 50.0
    words = iter(line[1:].split())
    for word in words:
        if word in ('hz', 'khz', 'mhz', 'ghz'):
            unit = frequency_unit(word)
        elif word in _NORMALIZATION:
            parameter = word
        elif word in ('ri', 'ma', 'db'):
            layout = word
        elif word == 'r':
            resistance = _number(next(words, ''), number)
        else:
            raise InputError(f"line {number}: {word[:40]!r} is no Touchstone option. An example: '# GHz S RI R 50'.")
    return unit, parameter, layout, resistance


def _records(lines: list[str], start: int, length: int, *, may_have_noise: bool) -> list[list[str]]:
    """Group the numbers by frequency. The parser's own errors would not name the line."""
    records: list[list[str]] = []
    pending: list[str] = []
    last = start
    for number, line in enumerate(lines[start:], start + 1):
        if line in ('[noise data]', '[end]'):
            break
        if not line or line.startswith('#'):
            continue
        words, last = line.split(), number
        values = [_number(word, number) for word in words]
        if may_have_noise and records and not pending and len(words) == _NOISE_COLUMNS:  # noqa: SIM102
            if values[0] <= float(records[-1][0]):
                break
        # Only a record's first line has the frequency, and so an odd count.
        if len(pending) + len(words) > length or (pending and len(words) % 2 and len(pending) % 2):
            raise InputError(f'line {number}: a frequency needs {length} numbers, and here one has more or fewer.')
        pending += words
        if len(pending) == length:
            records.append(pending)
            pending = []
    if pending or not records:
        raise InputError(
            f'line {last}: the data end after {len(pending)} of the {length} numbers of a frequency. '
            'The file looks truncated; save it again.'
        )
    return records


def _number(word: str, line: int) -> float:
    try:
        if float(word) < np.inf:  # -inf is a zero in decibels
            return float(word)
    except ValueError:
        pass
    raise InputError(f'line {line}: {word[:40]!r} is not a finite number like -1.5e-3. Correct it.')
