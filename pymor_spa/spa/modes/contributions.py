"""Singular perturbation in modal coordinates: some modes stay, and the others follow the load at once.

A mode with the ports b, c for positions and c' for velocities then leaves the error

    (c + s·c') b / (k + sd + s²m) − c b / k.

Its *contribution* is the peak gain of that. With x = ω/√(k/m) and the damping ratio ζ, the part with c has its one peak
at x² = (1 + √(1 + 8ζ²))/2, and the part with c' at x = 1. The sum of the contributions bounds the whole error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymor_spa.linalg.basics import Array, svd
from pymor_spa.models.modal_form import ModalForm

#: Modes whose mass, stiffness and damping agree to this fraction can be mixed freely, as those of a square bar can.
_EQUAL_MODES_RTOL = 1e-9


@dataclass(frozen=True, repr=False)
class ModeTable:
    """The modes that `LRSPAReductor.reduce_to_modes` has kept, in the order of the result's unknowns."""

    #: The undamped frequencies in rad/s. That of a rigid-body mode is 0, and that of an unstable mode is negative.
    frequencies: Array
    #: The damping ratios, such as 0.01 for 1%. They are NaN for rigid-body and unstable modes.
    damping_ratios: Array
    #: The largest error that leaving each mode out would add. It is `inf` for those that have to stay.
    contributions: Array
    #: The bound on the error of the result, at all frequencies or in the band.
    error_bound: float

    def __repr__(self) -> str:
        columns = zip(self.frequencies, self.damping_ratios, self.contributions, strict=True)
        lines = [
            f'{k:4}  {omega / (2 * np.pi):13.7g}  {omega:13.7g}  {ratio:13.4g}  {size:12.3e}'.replace(' nan', 'none')
            for k, (omega, ratio, size) in enumerate(columns, 1)
        ]
        return '\n'.join([f'Mode  {"Hz":>13}  {"rad/s":>13}  Damping ratio  Contribution', *lines])


def uncoupled(form: ModalForm) -> tuple[ModalForm, Array]:
    """Return the form with a diagonal damping, and a rotation of its equal modes after which the fewest are loaded."""
    damping = form.damping.diagonal()
    rotation = np.eye(len(form.mass))
    for group in _groups_of_equal_modes(form):
        roots = np.sqrt(form.mass[group])
        # The columns of zeros make the thin SVD return a whole basis.
        loads = np.pad(form.B[group] / roots[:, None], [(0, 0), (0, len(group))])
        rotation[np.ix_(group, group)] = svd(loads)[0] * roots / roots[:, None]
    rotated = replace(
        form, damping=np.diag(damping), B=rotation.T @ form.B, Cp=form.Cp @ rotation, Cv=form.Cv @ rotation
    )
    return rotated, rotation


def _groups_of_equal_modes(form: ModalForm) -> list[Array]:
    """Return the indices of each group of two or more modes with the same k/m and d/m."""
    with_mass = np.flatnonzero(form.mass > 0)
    coefficients = np.array([form.stiffness, form.damping.diagonal()])[:, with_mass] / form.mass[with_mass]
    order = np.lexsort(coefficients[::-1])
    ascending = coefficients[:, order]
    differs_from_next = np.any(abs(np.diff(ascending)) > _EQUAL_MODES_RTOL * abs(ascending[:, 1:]), axis=0)
    groups = np.split(with_mass[order], np.flatnonzero(differs_from_next) + 1)
    return [group for group in groups if len(group) > 1]


def contributions(form: ModalForm, bands: Sequence[tuple[float, float]], tolerance: float) -> Array:
    """Return the contribution of each mode within the bands, or at all frequencies if there are none.

    A mode that is not stable has to stay, and gets `inf`. It gets 0 instead if its stiffness is not negative, and its
    residue is within the relative `tolerance` of nothing.
    """
    k = form.stiffness
    m = form.mass
    d = form.damping.diagonal()
    b = np.linalg.norm(form.B, axis=1)
    cp = np.linalg.norm(form.Cp.T, axis=1)
    cv = np.linalg.norm(form.Cv.T, axis=1)
    peaks = np.zeros(len(k))
    with np.errstate(all='ignore'):
        velocity_peak_frequency = np.sqrt(k / m)
        position_peak_frequency = velocity_peak_frequency * np.sqrt((1 + np.sqrt(1 + 2 * d**2 / (k * m))) / 2)
        for band in bands or [(0, np.inf)]:
            s = 1j * np.clip(position_peak_frequency, *band)
            position_error = abs(1 / (k + s * d + s * s * m) - 1 / k)
            s = 1j * np.clip(velocity_peak_frequency, *band)
            velocity_error = abs(s / (k + s * d + s * s * m))
            # Without mass, both rise to a limit.
            output_error = np.where(m > 0, cp * position_error + cv * velocity_error, cp / k + cv / d)
            peaks = np.maximum(peaks, b * output_error)
        residues = np.where(m > 0, b * (cp + cv) / m, 0)
    is_static = (m == 0) & (d == 0)
    is_stable = (k > 0) & (d > 0)
    must_stay = (k < 0) | (residues > tolerance * residues[~is_stable].max(initial=0))
    return np.select([is_static, is_stable, must_stay], [0, peaks, np.inf], 0)


def static_states(form: ModalForm, kept: Array) -> Array:
    """Return how far each of the other modes moves under a unit of each load."""
    return form.B / np.where(kept | (form.stiffness <= 0), np.inf, form.stiffness)[:, None]


def residualized(form: ModalForm, kept: Array) -> ModalForm:
    """Return the kept modes, with the static response of the others in D."""
    return replace(form.of(kept), D=form.D + form.Cp @ static_states(form, kept))
