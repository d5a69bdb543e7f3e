"""The C sources of a functional mock-up unit, from the files in `templates`, and their binary."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from pymor_spa.errors import warn
from pymor_spa.io.simulators.names import quoted
from pymor_spa.io.simulators.unit import Unit

_TEMPLATES = ('model.h', 'model.c', 'interface.h', 'interface.c')
_OPERATORS = {'add': '+', 'subtract': '-', 'multiply': '*', 'divide': '/'}
#: The functions that C spells otherwise than NumPy. The template defines SIGN.
_FUNCTIONS = dict(negative='-', power='pow', abs='fabs', sign='SIGN', arcsin='asin', arccos='acos', arctan='atan')
#: FMI's name for each platform, the ending of its libraries, and what keeps the time of day out of them.
_PLATFORMS = {
    'linux': ('linux', '.so', []),
    'darwin': ('darwin', '.dylib', []),
    'win32': ('win', '.dll', ['-Wl,--no-insert-timestamp']),
}
_FLAGS = ('-std=c99', '-O2', '-shared', '-fPIC', '-fvisibility=hidden', '-DFMI2_OVERRIDE_FUNCTION_PREFIX')


def sources(unit: Unit, name: str, guid: str) -> dict[str, str]:
    """Return the text of each file."""
    system, widest = unit.system, max(unit.sizes)
    p, m = system.D.shape
    counts = {'u': m, 'y': p, 'p': len(unit.parameters)}
    variables = [f'{letter}[{k}]' for letter, count in counts.items() for k in range(count)]
    values = {
        'name': name,
        'guid': guid,
        'equations': 'x(k+1) = A x(k) + B u(k),   y(k) = C x(k) + D u(k)'
        if system.discrete
        else "x' = A x + B u,   y = C x + D u",
        'legend': '\n'.join(f' * {each} is {quoted(text)}.' for each, text in zip(variables, unit.names, strict=False)),
        'states': system.order,
        'inputs': m,
        'outputs': p,
        'parameters': len(unit.parameters),
        'discrete': int(system.discrete),
        'sampling_time': _number(system.sampling_time),
        'entries': sum(size**2 for size in unit.sizes),
        'work': max(system.order, widest * max(widest, m) if unit.parameters or not system.discrete else 0),
        'block_sizes': _listed(map(str, unit.sizes)),
        'start': _table(unit.start),
        'nominals': _table(unit.nominals),
        'defaults': _table([each.default for each in unit.parameters]),
        'lowest': _table([each.lowest for each in unit.parameters]),
        'highest': _table([each.highest for each in unit.parameters]),
    }
    places = {(each.key, each.component): k for k, each in enumerate(unit.parameters)}
    for letter in 'ABCDE':
        terms = unit.terms.get(letter, [])
        values[f'{letter}_terms'] = _table([entries for _, entries in terms])
        values[f'{letter}_factors'] = ', '.join(_expression(formula, places) for formula, _ in terms)
    folder = files('pymor_spa.io.simulators') / 'templates'
    return {f'{name}_{file}': Template((folder / file).read_text('ascii')).substitute(values) for file in _TEMPLATES}


def binary(texts: dict[str, str], name: str) -> dict[str, bytes]:
    """Return the library for this platform under its place in the FMU, or warn and return nothing."""
    found = next(([path] for each in ('cc', 'gcc', 'clang') if (path := shutil.which(each))), None)
    compiler = shlex.split(os.environ.get('CC', ''), posix=os.name == 'posix') or found
    platform, suffix, flags = _PLATFORMS.get(sys.platform, _PLATFORMS['linux'])
    cause = 'no C compiler was found (cc, gcc, clang, or the one that CC names)'
    if compiler:
        with tempfile.TemporaryDirectory() as folder:
            for file, text in texts.items():
                Path(folder, file).write_bytes(text.encode())
            command = [*compiler, *_FLAGS, *flags, '-o', name + suffix, *(f for f in texts if f.endswith('.c')), '-lm']
            try:
                subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, check=True)
                place = f'binaries/{platform}{64 if sys.maxsize > 2**32 else 32}/{name}{suffix}'
                return {place: Path(folder, name + suffix).read_bytes()}
            except subprocess.CalledProcessError as error:
                cause = f'{compiler[0]} failed ({textwrap.shorten(error.stderr.decode(errors="replace"), 300)})'
            except OSError as error:
                cause = f'{compiler[0]} could not be used ({error.strerror})'
    warn(
        f'The FMU holds its C source but no binary, since {cause}. On a machine with a compiler, add the binary with: '
        f'pip install fmpy; fmpy compile FILE.fmu. The top of sources/{name}_interface.c has the command for cc.'
    )
    return {}


def _expression(formula: Any, places: dict[tuple[str, int], int]) -> str:
    if not isinstance(formula, list):
        return f'({_number(formula)})'
    function, *arguments = formula
    if function == 'parameter':
        return f'p[{places[arguments[0], arguments[1]]}]'
    arguments = [_expression(argument, places) for argument in arguments]
    if function in _OPERATORS:
        return f'({arguments[0]} {_OPERATORS[function]} {arguments[1]})'
    return f'({_FUNCTIONS.get(function, function)}({", ".join(arguments)}))'


def _number(value: float) -> str:
    return repr(float(value)).replace('inf', 'INFINITY')


def _table(values: Any) -> str:
    return _listed(map(_number, np.ravel(values)))


def _listed(words: Iterable[str]) -> str:
    """Four numbers with all their digits fit a line."""
    words = list(words)
    lines = [', '.join(words[k : k + 4]) for k in range(0, len(words), 4)]
    return ''.join(f'\n    {line},' for line in lines) + '\n' if len(lines) > 1 else ''.join(lines)
