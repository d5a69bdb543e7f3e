"""Runs a command, and turns what can go wrong into one line and an exit code."""

import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pymor_spa.cli.arguments import UsageError, parser
from pymor_spa.errors import SPAError, SPAWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 on success, 1 on failure and 130 after Ctrl-C. A usage error exits with 2."""
    arguments = parser().parse_args(argv)
    arguments.warnings = []
    outputs = [getattr(arguments, name, None) for name in ('output', 'plot')]
    stamps = {path: _stamp(path) for path in outputs if path}

    def show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, SPAWarning):
            arguments.warnings.append(str(message))
            _say('warning', message)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter('always', SPAWarning)
            warnings.showwarning = show_warning
            from pymor_spa.cli.commands import run  # slow to import, and --help should not wait

            run(arguments)
    except UsageError as error:
        parser().error(str(error))
    except KeyboardInterrupt:
        written = ' and '.join(str(path) for path, stamp in stamps.items() if _stamp(path) != stamp)
        outcome = f'It has written {written} in full.' if written else 'No file was written.'
        _say('error', f'Interrupted. {outcome}')
        return 130
    except MemoryError:
        _say('error', 'Out of memory. Use a machine with more, or fewer inputs, outputs or samples.')
        return 1
    except (SPAError, OSError) as error:
        _say('error', error)
        return 1
    return 0


def _stamp(path: Path) -> tuple[int, int] | None:
    """Return the inode and the time of a file. They change when a complete file replaces it, which is one step."""
    with suppress(OSError):
        status = path.expanduser().stat()
        return status.st_ino, status.st_mtime_ns
    return None


def _say(kind: str, message: object) -> None:
    """Print a warning or an error as one line."""
    text = ''.join(char if char.isprintable() else ' ' for char in str(message))  # file contents may be quoted in it
    print(f'pymor-spa: {kind}: {text}', file=sys.stderr)
