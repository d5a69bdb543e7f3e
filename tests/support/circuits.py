"""Small networks, and the elements of a subcircuit."""

import numpy as np
import pytest

from pymor_spa import load_samples
from support.models import lti


def elements(path):
    return [line.split() for line in path.read_text().splitlines() if line[0] not in '*.+']


def tee(s):
    """The impedances of an unequal T network for about a gigahertz."""
    s = s[:, None, None] / 1e9
    return np.diag([20, 0]) / (1 + s / 7) + np.diag([5, 35]) + 90 * (s + 0.4) / (s**2 + s + 4) * np.ones((2, 2))


def touchstone(folder, parameter, values, ohms=(50, 50), modes=''):
    hertz = np.append(0, np.geomspace(1e7, 1e10, 40))
    lines = ['[Version] 2.0', f'# Hz {parameter} RI', '[Number of Ports] 2', '[Two-Port Data Order] 12_21']
    lines += [f'[Reference] {ohms[0]} {ohms[1]}', *[f'[Mixed-Mode Order] {modes}'] * bool(modes), '[Network Data]']
    for f, matrix in zip(hertz, values(2j * np.pi * hertz), strict=True):
        lines.append(' '.join(map(repr, [float(f), *matrix.ravel().copy().view(float).tolist()])))
    pytest.importorskip('skrf')
    (folder / 'tee.ts').write_text('\n'.join([*lines, '[End]']))
    return load_samples(folder / 'tee.ts')


def series(R=2.0, L=1e-3, C=1e-6):
    """The impedance R + sL + 1/(sC)."""
    E = np.array([[0, 1, 0], [0, 0, 0], [0, 0, C]])
    return lti((np.diag([1.0, 1, 0]), np.array([[0], [-1.0], [1]]), np.array([[L, 0, 1]]), np.array([[R]]), E))
