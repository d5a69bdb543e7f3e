"""State-space realizations of transfer functions.

The roots of a polynomial of high degree are far more sensitive than its coefficients. So zeros and poles are never
multiplied out: they become sections of the first or second order in series.
"""

from typing import Any

import numpy as np
import scipy.linalg as spla

from pymor_spa.errors import ImproperModelError, InputError
from pymor_spa.linalg.basics import Array
from pymor_spa.models.state_space import real_matrix

#: A realization consists of the matrices A, B, C and D.
Realization = tuple[Array, Array, Array, Array]


def from_polynomials(numerators: Any, denominators: Any) -> Realization:
    """Return a companion form, with one block for each distinct denominator in a column."""
    # control.tf2ss needs slycot for several channels, and both its backends drop small coefficients.
    p = len(numerators)
    m = len(numerators[0])
    D = np.zeros((p, m))
    # The columns of C for each block, by its input and its monic denominator.
    output_blocks: dict[tuple[int, tuple[float, ...]], Array] = {}
    for i, j in np.ndindex(p, m):
        numerator = np.trim_zeros(np.asarray(numerators[i][j], float), 'f')
        denominator = np.trim_zeros(np.asarray(denominators[i][j], float), 'f')
        if len(numerator) > len(denominator):
            raise _improper_error(i, j)
        numerator = np.pad(numerator, (len(denominator) - len(numerator), 0)) / denominator[0]
        denominator = denominator / denominator[0]
        D[i, j] = numerator[0]
        if len(denominator) > 1 and numerator.any():
            block = output_blocks.setdefault((j, tuple(denominator)), np.zeros((p, len(denominator) - 1)))
            block[i] = (numerator - D[i, j] * denominator)[1:]
    A = spla.block_diag(np.zeros((0, 0)), *(spla.companion(denominator) for _, denominator in output_blocks))
    input_blocks = [np.outer(np.eye(len(denominator) - 1)[0], np.eye(m)[j]) for j, denominator in output_blocks]
    B = np.vstack([np.zeros((0, m)), *input_blocks])
    C = np.hstack([np.zeros((p, 0)), *output_blocks.values()])
    return A, B, C, D


def from_roots(zeros: Array, poles: Array, gain: float, discrete: bool) -> Realization:
    """Return sections in series, for one input and one output."""
    from scipy.signal import zpk2sos  # slow to import

    if len(zeros) > len(poles):
        raise _improper_error(0, 0)
    # In discrete time the sections are polynomials in z − 1, whose coefficients resolve slow poles.
    origin = float(discrete)
    gain = real_matrix('The gain', gain).item()
    try:
        sections = zpk2sos(zeros - origin, poles - origin, 1, analog=True)
    except ValueError as error:
        raise InputError('Only real models are supported. Give each complex zero and pole its conjugate.') from error
    A = np.zeros((0, 0))
    B = np.zeros((0, 1))
    C = np.zeros((1, 0))
    D = np.sign([[gain]])
    section_gain = abs(gain) ** (1 / len(sections))  # the whole gain of a filter may overflow when it is squared
    for section in sections:
        a, b, c, d = from_polynomials([[section_gain * section[:3]]], [[section[3:]]])
        A = np.block([[a, b @ C], [np.zeros((len(A), len(a))), A]])
        B = np.vstack([b @ D, B])
        C = np.hstack([c, d @ C])
        D = d @ D
    return A + origin * np.eye(len(A)), B, C, D


def _improper_error(output: int, input: int) -> ImproperModelError:
    return ImproperModelError(
        f'The transfer function from input {input} to output {output} is improper: its numerator has the higher '
        'degree. Subtract the polynomial part, or add a fast pole.'
    )
