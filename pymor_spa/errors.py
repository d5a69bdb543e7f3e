"""Exceptions and warnings."""

import sys
import traceback
import warnings
from pathlib import Path


class SPAError(Exception):
    """Base class of this package's exceptions."""


class InputError(SPAError, ValueError):
    """An argument, model or file cannot be used as given."""


class UnstableModelError(InputError):
    """The model has poles that are not asymptotically stable, and they cannot be split off."""


class SingularModelError(InputError):
    """A matrix or pencil that must be inverted is singular."""


class ImproperModelError(InputError):
    """The transfer function grows without bound at high frequencies."""


class ConvergenceError(SPAError, RuntimeError):
    """A computation did not reach the accuracy that a trustworthy model needs."""


class EvaluationError(SPAError, RuntimeError):
    """A transfer function failed at `frequency`, in rad/s. `samples` holds the evaluations that were finished."""

    frequency: float
    samples: tuple


class NoErrorBoundError(SPAError, NotImplementedError):
    """The chosen balancing has no error bound."""


class MissingExtraError(SPAError, ImportError):
    """A file format needs a package that the default install leaves out."""


class SPAWarning(UserWarning):
    """A result is returned, but needs a second look."""


def warn(message: str) -> None:
    """Issue an `SPAWarning` that points at the line that called this package."""
    package = Path(__file__).parent
    frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
    outermost_own = max(k for k, frame in enumerate(frames) if package in Path(frame.f_code.co_filename).parents)
    depth = outermost_own + 1
    # The decorator that shows the progress stands between the user's line and the package.
    while depth < len(frames) and frames[depth].f_globals.get('__name__') == 'contextlib':
        depth += 1
    warnings.warn(message, SPAWarning, stacklevel=1 + depth)
