"""Messages for arguments that are in the wrong place."""

import os
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sps

from pymor_spa.errors import InputError

_STRUCTURE = 'For the matrices of a structure, call second_order_model(M, K, B, C).'


def is_order(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def conversion_advice(value: Any) -> str:
    """Return the remedy for a model that pyMOR can turn into an `LTIModel`, and nothing for any other value."""
    return 'Convert it first, with model.to_lti().' if hasattr(value, 'to_lti') else ''


def instead_of_model(value: Any) -> str:
    """Return the remedy for something that was passed in the place of a model."""
    if isinstance(value, str | os.PathLike):
        return f'If it is a file name, read the file first: load_model({os.fspath(value)!r}).'
    if advice := conversion_advice(value):
        return advice
    if is_order(value):
        return f'The model comes first and the order later: LRSPAReductor(model).reduce({value}).'
    if sps.issparse(value) or (isinstance(value, np.ndarray) and value.ndim == 2):
        return f'Pass the matrices together, as one tuple (A, B, C), (A, B, C, D) or (A, B, C, D, E). {_STRUCTURE}'
    if isinstance(value, np.ndarray):
        return 'If these are frequencies, the model comes before them.'
    if isinstance(value, tuple | list) and not hasattr(value, 'Hs'):
        return 'Matrices go into a tuple (A, B, C), (A, B, C, D) or (A, B, C, D, E). Samples (s, Hs) go to fit.'
    return 'To reduce from a frequency response, use QuadSPAReductor or fit. In compare and the plots it comes first.'


def check_not_structure(matrices: tuple) -> None:
    """Raise if a tuple has the shapes of (M, K, B), (M, K, B, C) or (M, damping, K, B, C)."""
    first, second, *rest = map(np.shape, matrices)
    if len(first) != 2 or first != second or not 1 < first[0] == first[1]:
        return
    loads = rest[1] if len(rest) == 3 and rest[0] == first else rest[0]
    is_tall = len(loads) == 2 and loads[0] == first[0] > loads[1]
    # A vector also fits as the C of a model with n inputs, but a mass matrix would be an unstable A.
    mass = matrices[0] if sps.issparse(matrices[0]) else np.asarray(matrices[0])
    if is_tall or (loads == first[:1] and len(rest) > 1 and rest[-1] != () and np.all(mass.diagonal() > 0)):
        raise InputError(f'A tuple stands for (A, B, C, D, E), but these look like M, K and their ports. {_STRUCTURE}')


def check_path_last(function: str, what: str, first: Any, second: Any) -> None:
    if isinstance(first, str | os.PathLike) and not isinstance(second, str | os.PathLike):
        raise TypeError(f'The arguments are swapped. Call {function}({what}, path).')


def check_model_first(model: Any, s: Any) -> None:
    if not _is_model(model) and _is_model(s):
        raise InputError('The arguments are swapped. Call sample(model, s).')


def check_sample_arguments(s: Any, Hs: Any) -> None:
    """Raise if the first two arguments of `fit` or of a reductor for samples are mixed up in a usual way."""
    if isinstance(s, str | os.PathLike):
        raise InputError(f'Expected samples, not a file name. Read the file first: load_samples({os.fspath(s)!r}).')
    if (advice := conversion_advice(s)) and not _is_model(s):
        raise InputError(f'The {type(s).__name__} has no transfer function. {advice}')
    is_whole = hasattr(s, 'omega') or (isinstance(s, tuple) and len(s) == 2 and np.ndim(s[0]) > 0)
    if is_whole and is_order(Hs):
        raise InputError(
            f'The second argument is Hs, not the order. Call fit(samples, r={Hs}), or reduce({Hs}) on a reductor.'
        )
    if is_order(s) and Hs is not None and not np.isscalar(Hs) and not callable(Hs):
        raise InputError(f'The samples come first and the order later. Call fit(samples, r={s}).')
    is_model = not is_whole and _is_model(s)
    if _is_axis(Hs) and (is_model or (isinstance(s, np.ndarray) and np.iscomplexobj(s) and not _is_on_axis(s))):
        raise InputError('The arguments are swapped. The points s come first, and the values or the model second.')


def _is_model(value: Any) -> bool:
    return callable(value) or hasattr(value, 'transfer_function') or hasattr(value, 'eval_tf')


def _is_on_axis(points: Any) -> bool:
    return points.squeeze().ndim == 1 and (np.allclose(points.real, 0) or not points.imag.any())


def _is_axis(value: Any) -> bool:
    """Tell whether these are ascending frequencies, or such points on the imaginary axis."""
    if not isinstance(value, np.ndarray) or value.ndim != 1 or value.dtype.kind not in 'iufc' or len(value) < 2:
        return False
    omega = value.real + value.imag
    return not (value.real.any() and value.imag.any()) and bool(omega[0] >= 0 and np.all(np.diff(omega) > 0))
