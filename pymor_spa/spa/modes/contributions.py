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

#: Modes whose mass, stiffness and damping agree to this share can be mixed freely, as those of a square bar can.
_EQUAL = 1e-9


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
    damping, rotation = form.damping.diagonal(), np.eye(len(form.mass))
    moving = np.flatnonzero(form.mass > 0)
    rates = np.array([form.stiffness, damping])[:, moving] / form.mass[moving]
    order = np.lexsort(rates[::-1])
    differs = np.any(abs(np.diff(rates[:, order])) > _EQUAL * abs(rates[:, order[1:]]), axis=0)
    for group in np.split(moving[order], np.flatnonzero(differs) + 1):
        if len(group) > 1:
            roots = np.sqrt(form.mass[group])
            loads = np.pad(form.B[group] / roots[:, None], [(0, 0), (0, len(group))])
            rotation[np.ix_(group, group)] = svd(loads)[0] * roots / roots[:, None]
    ports = {'B': rotation.T @ form.B, 'Cp': form.Cp @ rotation, 'Cv': form.Cv @ rotation}
    return replace(form, damping=np.diag(damping), **ports), rotation


def contributions(form: ModalForm, bands: Sequence[tuple[float, float]], tolerance: float) -> Array:
    """A mode that is not stable has to stay, unless its share in the ports is within the `tolerance` of nothing."""
    k, m, d = form.stiffness, form.mass, form.damping.diagonal()
    b, c, v = (np.linalg.norm(ports, axis=1) for ports in (form.B, form.Cp.T, form.Cv.T))
    with np.errstate(all='ignore'):
        own, sizes = np.sqrt(k / m), np.zeros(len(k))
        worst = own * np.sqrt((1 + np.sqrt(1 + 2 * d**2 / (k * m))) / 2)
        for band in bands or [(0, np.inf)]:
            s, t = (1j * np.clip(omega, *band) for omega in (worst, own))
            position, velocity = abs(1 / (k + s * d + s * s * m) - 1 / k), abs(t / (k + t * d + t * t * m))
            # Without mass, both rise to a limit.
            sizes = np.maximum(sizes, b * np.where(m > 0, c * position + v * velocity, c / k + v / d))
        residues = np.where(m > 0, b * (c + v) / m, 0)
    is_stable, is_static = (k > 0) & (d > 0), (m == 0) & (d == 0)
    is_needed = (k < 0) | (residues > tolerance * residues[~is_stable].max(initial=0))
    return np.select([is_static, is_stable, is_needed], [0, sizes, np.inf], 0)


def static_states(form: ModalForm, kept: Array) -> Array:
    """Return how far each of the other modes moves under a unit of each load."""
    return form.B / np.where(kept | (form.stiffness <= 0), np.inf, form.stiffness)[:, None]


def residualized(form: ModalForm, kept: Array) -> ModalForm:
    return replace(form.of(kept), D=form.D + form.Cp @ static_states(form, kept))
