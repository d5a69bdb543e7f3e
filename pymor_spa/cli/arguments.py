"""The command line's arguments. Nothing slow is imported here."""

import argparse
import math
import re
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NoReturn

#: These methods reduce a model.
MODEL_METHODS = ('spa', 'bt')
#: These methods make a model from samples.
SAMPLE_METHODS = ('fit', 'quadspa', 'quadbt')


class UsageError(Exception):
    """A mistake in the arguments that shows only once the file is read."""


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f'{self.prog}: error: {message}. See {self.prog} --help.\n')


def _positive(kind: type, noun: str, *, or_zero: bool = False) -> Callable[[str], float]:
    """Return a converter to a positive, finite number of this `kind`, which its message calls `noun`."""
    expected = f'0 or a positive {noun}' if or_zero else f'a positive {noun}'

    def convert(text: str) -> float:
        with suppress(ValueError):
            number = kind(text)
            if 0 < number < math.inf or (or_zero and number == 0):
                return number
        raise argparse.ArgumentTypeError(f'expected {expected}, not {text!r}')

    return convert


def _matrix(text: str) -> float | list[list[float]]:
    """Convert a number, or a matrix with semicolons between its rows."""
    try:
        rows = [[float(word) for word in row.split()] for row in text.strip('[] ').split(';')]
    except ValueError:
        rows = [[]]
    width = len(rows[0])
    is_rectangular = width > 0 and all(len(row) == width for row in rows)
    is_finite = all(math.isfinite(entry) for row in rows for entry in row)
    if not (is_rectangular and is_finite):
        raise argparse.ArgumentTypeError(f"expected a number such as 2.5, or a matrix such as '1 0; 0 2', not {text!r}")
    is_scalar = len(rows) == 1 and width == 1
    return rows[0][0] if is_scalar else rows


def _frequency(text: str) -> tuple[float, str | None]:
    """Return the number, and the unit if one follows it."""
    number, *unit = re.split(r'(?i)\s*([kmgt]?hz|rad/s)$', text)
    convert = _positive(float, 'frequency, such as 50Hz or 3rad/s', or_zero=True)
    return convert(number), unit[0] if unit else None


def _path(text: str) -> Path:
    return Path(text).expanduser()


class _Damping(argparse.Action):
    """The action of `--damping`, which takes a file, or a number as a short form of `--damping-ratio`."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, text: Any, option_string: Any = None) -> None:
        if not re.fullmatch(r'[\d.]+(e[-+]?\d+)?', text, re.IGNORECASE):
            namespace.damping = text
            return
        try:
            namespace.damping_ratio = _positive(float, 'number')(text)
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, str(error)) from None


def _version() -> str:
    try:
        return version('pymor-spa')
    except PackageNotFoundError:
        return '(not installed, so the version is unknown)'


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog='pymor-spa', description='Small, stable linear models that keep the steady state.')
    root.add_argument('--version', action='version', version=f'%(prog)s {_version()}')
    commands = root.add_subparsers(dest='command', required=True, metavar='COMMAND')
    _add_output_style(commands.add_parser('demo', help='reduce a built-in heat model and simulate it'))
    _add_reduce_arguments(commands.add_parser('reduce', help='reduce a model, or fit samples, and check the result'))
    _add_hsv_arguments(
        commands.add_parser('hsv', help='print Hankel singular values and error bounds, to choose an order')
    )
    return root


def _add_reduce_arguments(reduce: argparse.ArgumentParser) -> None:
    size = reduce.add_mutually_exclusive_group()
    size.add_argument(
        '-r',
        '--order',
        type=_positive(int, 'integer'),
        metavar='N',
        help='the reduced order; for samples it is found if left out',
    )
    size.add_argument(
        '--tol',
        type=_positive(float, 'number'),
        metavar='T',
        help='the error to stay below: relative RMS for fit, else the absolute bound or estimate',
    )
    size.add_argument(
        '--modes', type=_positive(int, 'integer'), metavar='N', help='keep the N modes of a structure that matter most'
    )
    reduce.add_argument(
        '-o',
        '--output',
        type=_path,
        metavar='OUT',
        help='save the reduced model: .mat, .npz, .fmu, or for SPICE .cir or .sp',
    )
    reduce.add_argument(
        '--ports',
        choices=['scattering', 'impedance', 'admittance', 'signal'],
        help="what the pins of a SPICE subcircuit mean (default: a Touchstone file's kind, or else signal)",
    )
    reduce.add_argument(
        '--check',
        choices=['quick', 'full'],
        default='quick',
        help='quick (default) solves with a large model at a few frequencies; full at more',
    )
    reduce.add_argument(
        '--passive',
        nargs='?',
        const=True,
        choices=['scattering', 'immittance'],
        help='make the fit of samples passive; a Touchstone file says which kind',
    )
    _add_common_arguments(reduce, 'spa for a model, fit for samples')


def _add_hsv_arguments(hsv: argparse.ArgumentParser) -> None:
    hsv.add_argument(
        '-n', '--count', type=_positive(int, 'integer'), default=40, metavar='N', help='how many (default: 40)'
    )
    _add_common_arguments(hsv, 'spa for a model, quadbt for samples')


def _add_common_arguments(command: argparse.ArgumentParser, default_method: str) -> None:
    command.add_argument('file', type=_path, metavar='FILE', help='a model or a frequency response')
    command.add_argument('--method', choices=MODEL_METHODS + SAMPLE_METHODS, help=f'default: {default_method}')
    command.add_argument('--plot', type=_path, metavar='PICTURE', help='save plots (.png, .pdf or .svg)')
    command.add_argument('--force', action='store_true', help='replace existing output files')
    _add_output_style(command)
    _add_model_group(command)
    _add_structure_group(command)
    _add_sample_group(command)


def _add_model_group(command: argparse.ArgumentParser) -> None:
    models = command.add_argument_group('model files')
    models.add_argument(
        '--sampling-time', type=_positive(float, 'number'), metavar='SECONDS', help='for a discrete-time model'
    )
    models.add_argument(
        '--stability-margin',
        type=_positive(float, 'number', or_zero=True),
        metavar='RATE',
        help='keep exactly the poles with real part >= -RATE (in discrete time, modulus >= 1 - RATE)',
    )
    damping = models.add_mutually_exclusive_group()
    damping.add_argument(
        '--damping-ratio', type=_positive(float, 'number'), metavar='Z', help='damp each mode of M and K: 0.02 for 2%%'
    )
    damping.add_argument(
        '--rayleigh',
        type=_positive(float, 'number', or_zero=True),
        nargs=2,
        metavar=('ALPHA', 'BETA'),
        help='add the damping ALPHA M + BETA K',
    )
    models.add_argument(
        '--band',
        type=_frequency,
        nargs=2,
        metavar=('LOW', 'HIGH'),
        help='only the error in this band counts; state the unit, as in 5Hz 80Hz or 30rad/s 500rad/s',
    )
    models.add_argument(
        '--relative', action='store_true', default=None, help='keep the error small relative to the gain everywhere'
    )


def _add_structure_group(command: argparse.ArgumentParser) -> None:
    structures = command.add_argument_group('structures')
    structures.add_argument(
        '--load',
        action='append',
        metavar='NODE.DIR',
        help='where a force acts, as in 738.z, or the number of an unknown if the files have no nodes; repeatable',
    )
    structures.add_argument(
        '--sensor', action='append', metavar='NODE.DIR', help='where the displacement is measured (default: the loads)'
    )
    for role, action in (('mass', 'store'), ('stiffness', 'store'), ('damping', _Damping)):
        structures.add_argument(
            f'--{role}',
            action=action,
            metavar='FILE',
            help=f'the {role} matrix if in doubt, or its name in a punch file',
        )
    structures.add_argument(
        '--rigid-modes',
        type=_positive(int, 'integer', or_zero=True),
        metavar='N',
        help='how many rigid-body modes there are, if the digits of K cannot tell',
    )


def _add_sample_group(command: argparse.ArgumentParser) -> None:
    samples = command.add_argument_group('sample files')
    samples.add_argument('--unit', help='of the frequency, if the file does not say: rad/s, Hz, kHz, MHz or GHz')
    samples.add_argument('--phase-unit', choices=['deg', 'rad'], help='if the header does not say')
    samples.add_argument('--columns', choices=['re_im', 'mag_phase', 'db_phase'], help='if the header does not say')
    samples.add_argument('--trace', metavar='TEXT', help='of several traces, the one whose headings contain TEXT')
    samples.add_argument('--sheet', metavar='NAME', help='of several sheets in a workbook')
    samples.add_argument(
        '--dc-gain', type=_matrix, metavar='G', help="the known H(0), for fit and quadspa: a number, or '1 0; 0 2'"
    )
    samples.add_argument('--gramians', choices=['quadrature', 'interpolant'], help='for quadspa and quadbt')


def _add_output_style(command: argparse.ArgumentParser) -> None:
    command.add_argument('--json', action='store_true', help='print the result as JSON')
    command.add_argument('-q', '--quiet', action='store_true', help='print no progress')
