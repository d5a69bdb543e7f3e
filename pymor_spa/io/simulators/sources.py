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
from pymor_spa.io.simulators.fmu_content import FmuContent
from pymor_spa.io.simulators.names import quoted

#: Each of these files in `templates` gives one source file.
_TEMPLATES = ('model.h', 'model.c', 'interface.h', 'interface.c')
#: These functions of a formula are operators in C.
_OPERATORS = {'add': '+', 'subtract': '-', 'multiply': '*', 'divide': '/'}
#: C spells these functions otherwise than NumPy. The template defines SIGN.
_FUNCTIONS = dict(negative='-', power='pow', abs='fabs', sign='SIGN', arcsin='asin', arccos='acos', arctan='atan')
#: Each platform has a name in FMI, an ending for its libraries, and flags that keep the time of day out of them.
_PLATFORMS = {
    'linux': ('linux', '.so', []),
    'darwin': ('darwin', '.dylib', []),
    'win32': ('win', '.dll', ['-Wl,--no-insert-timestamp']),
}
#: The compiler gets these flags on every platform.
_COMPILER_FLAGS = ('-std=c99', '-O2', '-shared', '-fPIC', '-fvisibility=hidden', '-DFMI2_OVERRIDE_FUNCTION_PREFIX')
#: This many numbers with all their digits fit a line.
_NUMBERS_PER_LINE = 4


def sources(content: FmuContent, name: str, guid: str) -> dict[str, str]:
    """Return the text of each file."""
    values = _placeholders(content) | {'name': name, 'guid': guid}
    folder = files('pymor_spa.io.simulators') / 'templates'
    return {f'{name}_{file}': Template((folder / file).read_text('ascii')).substitute(values) for file in _TEMPLATES}


def _placeholders(content: FmuContent) -> dict[str, Any]:
    """Return what the templates need to know of the model."""
    system = content.system
    p, m = system.D.shape
    if system.discrete:
        equations = 'x(k+1) = A x(k) + B u(k),   y(k) = C x(k) + D u(k)'
    else:
        equations = "x' = A x + B u,   y = C x + D u"
    values = {
        'equations': equations,
        'legend': _legend(content),
        'states': system.order,
        'inputs': m,
        'outputs': p,
        'parameters': len(content.parameters),
        'discrete': int(system.discrete),
        'sampling_time': _number(system.sampling_time),
        'entries': sum(size**2 for size in content.block_sizes),
        'work': _work_array_size(content),
        'block_sizes': _listed(map(str, content.block_sizes)),
        'start': _table(content.initial_state),
        'nominals': _table(content.nominals),
        'defaults': _table([each.default for each in content.parameters]),
        'lowest': _table([each.lowest for each in content.parameters]),
        'highest': _table([each.highest for each in content.parameters]),
    }
    indices = {(each.key, each.component): k for k, each in enumerate(content.parameters)}
    for letter in 'ABCDE':
        terms = content.terms.get(letter, [])
        values[f'{letter}_terms'] = _table([entries for _, entries in terms])
        values[f'{letter}_factors'] = ', '.join(_expression(formula, indices) for formula, _ in terms)
    return values


def _legend(content: FmuContent) -> str:
    """Return the lines of a comment that give the user's name for each input, output and parameter."""
    p, m = content.system.D.shape
    counts = {'u': m, 'y': p, 'p': len(content.parameters)}
    variables = [f'{letter}[{k}]' for letter, count in counts.items() for k in range(count)]
    return '\n'.join(f' * {each} is {quoted(name)}.' for each, name in zip(variables, content.names, strict=False))


def _work_array_size(content: FmuContent) -> int:
    """Return room for the states and, unless the model is discrete and has no parameters, for a block of A or B."""
    system = content.system
    if system.discrete and not content.parameters:
        return system.order
    largest_block = max(content.block_sizes)
    inputs = system.D.shape[1]
    return max(system.order, largest_block * max(largest_block, inputs))


def binary(texts: dict[str, str], name: str) -> dict[str, bytes]:
    """Return the library for this platform under its place in the FMU, or warn and return nothing."""
    compiler = _find_compiler()
    platform, suffix, flags = _PLATFORMS.get(sys.platform, _PLATFORMS['linux'])
    cause = 'no C compiler was found (cc, gcc, clang, or the one that CC names)'
    if compiler:
        with tempfile.TemporaryDirectory() as folder:
            for file, text in texts.items():
                Path(folder, file).write_bytes(text.encode())
            c_files = [file for file in texts if file.endswith('.c')]
            command = [*compiler, *_COMPILER_FLAGS, *flags, '-o', name + suffix, *c_files, '-lm']
            try:
                subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, check=True)
                bits = 64 if sys.maxsize > 2**32 else 32
                return {f'binaries/{platform}{bits}/{name}{suffix}': Path(folder, name + suffix).read_bytes()}
            except subprocess.CalledProcessError as error:
                cause = f'{compiler[0]} failed ({textwrap.shorten(error.stderr.decode(errors="replace"), 300)})'
            except OSError as error:
                cause = f'{compiler[0]} could not be used ({error.strerror})'
    warn(
        f'The FMU holds its C source but no binary, since {cause}. On a machine with a compiler, add the binary with: '
        f'pip install fmpy; fmpy compile FILE.fmu. The top of sources/{name}_interface.c has the command for cc.'
    )
    return {}


def _find_compiler() -> list[str]:
    """Return the command that CC names, or else a usual compiler, or else an empty list."""
    command = shlex.split(os.environ.get('CC', ''), posix=os.name == 'posix')
    if command:
        return command
    for name in ('cc', 'gcc', 'clang'):
        path = shutil.which(name)
        if path:
            return [path]
    return []


def _expression(formula: Any, indices: dict[tuple[str, int], int]) -> str:
    """Translate a formula into C. `indices` has the place in the array p of each component of a parameter."""
    if not isinstance(formula, list):
        return f'({_number(formula)})'
    function, *arguments = formula
    if function == 'parameter':
        return f'p[{indices[arguments[0], arguments[1]]}]'
    arguments = [_expression(argument, indices) for argument in arguments]
    if function in _OPERATORS:
        return f'({arguments[0]} {_OPERATORS[function]} {arguments[1]})'
    return f'({_FUNCTIONS.get(function, function)}({", ".join(arguments)}))'


def _number(value: float) -> str:
    return repr(float(value)).replace('inf', 'INFINITY')


def _table(values: Any) -> str:
    """Return the numbers for the initializer of an array."""
    return _listed(map(_number, np.ravel(values)))


def _listed(words: Iterable[str]) -> str:
    """Join the words with commas, in lines of their own if there are many."""
    words = list(words)
    lines = [', '.join(words[k : k + _NUMBERS_PER_LINE]) for k in range(0, len(words), _NUMBERS_PER_LINE)]
    if len(lines) <= 1:
        return ''.join(lines)
    return ''.join(f'\n    {line},' for line in lines) + '\n'
