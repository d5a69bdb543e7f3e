"""Touchstone files, through scikit-rf's parser. Its `Network` class is not used, because it tries to unpickle files."""

import io
import re
from typing import BinaryIO

import numpy as np

from pymor_spa.errors import InputError, warn
from pymor_spa.io.file_samples import FileSamples, file_samples
from pymor_spa.io.files import import_extra
from pymor_spa.io.tables.cells import to_number
from pymor_spa.io.tables.headings import frequency_unit, settled_unit
from pymor_spa.linalg.basics import Array
from pymor_spa.models.network import DEFAULT_REFERENCE_IMPEDANCE, Network, checked_network
from pymor_spa.models.samples import Samples, checked_samples

#: Version 1 names the parameter and the number of ports in its ending, as in .s2p. Version 2 may end in .ts.
SUFFIX = re.compile(r'\.(?:[ghsyz](\d+)p|ts)', re.IGNORECASE)

#: A file that declares more ports than this is refused.
_MAX_PORTS = 1000
#: In version 1, noise data may follow those of a two-port, with this many numbers on a line.
_NOISE_COLUMNS = 5
#: Version 1 allows four complex numbers on a line.
_MAX_NUMBERS_PER_LINE = 8
#: Version 1 divides each port's row and column by this power of the root of its reference resistance.
_NORMALIZATION = {'S': (0,), 'Z': (1,), 'Y': (-1,), 'H': (1, -1), 'G': (-1, 1)}


def is_touchstone(text: str, suffix: str) -> bool:
    """Tell whether this is a Touchstone file. Version 2 names itself after the comments, so it may have any ending."""
    return bool(SUFFIX.fullmatch(suffix) or re.match(r'(?i)\s*(?:![^\n]*\n\s*)*\[version\]', text))


def read_touchstone(text: str, suffix: str, unit: str | None) -> FileSamples:
    """Return the parameters that the file holds, in its order of ports: S, or Z in ohms, Y in siemens, and so on."""
    parser = import_extra('skrf.io.touchstone', 'touchstone', 'Reading Touchstone files').Touchstone
    lines = [line.partition('!')[0].strip().lower() for line in text.split('\n')]
    option_line = next((k for k, line in enumerate(lines) if line.startswith('#')), None)
    if option_line is None:
        raise InputError("the option line is missing. Add one above the data, such as '# GHz S RI R 50'.")
    stated_unit, parameter, number_format, reference = _options(lines[option_line], option_line + 1)
    settled_unit(stated_unit, unit, 'unit')

    header_end = lines.index('[network data]') if '[network data]' in lines else option_line
    keywords = _keywords(lines[:header_end])
    is_version_1 = 'version' not in keywords
    ports = _port_count(keywords, suffix)
    reference = [_number(word, header_end) for word in keywords.get('reference', '').split()] or reference
    network = checked_network(parameter, reference, ports, keywords.get('mixed-mode order', '').upper())
    matrix_format = keywords.get('matrix format', 'full')
    if matrix_format not in ('full', 'lower', 'upper'):
        raise InputError(f'the matrix format is {matrix_format[:40]!r}. It must be Full, Lower or Upper.')

    entries = ports**2 if matrix_format == 'full' else ports * (ports + 1) // 2
    records = _records(lines, header_end + 1, 1 + 2 * entries, may_have_noise=ports == 2 and is_version_1)
    if int(keywords.get('number of frequencies', len(records))) != len(records):
        raise InputError(
            f'line {len(lines)}: the data end after {len(records)} of {keywords["number of frequencies"]} frequencies. '
            'The file looks truncated; save it again.'
        )
    _warn_of_port_impedances(text, network)

    # The parser gets a header of our own. With the file's, it would convert other parameters to S, reorder
    # mixed-mode ports, and leave half of a triangular two-port matrix in the order 21_12 unset.
    order = keywords.get('two-port data order', '21_12') if matrix_format == 'full' else '12_21'
    header = (
        f'[Version] 2.0\n# {stated_unit} s {number_format} r 50\n[Number of Ports] {ports}\n'
        f'[Two-Port Data Order] {order}\n[Matrix Format] {matrix_format}\n[Network Data]'
    )
    records.sort(key=lambda record: float(record[0]))
    stream = io.StringIO('\n'.join([header, *map(' '.join, records)]))
    stream.name = f'samples.s{ports}p'
    frequency, values = parser(stream).get_sparameter_arrays()
    if is_version_1:
        values = values * _normalization(network)
    return file_samples(checked_samples(2j * np.pi * frequency, values), stated_unit, network)


def write_touchstone(stream: BinaryIO, samples: Samples, suffix: str, network: Network) -> None:
    """Write version 1, which every program reads, unless the ports differ in their reference or mode."""
    count, p, m = samples.Hs.shape
    suffix_fits = suffix in (f'.s{p}p', f'.{network.parameter.lower()}{p}p', '.ts')
    if not suffix_fits or p != m or samples.s.imag.min() < 0:
        raise InputError(
            f'{network.parameter} parameters of shape {(p, m)} do not fit a {suffix} file, which needs as many inputs '
            'and outputs as its name says, and no negative frequencies. Use .csv, .mat or .npz.'
        )
    option_line = f'# Hz {network.parameter} RI R {network.reference[0]!r}'
    needs_version_2 = suffix == '.ts' or len(set(network.reference)) > 1 or bool(network.modes)
    if needs_version_2:
        keyword_lines = _keyword_lines(network, p, count)
        lines = ['[Version] 2.0', option_line, *keyword_lines, *_data_lines(samples.s, samples.Hs), '[End]']
    else:
        lines = [option_line, *_data_lines(samples.s, samples.Hs / _normalization(network))]
    stream.write('\n'.join([*lines, '']).encode())


def _keyword_lines(network: Network, ports: int, frequency_count: int) -> list[str]:
    """Return the lines that version 2 has between the option line and the data."""
    lines = [f'[Number of Ports] {ports}']
    if ports == 2:
        lines.append('[Two-Port Data Order] 21_12')
    lines.append(f'[Number of Frequencies] {frequency_count}')
    lines.append(f'[Reference] {" ".join(map(repr, network.reference))}')
    if network.modes:
        lines.append(f'[Mixed-Mode Order] {network.modes}')
    lines.append('[Network Data]')
    return lines


def _data_lines(s: Array, values: Array) -> list[str]:
    """Return the records by ascending frequency. Each row begins a line, but a two-port is one line, by columns."""
    is_two_port = values.shape[1] == 2
    width = _MAX_NUMBERS_PER_LINE
    lines = []
    for k in np.argsort(s.imag):
        matrix = values[k].T.reshape(1, 4) if is_two_port else values[k]
        rows = np.ascontiguousarray(matrix).view(float).tolist()
        parts = [row[j : j + width] for row in rows for j in range(0, len(row), width)]
        parts[0].insert(0, float(s[k].imag / (2 * np.pi)))
        lines += [' '.join(map(repr, part)) for part in parts]
    return lines


def _keywords(header_lines: list[str]) -> dict[str, str]:
    """Return the text after each keyword in brackets. Version 1 has none."""
    header = re.sub(r'(?s)\[begin information\].*\[end information\]', '', '\n'.join(header_lines))
    return {name: ' '.join(value.split()) for name, value in re.findall(r'\[(.*?)\]([^\[#]*)', header)}


def _port_count(keywords: dict[str, str], suffix: str) -> int:
    ports = int(keywords.get('number of ports') or re.sub(r'\D', '', suffix) or 0)
    if not 0 < ports <= _MAX_PORTS:
        raise InputError(f'it declares {ports} ports, but the limit is 1 to {_MAX_PORTS}. Check the name and header.')
    return ports


def _normalization(network: Network) -> Array:
    """Return the factors by which version 1 divides the entries of the matrix."""
    powers = np.array(network.reference) ** np.array(_NORMALIZATION[network.parameter])
    return np.sqrt(np.outer(powers, powers))


def _warn_of_port_impedances(text: str, network: Network) -> None:
    """Warn if comments give other reference impedances, as field solvers write them when they do not renormalize."""
    expected = [part for ohms in network.reference for part in (ohms, 0)]
    for comment in re.findall(r'(?im)^! *port impedance *([-+\d].*)', text):
        found = [to_number(word, '.') for word in comment.split()]
        if network.parameter == 'S' and found != expected[: len(found)]:
            warn(
                'The comments of this file give port impedances other than its reference impedance. They are not '
                'kept, so export the file again with renormalized ports before you convert or save the samples.'
            )
            return


def _options(line: str, number: int) -> tuple[str, str, str, list[float]]:
    """Return the unit, the kind of parameter, the number format and the resistances, with the standard's defaults."""
    unit = 'GHz'
    parameter = 'S'
    number_format = 'ma'
    reference: list[float] = []
    words = iter(line[1:].split())
    for word in words:
        if word in ('hz', 'khz', 'mhz', 'ghz'):
            unit = frequency_unit(word)
        elif word.upper() in _NORMALIZATION:
            parameter = word.upper()
        elif word in ('ri', 'ma', 'db'):
            number_format = word
        elif word == 'r':
            reference.append(_number(next(words, ''), number))
        elif reference and word[0].isdigit():  # version 1.1 has one for each port
            reference.append(_number(word, number))
        else:
            raise InputError(f"line {number}: {word[:40]!r} is no Touchstone option. An example: '# GHz S RI R 50'.")
    return unit, parameter, number_format, reference or [DEFAULT_REFERENCE_IMPEDANCE]


def _records(lines: list[str], start: int, length: int, *, may_have_noise: bool) -> list[list[str]]:
    """Group the numbers into records of this `length`, one for each frequency.

    The parser's own errors would not name the line.
    """
    records: list[list[str]] = []
    pending: list[str] = []
    last_line = start
    for number, line in enumerate(lines[start:], start + 1):
        if line in ('[noise data]', '[end]'):
            break
        if not line or line.startswith('#'):
            continue
        words = line.split()
        last_line = number
        values = [_number(word, number) for word in words]
        is_between_records = bool(records) and not pending
        could_be_noise = may_have_noise and is_between_records and len(words) == _NOISE_COLUMNS
        if could_be_noise and values[0] <= float(records[-1][0]):  # the frequencies start over
            break
        is_too_long = len(pending) + len(words) > length
        # Only a record's first line has the frequency, and so an odd count.
        has_second_frequency = len(pending) % 2 == 1 and len(words) % 2 == 1
        if is_too_long or has_second_frequency:
            raise InputError(f'line {number}: a frequency needs {length} numbers, and here one has more or fewer.')
        pending += words
        if len(pending) == length:
            records.append(pending)
            pending = []
    if pending or not records:
        raise InputError(
            f'line {last_line}: the data end after {len(pending)} of the {length} numbers of a frequency. '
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
