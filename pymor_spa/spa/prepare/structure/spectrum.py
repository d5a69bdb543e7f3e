"""Dividing the poles of a modal form, without a Schur decomposition for the stable modes that stand alone.

With ω² = k/m and δ = d/2m, a mode has A = [[0, ω], [−ω, −2δ]] in the states (√k·q, √m·q̇). A rotation turns that into
its Schur form: by 45° into [[−δ, ω − δ], [−ω − δ, −δ]] if it oscillates, and else into [[λ₁, 2ω], [0, λ₂]] with its
real poles. A mode without mass has the one pole −k/d, or is static if it has no damping either.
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
    """Return the stable part, with all of D and the lifting of the massless modes, and the unstable part.

    The bases are those of the first-order form. `tolerance` is the relative error of the ports.
    """
    k = form.stiffness
    m = form.mass
    d = form.damping.diagonal()
    is_stable = _is_stable_alone(form, margin or 0)
    is_elastic = is_stable & (m > 0)
    is_massless = is_stable & (m == 0)
    is_undamped = ~form.is_coupled & (d == 0)
    is_static = is_undamped & (m == 0)
    is_rigid = is_undamped & (k == 0)
    needs_schur_form = ~(is_stable | is_static | is_rigid)

    rest = _schur_spectrum(form.of(needs_schur_form), margin)
    stable = joined(
        [
            _in_all_modes(rest.stable, needs_schur_form),
            _in_all_modes(_elastic_part(form.of(is_elastic)), is_elastic),
            _in_all_modes(_massless_part(form.of(is_massless)), is_massless),
        ]
    )
    unstable = _in_all_modes(rest.unstable, needs_schur_form)
    slowest = float(min(abs(np.append(stable.poles, unstable.poles)), default=rest.slowest))
    rigid = _rigid_body_part(form.of(is_rigid), slowest)
    zero = joined([_in_all_modes(rest.zero, needs_schur_form), _in_all_modes(rigid, is_rigid)])

    # The positions of the static modes follow the input at once, and so do the velocities of the massless ones.
    lifting = np.vstack([_divided_rows(form.B, k, is_static), _divided_rows(form.B, d, is_massless)])
    D = form.D + rest.D + np.hstack([form.Cp, form.Cv]) @ lifting
    polynomial = _static_velocities(form, lifting[: len(m)], tolerance)
    polynomial = polynomial + (0 if rest.polynomial is None else rest.polynomial)
    lifting[np.tile(needs_schur_form, 2)] = 0 if rest.lifting is None else rest.lifting

    spectrum = Spectrum(stable, zero, unstable, D, lifting, slowest, polynomial if polynomial.any() else None)
    stable = replace(stable, system=replace(stable.system, D=D), lifting=lifting if lifting.any() else None)
    return stable, minimal_unstable_part(form.first_order(), spectrum)


def _is_stable_alone(form: ModalForm, margin: float) -> Array:
    """Tell which modes are coupled to no other, and decay faster than the margin asks."""
    k = form.stiffness
    m = form.mass
    d = form.damping.diagonal()
    with np.errstate(all='ignore'):
        oscillates = d * d < 4 * m * k
        decay_rate = np.where(oscillates, d / (2 * m), 2 * k / (d + np.sqrt(d * d - 4 * m * k)))
    is_damped = d > 2 * undamped_ratio() * np.sqrt(abs(m * k))
    return ~form.is_coupled & (k > 0) & is_damped & (decay_rate > margin)


def _schur_spectrum(form: ModalForm, margin: float | None) -> Spectrum:
    """Divide the poles of any modes, by the Schur form of their first-order system with D = 0."""
    system = replace(form.first_order(), D=0 * form.D)
    if system.order == 0:
        empty = Projection.empty(system)
        return Spectrum(empty, empty, empty, system.D, lifting=None, slowest=1)
    return divide_spectrum(system, margin, careful=False)


def _static_velocities(form: ModalForm, static_positions: Array, tolerance: float) -> Array:
    """Return the factor of s that velocity outputs see of the static modes, or 0 if errors in the ports explain it."""
    factor = form.Cv @ static_positions
    roots = np.sqrt(abs(form.stiffness))
    has_stiffness = form.stiffness > 0
    input_norm = norm(_divided_rows(form.B, roots, has_stiffness))
    output_norm = norm(_divided_rows(form.Cv.T, roots, has_stiffness))
    return factor if norm(factor) > tolerance * (input_norm * output_norm) else 0 * factor


def _divided_rows(matrix: Array, divisors: Array, chosen: Array) -> Array:
    """Divide the chosen rows, and clear the others."""
    return matrix / np.where(chosen, divisors, np.inf)[:, None]


def _elastic_part(form: ModalForm) -> Projection:
    """Return the Schur form of stable modes with a mass, which has one 2×2 block for each."""
    omega = form.frequencies
    delta = form.damping.diagonal() / (2 * form.mass)
    oscillates = delta < omega
    fast_pole_advice = -delta - np.sqrt((delta**2 - omega**2).clip(0))
    slow_pole = omega**2 / fast_pole_advice

    # These arrays have the shape (2, 2, modes).
    blocks = np.where(
        oscillates,
        [[-delta, omega - delta], [-omega - delta, -delta]],
        [[slow_pole, 2 * omega], [0 * omega, fast_pole_advice]],
    )
    angle = np.where(oscillates, np.pi / 4, np.arctan(omega / fast_pole_advice))
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    roots = np.sqrt([form.stiffness, form.mass])[:, None]
    right = rotation / roots
    left = rotation * np.array([roots[0], 1 / roots[1]])

    # The first-order form has all positions and then all velocities, while a block's two states are neighbours.
    count = len(omega)
    modes = np.arange(count)
    A, V, W = np.zeros((3, 2 * count, 2 * count))
    for i, j in np.ndindex(2, 2):
        A[2 * modes + i, 2 * modes + j] = blocks[i, j]
        V[modes + i * count, 2 * modes + j] = right[i, j]
        W[modes + i * count, 2 * modes + j] = left[i, j]
    return _with_ports(form, A, V, W)


def _massless_part(form: ModalForm) -> Projection:
    """Return the poles −k/d of damped modes without mass."""
    d = form.damping.diagonal()
    identity = np.eye(len(form.mass))
    A = np.diag(-form.stiffness / d)
    return _with_ports(form, A, np.vstack([identity, A]), np.vstack([identity, identity / d]))


def _rigid_body_part(form: ModalForm, slowest: float) -> Projection:
    """Return the double integrators of undamped rigid-body modes.

    With the velocities in units of the `slowest` other pole, each is scaled like that one.
    """
    count = len(form.mass)
    ones = np.ones(count)
    V = np.diag(np.append(ones, slowest * ones))
    W = np.diag(np.append(ones, 1 / (slowest * form.mass)))
    return _with_ports(form, slowest * np.eye(2 * count, k=count), V, W)


def _with_ports(form: ModalForm, A: Array, V: Array, W: Array) -> Projection:
    """Complete a spectral projection of the first-order form with its B and C."""
    B = W[len(form.mass) :].T @ form.B
    C = np.hstack([form.Cp, form.Cv]) @ V
    return Projection(StateSpace(A, B, C, 0 * form.D), V, W)


def _in_all_modes(part: Projection, chosen: Array) -> Projection:
    """Return a part of the chosen modes with its bases in all modes."""
    V, W = np.zeros((2, 2 * len(chosen), part.order))
    states = np.tile(chosen, 2)
    V[states] = part.V
    W[states] = part.W
    return Projection(part.system, V, W)
