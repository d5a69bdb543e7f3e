"""The Cayley transform z = (1 + s)/(1 − s), which takes the left half-plane to the unit disc.

A discrete-time model (A, B, C, E) has the Gramians of the continuous-time model (A − E, √2 B, √2 C, A + E), and

    zE − A = (s (A + E) − (A − E)) / (1 − s).

Antoulas, "Approximation of Large-Scale Dynamical Systems", SIAM, 2005, section 4.3.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.schur import block_eigenvalues
from pymor_spa.models.state_space import StateSpace
from pymor_spa.pencils.multigrid_pencil import fastest_pencil
from pymor_spa.pencils.pencil import Pencil, ReusableAnalysis

#: The transform multiplies B and C by this factor.
PORT_FACTOR = np.sqrt(2)


def to_disc(s: Any) -> Any:
    """Return z for points s. The result is not finite at s = 1."""
    with np.errstate(divide='ignore', invalid='ignore'):
        return np.divide(1 + s, 1 - s)


def to_half_plane(z: Any) -> Any:
    """Return s for points z. The result is not finite at z = −1."""
    with np.errstate(divide='ignore', invalid='ignore'):
        return np.divide(z - 1, z + 1)


def boundary_points(omega: Array, discrete: bool) -> Array:
    """Return the points on the boundary of stability for frequencies of the continuous-time pencil."""
    return to_disc(1j * omega) if discrete else 1j * omega


def continuous_poles(form: StateSpace) -> Array:
    """Return the poles of the continuous-time pencil, for a system in Schur form."""
    poles = block_eigenvalues(form.A)
    return to_half_plane(poles) if form.discrete else poles


def transformed_pair(A: Any, E: Any) -> tuple[Any, Any]:
    """Return the continuous-time A and E, for matrices or pyMOR operators."""
    return A - E, A + E


def discrete_pair(A: Any, E: Any) -> tuple[Any, Any]:
    """Undo `transformed_pair`."""
    return (E + A) / 2, (E - A) / 2


def continuous_pair(system: StateSpace) -> tuple[Any, Any]:
    """Return A and E of the continuous-time pencil. In continuous time those are the system's own."""
    return transformed_pair(system.A, system.mass) if system.discrete else (system.A, system.E)


def continuous_pencil(system: StateSpace, like: ReusableAnalysis | None = None) -> Pencil:
    """Return the pencil whose Lyapunov equations give the system's Gramians."""
    columns = system.B.shape[1]
    if not np.array_equal(system.B, system.C.T):
        columns += len(system.C)
    return fastest_pencil(*continuous_pair(system), system.precision, columns, like)


def pencil_weights(point: Any, discrete: bool) -> tuple[Any, Any]:
    """Return the weights of the two matrices of `continuous_pencil` that make A − point·E."""
    return ((1 + point) / 2, (1 - point) / 2) if discrete else (1, -point)


def in_continuous_time(system: StateSpace) -> StateSpace:
    """Return a dense system with E = I, with the same Gramians and gains. A quasi-triangular A stays so."""
    if not system.discrete:
        return system
    identity = np.eye(system.order)
    difference, total = transformed_pair(system.A, identity)
    inverse = np.linalg.inv(total)
    B = PORT_FACTOR * inverse @ system.B
    C = PORT_FACTOR * system.C @ inverse
    D = system.D - system.C @ inverse @ system.B
    return replace(system, A=inverse @ difference, B=B, C=C, D=D, sampling_time=0)
