"""The bilinear transform from discrete to continuous time."""

from dataclasses import replace

import numpy as np

from pymor_spa.systems.matrices import Matrices


def bilinear(system: Matrices) -> Matrices:
    """Return H((1 + s)/(1 − s)) for a dense system with E = I. Its Gramians and its gains are the same."""
    identity = np.eye(system.order)
    inverse = np.linalg.inv(system.A + identity)
    B, C = np.sqrt(2) * inverse @ system.B, np.sqrt(2) * system.C @ inverse
    D = system.D - system.C @ inverse @ system.B
    return replace(system, A=identity - 2 * inverse, B=B, C=C, D=D, sampling_time=0)
