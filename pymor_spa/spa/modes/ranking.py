"""The modes of a structure in the order of their contributions, and the model that each number of them makes."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from pymor.models.iosys import SecondOrderModel

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array, gains
from pymor_spa.models.modal_form import ModalForm
from pymor_spa.models.normal_modes import NormalModes
from pymor_spa.models.second_order import SecondOrder, max_entry_error
from pymor_spa.models.state_space import StateSpace
from pymor_spa.response.grids import Bands, covering_grid
from pymor_spa.spa.modes.contributions import ModeTable, contributions, residualized, static_states, uncoupled
from pymor_spa.spa.prepare.port_scaling import PortScaling
from pymor_spa.spa.prepare.structure.spectrum import divide_modes
from pymor_spa.spa.residualize.reconstruction import ModalStates
from pymor_spa.spa.verify.intermediate import Intermediate

#: The coupling is measured on a grid of this fineness.
_GRID_FINENESS = 0.5
#: A peak between the points of that grid may be this much higher.
_GRID_SAFETY_FACTOR = 1.05
#: The modes within this factor of the lowest unresolved one are the next to be resolved.
_NEXT_MODES_SPAN = 1.2
#: The others take long to resolve, which is worth it only if it lowers the error by this factor.
_MIN_IMPROVEMENT = 2
#: The modal overlap is high where the gain exceeds a mode's contribution by this factor. Symmetry alone makes pairs.
_MAX_MODAL_OVERLAP = 2.5


class Coupling(NamedTuple):
    """How much the damping between the modes matters."""

    #: The largest change of the response from leaving that damping out.
    error: float
    #: The peak gain with that damping.
    peak_gain: float


class Ranking:
    """The modes of an intermediate model by their contributions, and the result for each number of them."""

    def __init__(self, intermediate: Intermediate, bands: Bands) -> None:
        self._intermediate = intermediate
        self._bands = bands
        self._modes = cast(NormalModes, intermediate.decomposition.modes)
        self._tolerance = max_entry_error(cast(SecondOrder, intermediate.model.structure))
        _check_separable(intermediate)
        self._form, self._rotation = uncoupled(self._modes.form)
        self.contributions = contributions(self._form, bands, self._tolerance)
        is_resolved = self._modes.is_resolved
        self._is_resolved = np.ones(len(self._form.mass), bool) if is_resolved is None else is_resolved

        can_be_kept = self._is_resolved & (self._form.mass > 0) & (self.contributions > 0)
        order = np.argsort(-self.contributions, kind='stable')
        #: The modes that can be kept, from the largest contribution down.
        self.order = order[can_be_kept[order]]
        #: So many modes are not stable, and have to be kept.
        self.min_count = int(np.isinf(self.contributions).sum())

    def count(self, max_count: int | None, tol: float | None) -> int | None:
        """Return the fewest modes that meet `tol`, but no more than `max_count`, or `None` if there are not so many."""
        meets_tol = self.bounds[1:] <= (tol or -1)  # no bound is negative
        candidates = []
        if meets_tol.any():
            candidates.append(1 + int(meets_tol.argmax()))
        if max_count:
            candidates.append(int(max_count))
        if not candidates or min(candidates) > len(self.order):
            return None
        return min(candidates)

    def kept(self, count: int) -> Array:
        """Tell for each mode whether it is among the first `count`."""
        return np.isin(np.arange(len(self.contributions)), self.order[:count])

    def unresolved_dominant_frequency(self, count: int) -> float | None:
        """Return the frequency of a mode that is not resolved yet, but matters more than one of the kept ones.

        Where many such modes overlap, none makes up much of the gain. Their sum stays in the error anyway, so a
        smaller mode is of interest only if it is the next one up.
        """
        is_unresolved = ~self._is_resolved & self._form.is_elastic
        if not is_unresolved.any():
            return None
        form = self._form.of(is_unresolved)
        omega = self._frequencies[is_unresolved]
        peaks = self.contributions[is_unresolved]
        outputs = form.outputs(1j * omega)
        states = form.states(1j * omega)
        stands_out = _MAX_MODAL_OVERLAP * peaks > gains(outputs @ states)
        overlap_gain = gains(outputs @ (states * ~stands_out[:, None])).max()

        smallest_kept = self.contributions[self.order[count - 1]]
        is_next = omega <= _NEXT_MODES_SPAN * omega.min()
        threshold = np.where(is_next, smallest_kept, _MIN_IMPROVEMENT * max(overlap_gain, smallest_kept))
        is_dominant = stands_out & (peaks > threshold)
        return float(omega[np.argmax(peaks * is_dominant)]) if is_dominant.any() else None

    @cached_property
    def bounds(self) -> Array:
        """The error bound in the bands, for each count from 0 on."""
        unavoidable = np.delete(self.contributions, self.order).sum() + self.coupling.error
        tails = np.append(self.contributions[self.order][::-1].cumsum()[::-1], 0)
        return tails + unavoidable + self._intermediate.uncertainty.largest_in(self._bands)

    def plain_bound(self, count: int) -> float:
        """Return the error bound at all frequencies, whatever the bands are."""
        dropped = contributions(self._form, (), self._tolerance)[~self.kept(count)].sum()
        return float(dropped + self.coupling.error + self._intermediate.uncertainty.largest)

    @cached_property
    def coupling(self) -> Coupling:
        if not self._modes.form.is_coupled.any():
            return Coupling(0.0, 0.0)
        coupled = cast(StateSpace, self._intermediate.compressed.system)
        separate = self._stable_system(self._form)
        points = 1j * covering_grid(np.concatenate([coupled.poles(), separate.poles()]), 0, _GRID_FINENESS)
        response = coupled.response(points)
        error = float(gains(response - separate.response(points)).max())
        return Coupling(_GRID_SAFETY_FACTOR * error, float(gains(response).max()))

    def stable_part(self, count: int) -> StateSpace:
        """Return the stable part of the result in first-order form."""
        return self._stable_system(self._reduced(count))

    def result(self, count: int, ports: PortScaling) -> tuple[SecondOrderModel, ModeTable, ModalStates]:
        """Return the model with `count` modes, their table, and the map back to the user's unknowns.

        The modes have the mass 1, ascend in frequency, and move with their largest load.
        """
        kept = self.kept(count)
        form = self._reduced(count)
        order = np.argsort(self._frequencies[kept], kind='stable')
        largest_loads = form.B[np.arange(count), abs(form.B).argmax(axis=1)]
        signs = np.where(largest_loads < 0, -1, 1)
        to_modes = np.diag(signs / np.sqrt(form.mass))[:, order]

        frequencies = self._frequencies[kept][order]
        K = np.diag(frequencies * abs(frequencies))
        damping = to_modes.T @ form.damping @ to_modes
        # Only B, C and D of this system count. It carries them through the scaling of the ports.
        positions = ports.unscaled(StateSpace(damping, to_modes.T @ form.B, form.Cp @ to_modes, form.D))
        Cv = ports.unscaled(replace(positions, C=form.Cv @ to_modes)).C if form.Cv.any() else None
        model = SecondOrderModel.from_matrices(np.eye(count), damping, K, positions.B, positions.C, Cv, positions.D)

        ratios = damping.diagonal() / np.where(frequencies > 0, 2 * frequencies, np.nan)
        table = ModeTable(frequencies, ratios, self.contributions[kept][order], float(self.bounds[count]))
        return model, table, self._modal_states(kept, to_modes, ports)

    def _modal_states(self, kept: Array, to_modes: Array, ports: PortScaling) -> ModalStates:
        """Return the shapes of the result's modes and the static response of the others, in the user's unknowns."""
        dynamic = np.eye(len(kept))[:, kept] @ to_modes
        static = static_states(self._form, kept) @ ports.scaled_inputs(np.eye(self._form.B.shape[1]))
        shapes = self._modes.shapes @ (self._rotation @ np.hstack([dynamic, static]))
        free_states = self._intermediate.model.free_states
        free_positions = free_states[: free_states.shape[0] // 2, : len(shapes)]
        return ModalStates(*np.hsplit(free_positions @ shapes, [dynamic.shape[1]]))

    @cached_property
    def _frequencies(self) -> Array:
        """The undamped frequencies: negative for a negative stiffness, and NaN without mass."""
        eigenvalues = self._form.stiffness / np.where(self._form.mass > 0, self._form.mass, np.nan)
        return np.sign(eigenvalues) * np.sqrt(abs(eigenvalues))

    def _reduced(self, count: int) -> ModalForm:
        """Residualize all but `count` modes, and correct D so that the DC gain is the original's to the last digit."""
        form = residualized(self._form, self.kept(count))
        sample = self._intermediate.reference.at_matching_point(0.0)
        if sample is None:
            return form
        mismatch = sample.value - sample.value_of(self._stable_system(form))
        return replace(form, D=form.D + mismatch.real)

    def _stable_system(self, form: ModalForm) -> StateSpace:
        return divide_modes(form, None, self._tolerance)[0].system


def _check_separable(intermediate: Intermediate) -> None:
    """Refuse a structure that separate modes cannot approximate with a bounded error."""
    form = cast(NormalModes, intermediate.decomposition.modes).form
    unstable_part = intermediate.unstable_part
    if unstable_part.is_improper:
        raise InputError('A velocity is measured where a load acts without mass, which no mode can hold. Use reduce().')
    if not form.is_coupled.any():
        return
    couples_rigid_or_negative_modes = np.any(form.is_coupled & (form.stiffness <= 0))
    if couples_rigid_or_negative_modes or unstable_part.system.poles().imag.any():
        raise InputError(
            'The damping couples the modes too strongly: rigid-body, undamped or unstable modes are among the coupled '
            'ones, so separate modes would have an error without a bound. Use reduce().'
        )
