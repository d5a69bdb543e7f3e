"""The command line's arguments. Nothing slow is imported here."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f'{self.prog}: error: {message}. See {self.prog} --help.\n')


def _positive(kind: type, noun: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if 0 < kind(text) < math.inf:
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f'expected a positive {noun}, not {text!r}')

    return convert


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog='pymor-spa', description='Small, stable linear models that keep the steady state.')
    commands = root.add_subparsers(dest='command', required=True, metavar='COMMAND')

    demo = commands.add_parser('demo', help='reduce a built-in heat model and simulate it')
    _add_output_style(demo)

    reduce = commands.add_parser('reduce', help='reduce a model')
    reduce.add_argument('file', type=Path, metavar='FILE')
    size = reduce.add_mutually_exclusive_group(required=True)
    size.add_argument('-r', '--order', type=_positive(int, 'integer'), metavar='N', help='the reduced order')
    size.add_argument('--tol', type=_positive(float, 'number'), metavar='T', help='the error to stay below')
    reduce.add_argument('-o', '--output', type=Path, metavar='OUT', help='save the reduced model (.mat or .npz)')
    _add_output_style(reduce)
    return root


def _add_output_style(command: argparse.ArgumentParser) -> None:
    command.add_argument('-q', '--quiet', action='store_true', help='print no progress')
