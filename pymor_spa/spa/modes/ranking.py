"""The modes of a structure in the order of their contributions, and the model that each number of them makes."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from pymor.models.iosys import SecondOrderModel

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Array, gains
from pymor_spa.models.modal_form import ModalForm
from pymor_spa.models.normal_modes import NormalModes
from pymor_spa.models.second_order import SecondOrder, tolerance
from pymor_spa.models.state_space import StateSpace
from pymor_spa.response.grids import Bands, covering_grid
from pymor_spa.spa.modes.contributions import ModeTable, contributions, residualized, static_states, uncoupled
from pymor_spa.spa.prepare.port_scaling import PortScaling
from pymor_spa.spa.prepare.structure.spectrum import divide_modes
from pymor_spa.spa.residualize.reconstruction import ModalStates
from pymor_spa.spa.verify.intermediate import Intermediate

#: The grid on which the coupling is measured, and how much higher a peak may be between its points.
_FINENESS, _BETWEEN = 0.5, 1.05
#: The modes within this factor of the lowest unresolved one are the next to be resolved.
_NEXT = 1.2
#: The others take long to resolve, which is worth it only if it lowers the error by this factor.
_WORTH = 2
#: More modes of one size that overlap are a crowd. Symmetry alone makes pairs.
_CROWD = 2.5


class Ranking:
    """The modes of an intermediate model by their contributions, and the result for each number of them."""

    def __init__(self, intermediate: Intermediate, bands: Bands) -> None:
        self._intermediate, self._modes, self._bands = (
            intermediate,
            cast(NormalModes, intermediate.decomposition.modes),
            bands,
        )
        self._tolerance, form = tolerance(cast(SecondOrder, intermediate.model.structure)), self._modes.form
        _check_separable(intermediate)
        self._form, self._rotation = uncoupled(form)
        self.sizes = contributions(self._form, bands, self._tolerance)
        self._is_resolved = (
            np.ones(len(form.mass), bool) if self._modes.is_resolved is None else self._modes.is_resolved
        )
        order = np.argsort(-self.sizes, kind='stable')
        #: The modes that can be kept, from the largest contribution down.
        self.order = order[(self._is_resolved & (form.mass > 0) & (self.sizes > 0))[order]]
        self.fewest = int(np.isinf(self.sizes).sum())

    def count(self, most: int | None, tol: float | None) -> int | None:
        """Return the fewest modes that meet `tol`, or else `most`, if there are so many."""
        meeting = np.flatnonzero(self.bounds[1:] <= (tol or -1)) + 1
        count = min([*meeting[:1], *filter(None, [most])], default=None)
        return None if count is None or count > len(self.order) else int(count)

    def kept(self, count: int) -> Array:
        return np.isin(np.arange(len(self.sizes)), self.order[:count])

    def rival(self, count: int) -> float | None:
        """Return the frequency of a mode that is not resolved yet, but matters more than one of the kept ones.

        Where many such modes overlap, none makes up much of the gain. That crowd stays in the error anyway, so a
        smaller mode is of interest only if it is the next one up.
        """
        others = ~self._is_resolved & self._form.is_elastic
        if not others.any():
            return None
        form, omega, sizes = self._form.of(others), self._frequencies[others], self.sizes[others]
        outputs, states = form.outputs(1j * omega), form.states(1j * omega)
        stands_out = _CROWD * sizes > gains(outputs @ states)
        crowd, least = gains(outputs @ (states * ~stands_out[:, None])).max(), self.sizes[self.order[count - 1]]
        is_rival = stands_out & (sizes > np.where(omega <= _NEXT * omega.min(), least, _WORTH * max(crowd, least)))
        return float(omega[np.argmax(sizes * is_rival)]) if is_rival.any() else None

    @cached_property
    def bounds(self) -> Array:
        """The bound for each count from 0 on."""
        rest = np.delete(self.sizes, self.order).sum() + self.coupling[0]
        tails = np.append(self.sizes[self.order][::-1].cumsum()[::-1], 0)
        return tails + rest + self._intermediate.uncertainty.largest_in(self._bands)

    def plain_bound(self, count: int) -> float:
        """The same for all frequencies."""
        dropped = contributions(self._form, (), self._tolerance)[~self.kept(count)].sum()
        return float(dropped + self.coupling[0] + self._intermediate.uncertainty.largest)

    @cached_property
    def coupling(self) -> tuple[float, float]:
        """The largest change from leaving out the damping between the modes, and the peak gain."""
        if not self._modes.form.is_coupled.any():
            return 0.0, 0.0
        systems = cast(StateSpace, self._intermediate.compressed.system), self._divided(self._form)
        points = 1j * covering_grid(np.concatenate([system.poles() for system in systems]), 0, _FINENESS)
        coupled, separate = (system.response(points) for system in systems)
        return _BETWEEN * float(gains(coupled - separate).max()), float(gains(coupled).max())

    def stable_part(self, count: int) -> StateSpace:
        return self._divided(self._reduced(count))

    def result(self, count: int, ports: PortScaling) -> tuple[SecondOrderModel, ModeTable, ModalStates]:
        """The modes have the mass 1, ascend in frequency, and move with their largest load."""
        kept, form = self.kept(count), self._reduced(count)
        order = np.argsort(self._frequencies[kept], kind='stable')
        largest = form.B[np.arange(count), abs(form.B).argmax(axis=1)]
        to_modes = np.diag(np.where(largest < 0, -1, 1) / np.sqrt(form.mass))[:, order]
        frequencies, damping = self._frequencies[kept][order], to_modes.T @ form.damping @ to_modes
        positions = ports.unscaled(StateSpace(damping, to_modes.T @ form.B, form.Cp @ to_modes, form.D))
        Cv = ports.unscaled(replace(positions, C=form.Cv @ to_modes)).C if form.Cv.any() else None
        K = np.diag(frequencies * abs(frequencies))
        model = SecondOrderModel.from_matrices(np.eye(count), damping, K, positions.B, positions.C, Cv, positions.D)

        ratios = damping.diagonal() / np.where(frequencies > 0, 2 * frequencies, np.nan)
        table = ModeTable(frequencies, ratios, self.sizes[kept][order], float(self.bounds[count]))
        static = static_states(self._form, kept) @ ports.scaled_inputs(np.eye(form.B.shape[1]))
        shapes = self._modes.shapes @ (self._rotation @ np.hstack([np.eye(len(kept))[:, kept] @ to_modes, static]))
        right = self._intermediate.model.free_states
        shapes = right[: right.shape[0] // 2, : len(shapes)] @ shapes
        return model, table, ModalStates(*np.hsplit(shapes, [count]))

    @cached_property
    def _frequencies(self) -> Array:
        squares = self._form.stiffness / np.where(self._form.mass > 0, self._form.mass, np.nan)
        return np.sign(squares) * np.sqrt(abs(squares))

    def _reduced(self, count: int) -> ModalForm:
        """The static gain is the original's to the last digit."""
        form = residualized(self._form, self.kept(count))
        if (sample := self._intermediate.reference.matched(0.0)) is None:
            return form
        return replace(form, D=form.D + (sample.value - sample.value_of(self._divided(form))).real)

    def _divided(self, form: ModalForm) -> StateSpace:
        return divide_modes(form, None, self._tolerance)[0].system


def _check_separable(intermediate: Intermediate) -> None:
    form, kept = cast(NormalModes, intermediate.decomposition.modes).form, intermediate.unstable_part
    if kept.is_improper:
        raise InputError('A velocity is measured where a load acts without mass, which no mode can hold. Use reduce().')
    if np.any(form.is_coupled & (form.stiffness <= 0)) or (form.is_coupled.any() and kept.system.poles().imag.any()):
        raise InputError(
            'The damping couples the modes too strongly: rigid-body, undamped or unstable modes are among the coupled '
            'ones, so separate modes would have an error without a bound. Use reduce().'
        )
