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
from pymor_spa.models.network import USUAL_REFERENCE, Network, checked_network
from pymor_spa.models.samples import Samples, checked_samples

SUFFIX = re.compile(r'\.(?:[ghsyz](\d+)p|ts)', re.IGNORECASE)

_MOST_PORTS = 1000
_NOISE_COLUMNS = 5
#: Version 1 allows four complex numbers on a line.
_NUMBERS_A_LINE = 8
#: Version 1 divides each port's row and column by this power of the root of its reference resistance.
_NORMALIZATION = {'S': (0,), 'Z': (1,), 'Y': (-1,), 'H': (1, -1), 'G': (-1, 1)}


def is_touchstone(text: str, suffix: str) -> bool:
    """Version 2 names itself in its first line after the comments, so its file may have any ending."""
    return bool(SUFFIX.fullmatch(suffix) or re.match(r'(?i)\s*(?:![^\n]*\n\s*)*\[version\]', text))


def read_touchstone(text: str, suffix: str, unit: str | None) -> FileSamples:
    """Return the parameters that the file holds, in its order of ports: S, or Z in ohms, Y in siemens, and so on."""
    parser = import_extra('skrf.io.touchstone', 'touchstone', 'Reading Touchstone files').Touchstone
    lines = [line.partition('!')[0].strip().lower() for line in text.split('\n')]
    start = next((k for k, line in enumerate(lines) if line.startswith('#')), None)
    if start is None:
        raise InputError("the option line is missing. Add one above the data, such as '# GHz S RI R 50'.")
    stated, parameter, layout, reference = _options(lines[start], start + 1)
    settled_unit(stated, unit, 'unit')
    first = lines.index('[network data]') if '[network data]' in lines else start
    header = re.sub(r'(?s)\[begin information\].*\[end information\]', '', '\n'.join(lines[:first]))
    keywords = {name: ' '.join(value.split()) for name, value in re.findall(r'\[(.*?)\]([^\[#]*)', header)}
    ports = int(keywords.get('number of ports') or re.sub(r'\D', '', suffix) or 0)
    if not 0 < ports <= _MOST_PORTS:
        raise InputError(f'it declares {ports} ports, but the limit is 1 to {_MOST_PORTS}. Check the name and header.')
    reference = [_number(word, first) for word in keywords.get('reference', '').split()] or reference
    network = checked_network(parameter, reference, ports, keywords.get('mixed-mode order', '').upper())
    shape = keywords.get('matrix format', 'full')
    if shape not in ('full', 'lower', 'upper'):
        raise InputError(f'the matrix format is {shape[:40]!r}. It must be Full, Lower or Upper.')
    entries = ports**2 if shape == 'full' else ports * (ports + 1) // 2
    records = _records(lines, first + 1, 1 + 2 * entries, may_have_noise=ports == 2 and 'version' not in keywords)
    if int(keywords.get('number of frequencies', len(records))) != len(records):
        raise InputError(
            f'line {len(lines)}: the data end after {len(records)} of {keywords["number of frequencies"]} frequencies. '
            'The file looks truncated; save it again.'
        )
    _warn_of_port_impedances(text, network)

    # The parser gets a header of our own. With the file's, it would convert other parameters to S, reorder
    # mixed-mode ports, and leave half of a triangular two-port matrix in the order 21_12 unset.
    order = keywords.get('two-port data order', '21_12') if shape == 'full' else '12_21'
    header = (
        f'[Version] 2.0\n# {stated} s {layout} r 50\n[Number of Ports] {ports}\n[Two-Port Data Order] {order}\n'
        f'[Matrix Format] {shape}\n[Network Data]'
    )
    records.sort(key=lambda record: float(record[0]))
    stream = io.StringIO('\n'.join([header, *map(' '.join, records)]))
    stream.name = f'samples.s{ports}p'
    frequency, values = parser(stream).get_sparameter_arrays()
    if 'version' not in keywords:
        values = values * _normalization(network)
    return file_samples(checked_samples(2j * np.pi * frequency, values), stated, network)


def write_touchstone(stream: BinaryIO, samples: Samples, suffix: str, network: Network) -> None:
    """Write version 1, which every program reads, unless the ports differ in their reference or mode."""
    count, p, m = samples.Hs.shape
    if suffix not in (f'.s{p}p', f'.{network.parameter.lower()}{p}p', '.ts') or p != m or samples.s.imag.min() < 0:
        raise InputError(
            f'{network.parameter} parameters of shape {(p, m)} do not fit a {suffix} file, which needs as many inputs '
            'and outputs as its name says, and no negative frequencies. Use .csv, .mat or .npz.'
        )
    lines, values = [f'# Hz {network.parameter} RI R {network.reference[0]!r}'], samples.Hs
    needs_keywords = suffix == '.ts' or len(set(network.reference)) > 1 or bool(network.modes)
    if needs_keywords:
        lines = ['[Version] 2.0', *lines, f'[Number of Ports] {p}', *['[Two-Port Data Order] 21_12'] * (p == 2)]
        lines += [f'[Number of Frequencies] {count}', f'[Reference] {" ".join(map(repr, network.reference))}']
        lines += [*[f'[Mixed-Mode Order] {network.modes}'] * bool(network.modes), '[Network Data]']
    else:
        values = values / _normalization(network)
    for k in np.argsort(samples.s.imag):
        rows = np.ascontiguousarray(values[k].T.reshape(1, 4) if p == 2 else values[k]).view(float).tolist()
        parts = [row[j : j + _NUMBERS_A_LINE] for row in rows for j in range(0, len(row), _NUMBERS_A_LINE)]
        parts[0].insert(0, float(samples.s[k].imag / (2 * np.pi)))
        lines += [' '.join(map(repr, part)) for part in parts]
    stream.write('\n'.join([*lines, *['[End]'] * needs_keywords, '']).encode())


def _normalization(network: Network) -> Array:
    powers = np.array(network.reference) ** np.array(_NORMALIZATION[network.parameter])
    return np.sqrt(np.outer(powers, powers))


def _warn_of_port_impedances(text: str, network: Network) -> None:
    """Field solvers note the true reference of each frequency in a comment, if they have not renormalized."""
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
    unit, parameter, layout = 'GHz', 'S', 'ma'
    reference: list[float] = []
    words = iter(line[1:].split())
    for word in words:
        if word in ('hz', 'khz', 'mhz', 'ghz'):
            unit = frequency_unit(word)
        elif word.upper() in _NORMALIZATION:
            parameter = word.upper()
        elif word in ('ri', 'ma', 'db'):
            layout = word
        elif word == 'r' or (reference and word[0].isdigit()):  # version 1.1 has one for each port
            reference.append(_number(next(words, '') if word == 'r' else word, number))
        else:
            raise InputError(f"line {number}: {word[:40]!r} is no Touchstone option. An example: '# GHz S RI R 50'.")
    return unit, parameter, layout, reference or [USUAL_REFERENCE]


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
