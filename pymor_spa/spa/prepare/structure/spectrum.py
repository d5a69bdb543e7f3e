"""Dividing the poles of a modal form, without a Schur decomposition for the stable modes that stand alone.

With ω² = k/m and δ = d/2m, a mode has A = [[0, ω], [−ω, −2δ]] in the states (√k·q, √m·q̇). A rotation turns that into
its Schur form: by 45° into [[−δ, ω − δ], [−ω − δ, −δ]] if it oscillates, and else into [[λ₁, 2ω], [0, λ₂]] with its
real poles. A mode without mass has the one pole −k/d, or none if it has no damping either.
"""

from dataclasses import replace

import numpy as np

from pymor_spa.linalg.basics import Array, norm
from pymor_spa.linalg.precision import undamped_ratio
from pymor_spa.models.modal_form import ModalForm
from pymor_spa.models.projection import Projection, joined
from pymor_spa.models.state_space import StateSpace
from pymor_spa.spa.prepare.dense.spectrum import divide_spectrum
from pymor_spa.spa.prepare.minimal_realization import minimal_unstable_part
from pymor_spa.spa.prepare.unstable_part import Spectrum, UnstablePart


def divide_modes(form: ModalForm, margin: float | None, tolerance: float) -> tuple[Projection, UnstablePart]:
    """Return the stable part, with all of D and the lifting of the massless modes, and the kept part.

    The bases are those of the first-order form. `tolerance` is the relative error of the ports.
    """
    k, m, d, count = form.stiffness, form.mass, form.damping.diagonal(), len(form.mass)
    with np.errstate(all='ignore'):
        decay = np.where(d * d < 4 * m * k, d / (2 * m), 2 * k / (d + np.sqrt(d * d - 4 * m * k)))
    is_stable = ~form.is_coupled & (k > 0) & (d > 2 * undamped_ratio() * np.sqrt(abs(m * k))) & (decay > (margin or 0))
    moving, creeping = is_stable & (m > 0), is_stable & (m == 0)
    static, free = (~form.is_coupled & (d == 0) & (values == 0) for values in (m, k))
    others = ~(is_stable | static | free)

    rest = _divided(form.of(others), margin)
    parts = (rest.stable, others), (_moving(form.of(moving)), moving), (_creeping(form.of(creeping)), creeping)
    stable, unstable = joined([_placed(*each) for each in parts]), _placed(rest.unstable, others)
    slowest = float(min(abs(np.append(stable.poles, unstable.poles)), default=rest.slowest))
    zero = joined([_placed(rest.zero, others), _placed(_free(form.of(free), slowest), free)])

    lifting = np.vstack([_over(form.B, k, static), _over(form.B, d, creeping)])
    D, polynomial = form.D + rest.D + np.hstack([form.Cp, form.Cv]) @ lifting, form.Cv @ lifting[:count]
    gross = np.prod([norm(_over(ports, np.sqrt(abs(k)), k > 0)) for ports in (form.B, form.Cv.T)])
    polynomial = polynomial * (norm(polynomial) > tolerance * gross) + (
        0 if rest.polynomial is None else rest.polynomial
    )
    lifting[np.tile(others, 2)] = 0 if rest.lifting is None else rest.lifting
    spectrum = Spectrum(stable, zero, unstable, D, lifting, slowest, polynomial if polynomial.any() else None)
    stable = replace(stable, system=replace(stable.system, D=D), lifting=lifting if lifting.any() else None)
    return stable, minimal_unstable_part(form.first_order(), spectrum)


def _divided(form: ModalForm, margin: float | None) -> Spectrum:
    system = replace(form.first_order(), D=0 * form.D)
    empty = Projection.empty(system)
    return divide_spectrum(system, margin, False) if system.order else Spectrum(empty, empty, empty, system.D, None, 1)


def _over(matrix: Array, divisors: Array, chosen: Array) -> Array:
    """Divide the chosen rows, and clear the others."""
    return matrix / np.where(chosen, divisors, np.inf)[:, None]


def _moving(form: ModalForm) -> Projection:
    omega, delta = form.frequencies, form.damping.diagonal() / (2 * form.mass)
    oscillates, fast = delta < omega, -delta - np.sqrt((delta**2 - omega**2).clip(0))
    slow, angle = omega**2 / fast, np.where(oscillates, np.pi / 4, np.arctan(omega / fast))
    blocks = np.where(
        oscillates, [[-delta, omega - delta], [-omega - delta, -delta]], [[slow, 2 * omega], [0 * omega, fast]]
    )
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    roots = np.sqrt([form.stiffness, form.mass])[:, None]
    right, left = rotation / roots, rotation * np.array([roots[0], 1 / roots[1]])
    own, pairs = np.arange(len(omega)), 2 * np.arange(len(omega))
    A, V, W = np.zeros((3, 2 * len(omega), 2 * len(omega)))
    for i, j in np.ndindex(2, 2):
        A[pairs + i, pairs + j] = blocks[i, j]
        V[own + i * len(own), pairs + j], W[own + i * len(own), pairs + j] = right[i, j], left[i, j]
    return _part(form, A, V, W)


def _creeping(form: ModalForm) -> Projection:
    d, identity = form.damping.diagonal(), np.eye(len(form.mass))
    A = np.diag(-form.stiffness / d)
    return _part(form, A, np.vstack([identity, A]), np.vstack([identity, identity / d]))


def _free(form: ModalForm, rate: float) -> Projection:
    """With the velocities in units of this rate, a rigid-body mode is scaled like the slowest of the others."""
    ones = np.ones(len(form.mass))
    right, left = np.diag(np.append(ones, rate * ones)), np.diag(np.append(ones, 1 / (rate * form.mass)))
    return _part(form, rate * np.eye(len(right), k=len(ones)), right, left)


def _part(form: ModalForm, A: Array, right: Array, left: Array) -> Projection:
    B, C = left[len(form.mass) :].T @ form.B, np.hstack([form.Cp, form.Cv]) @ right
    return Projection(StateSpace(A, B, C, 0 * form.D), right, left)


def _placed(part: Projection, chosen: Array) -> Projection:
    """Return a part of the chosen modes with its bases in all modes."""
    right, left = np.zeros((2, 2 * len(chosen), part.order))
    right[np.tile(chosen, 2)], left[np.tile(chosen, 2)] = part.V, part.W
    return Projection(part.system, right, left)
