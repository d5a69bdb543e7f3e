"""The command line's arguments. Nothing slow is imported here."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

MODEL_METHODS = ('spa', 'bt')
SAMPLE_METHODS = ('fit', 'quadspa', 'quadbt')


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f'{self.prog}: error: {message}. See {self.prog} --help.\n')


def _positive(kind: type, noun: str, *, or_zero: bool = False) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if 0 < kind(text) < math.inf or (or_zero and kind(text) == 0):
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f'expected {"0 or " * or_zero}a positive {noun}, not {text!r}')

    return convert


def _path(text: str) -> Path:
    return Path(text).expanduser()


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog='pymor-spa', description='Small, stable linear models that keep the steady state.')
    commands = root.add_subparsers(dest='command', required=True, metavar='COMMAND')

    demo = commands.add_parser('demo', help='reduce a built-in heat model and simulate it')
    _add_output_style(demo)

    reduce = commands.add_parser('reduce', help='reduce a model, or fit samples, and check the result')
    size = reduce.add_mutually_exclusive_group(required=True)
    size.add_argument('-r', '--order', type=_positive(int, 'integer'), metavar='N', help='the reduced order')
    size.add_argument(
        '--tol',
        type=_positive(float, 'number'),
        metavar='T',
        help='the error to stay below: relative RMS for fit, else the absolute bound or estimate',
    )
    reduce.add_argument('-o', '--output', type=_path, metavar='OUT', help='save the reduced model (.mat or .npz)')
    reduce.add_argument(
        '--check',
        choices=['quick', 'full'],
        default='quick',
        help='quick (default) solves with a large model at a few frequencies; full at more',
    )
    _add_shared(reduce, 'spa for a model, fit for samples')

    hsv = commands.add_parser('hsv', help='print Hankel singular values and error bounds, to choose an order')
    hsv.add_argument(
        '-n', '--count', type=_positive(int, 'integer'), default=40, metavar='N', help='how many (default: 40)'
    )
    _add_shared(hsv, 'spa for a model, quadbt for samples')
    return root


def _add_shared(command: argparse.ArgumentParser, default_method: str) -> None:
    command.add_argument('file', type=_path, metavar='FILE', help='a model or a frequency response')
    command.add_argument('--method', choices=MODEL_METHODS + SAMPLE_METHODS, help=f'default: {default_method}')
    command.add_argument('--plot', type=_path, metavar='PICTURE', help='save plots (.png, .pdf or .svg)')
    command.add_argument('--force', action='store_true', help='replace existing output files')
    _add_output_style(command)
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
    samples = command.add_argument_group('sample files')
    samples.add_argument('--unit', help='of the frequency, if the file does not say: rad/s, Hz, kHz, MHz or GHz')
    samples.add_argument('--phase-unit', choices=['deg', 'rad'], help='if the header does not say')
    samples.add_argument('--columns', choices=['re_im', 'mag_phase', 'db_phase'], help='if the header does not say')
    samples.add_argument('--gramians', choices=['quadrature', 'interpolant'], help='for quadspa and quadbt')


def _add_output_style(command: argparse.ArgumentParser) -> None:
    command.add_argument('--json', action='store_true', help='print the result as JSON')
    command.add_argument('-q', '--quiet', action='store_true', help='print no progress')
