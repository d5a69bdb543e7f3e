"""Messages for arguments that are in the wrong place."""

import os
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import InputError

#: This ends the messages about matrices that may be a mass and a stiffness.
_STRUCTURE_ADVICE = 'For the matrices of a structure, call second_order_model(M, K, B, C).'


def is_order(value: Any) -> bool:
    """Tell whether a value could be meant as a reduced order: it is an integer, and no boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def conversion_advice(value: Any) -> str:
    """Return the remedy for a model that pyMOR can turn into an `LTIModel`, and nothing for any other value."""
    return 'Convert it first, with model.to_lti().' if hasattr(value, 'to_lti') else ''


def misplaced_model_advice(value: Any) -> str:
    """Return the remedy for something that was passed in the place of a model."""
    if _is_path(value):
        return f'If it is a file name, read the file first: load_model({os.fspath(value)!r}).'
    advice = conversion_advice(value)
    if advice:
        return advice
    if is_order(value):
        return f'The model comes first and the order later: LRSPAReductor(model).reduce({value}).'
    if sps.issparse(value) or (isinstance(value, np.ndarray) and value.ndim == 2):
        return (
            f'Pass the matrices together, as one tuple (A, B, C), (A, B, C, D) or (A, B, C, D, E). {_STRUCTURE_ADVICE}'
        )
    if isinstance(value, np.ndarray):
        return 'If these are frequencies, the model comes before them.'
    if isinstance(value, tuple | list) and not hasattr(value, 'Hs'):
        return 'Matrices go into a tuple (A, B, C), (A, B, C, D) or (A, B, C, D, E). Samples (s, Hs) go to fit.'
    return 'To reduce from a frequency response, use QuadSPAReductor or fit. In compare and the plots it comes first.'


def check_not_structure(matrices: tuple) -> None:
    """Raise if a tuple has the shapes of (M, K, B), (M, K, B, C) or (M, damping, K, B, C)."""
    first, second, *rest = map(np.shape, matrices)
    is_square = len(first) == 2 and first[0] == first[1]
    if not is_square or second != first or first[0] <= 1:
        return
    n = first[0]
    has_damping = len(rest) == 3 and rest[0] == first
    loads = rest[1] if has_damping else rest[0]
    is_tall = len(loads) == 2 and loads[0] == n and loads[1] < n
    # A vector also fits as the C of a model with n inputs, but a mass matrix would be an unstable A.
    mass = matrices[0] if sps.issparse(matrices[0]) else np.asarray(matrices[0])
    has_sensors = len(rest) > 1 and rest[-1] != ()
    is_single_load = loads == (n,) and has_sensors and np.all(mass.diagonal() > 0)
    if is_tall or is_single_load:
        raise InputError(
            f'A tuple stands for (A, B, C, D, E), but these look like M, K and their ports. {_STRUCTURE_ADVICE}'
        )


def check_path_last(function: str, what: str, first: Any, second: Any) -> None:
    """Raise if a function that saves `what` was given the path first."""
    if _is_path(first) and not _is_path(second):
        raise TypeError(f'The arguments are swapped. Call {function}({what}, path).')


def check_model_first(model: Any, s: Any) -> None:
    """Raise if `sample` was given the points first and the model second."""
    if not _is_model(model) and _is_model(s):
        raise InputError('The arguments are swapped. Call sample(model, s).')


def check_sample_arguments(s: Any, Hs: Any) -> None:
    """Raise if the first two arguments of `fit` or of a reductor for samples are mixed up in a usual way."""
    if _is_path(s):
        raise InputError(f'Expected samples, not a file name. Read the file first: load_samples({os.fspath(s)!r}).')
    advice = conversion_advice(s)
    if advice and not _is_model(s):
        raise InputError(f'The {type(s).__name__} has no transfer function. {advice}')

    holds_values_too = hasattr(s, 'omega') or is_sample_pair(s)
    if holds_values_too and is_order(Hs):
        raise InputError(
            f'The second argument is Hs, not the order. Call fit(samples, r={Hs}), or reduce({Hs}) on a reductor.'
        )
    second_may_be_samples = Hs is not None and not np.isscalar(Hs) and not callable(Hs)
    if is_order(s) and second_may_be_samples:
        raise InputError(f'The samples come first and the order later. Call fit(samples, r={s}).')

    first_is_model = not holds_values_too and _is_model(s)
    if _is_frequency_grid(Hs) and (first_is_model or _looks_like_values(s)):
        raise InputError('The arguments are swapped. The points s come first, and the values or the model second.')


def is_sample_pair(value: Any) -> bool:
    """Tell whether a value is a tuple (s, Hs) of points and values, and not one of two points."""
    return isinstance(value, tuple) and len(value) == 2 and np.ndim(value[0]) > 0


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_model(value: Any) -> bool:
    return callable(value) or hasattr(value, 'transfer_function') or hasattr(value, 'eval_tf')


def _looks_like_values(value: Any) -> bool:
    """Tell whether this is a complex array that cannot be a list of frequencies, or of points on the imaginary axis."""
    if not isinstance(value, np.ndarray) or not np.iscomplexobj(value):
        return False
    if value.squeeze().ndim != 1:
        return True
    is_on_an_axis = np.allclose(value.real, 0) or not value.imag.any()
    return not is_on_an_axis


def _is_frequency_grid(value: Any) -> bool:
    """Tell whether these are ascending frequencies, or such points on the imaginary axis."""
    is_numeric_vector = isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in 'iufc'
    if not is_numeric_vector or len(value) < 2:
        return False
    omega = value.real + value.imag
    is_on_an_axis = not (value.real.any() and value.imag.any())
    return is_on_an_axis and bool(omega[0] >= 0 and np.all(np.diff(omega) > 0))
