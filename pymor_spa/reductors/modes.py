"""A request for the modes that matter most, as a second-order model."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from pymor.models.iosys import SecondOrderModel

from pymor_spa.balance.order import warn_of_unmet_tol
from pymor_spa.errors import InputError, warn
from pymor_spa.linalg.basics import Array, gains
from pymor_spa.prepare.modal_core import NormalModes
from pymor_spa.prepare.modal_spectrum import divide_modes
from pymor_spa.prepare.ports import PortScaling
from pymor_spa.prepare.rigid_modes import tolerance
from pymor_spa.reductors.request import Request
from pymor_spa.residualize.modes import ModeTable, contributions, residualized, static_states, uncoupled
from pymor_spa.residualize.states import ModalStates
from pymor_spa.systems.failures import DAMPING_ADVICE
from pymor_spa.systems.grids import covering_grid
from pymor_spa.systems.modal_form import ModalForm
from pymor_spa.systems.projection import Projection
from pymor_spa.systems.second_order import SecondOrder
from pymor_spa.systems.state_space import StateSpace
from pymor_spa.verify.checks import Result
from pymor_spa.verify.intermediate import Intermediate
from pymor_spa.verify.report import report
from pymor_spa.weighted.weighting import Bands

#: The grid on which the coupling is measured, and how much higher a peak may be between its points.
_FINENESS, _BETWEEN = 0.5, 1.05
#: The coupling is too strong if leaving it out changes the response by this share of the peak gain, or by more than
#: both the second share and the largest mode that is left out.
_STRONG, _NEGLIGIBLE = 0.1, 1e-3
#: The modes within this factor of the lowest unresolved one are the next to be resolved.
_NEXT = 1.2
#: The others take long to resolve, which is worth it only if it lowers the error by this factor.
_WORTH = 2
#: More modes of one size that overlap are a crowd. Symmetry alone makes pairs.
_CROWD = 2.5


@dataclass(frozen=True)
class ModesRequest(Request):
    """Its r is the number of modes."""

    bands: Bands = ()
    _rankings: dict[Intermediate, 'Ranking'] = field(default_factory=dict)

    def is_served_by(self, intermediate: Intermediate) -> bool:
        ranking = self.ranking(intermediate)
        count = ranking.count(self.r, self.tol)
        return not intermediate.is_compressed or (count is not None and ranking.rival(count) is None)

    def reduce(self, intermediate: Intermediate) -> Result:
        ranking, count = self.ranking(intermediate), self.count(intermediate)
        rom = ranking.stable_part(count)
        return Result(intermediate, Projection(rom, cast(Any, None), cast(Any, None)), bound=ranking.plain_bound(count))

    def report(self, result: Result, failure: str | None) -> None:
        ranking, count = self.ranking(result.intermediate), self.count(result.intermediate)
        report(result, failure)
        warn_of_unmet_tol(self.tol, count, ranking.bounds[count])
        if (omega := ranking.rival(count)) is not None:
            warn(
                f'A mode near {omega:.3g} rad/s may matter more than some of those that were kept, but could not be '
                'told from its neighbours. The bound includes it. reduce() needs no single modes.'
            )
        coupling, peak = ranking.coupling
        if coupling > min(_STRONG * peak, max(_NEGLIGIBLE * peak, ranking.sizes[~ranking.kept(count)].max(initial=0))):
            warn(
                f'The damping couples the modes too strongly: as separate modes they are off by up to {coupling:.2e}, '
                f'which is {coupling / peak:.1%} of the peak gain. The bound includes that. '
                'reduce() keeps the coupling.'
            )

    def ranking(self, intermediate: Intermediate) -> 'Ranking':
        if intermediate not in self._rankings:
            self._rankings.clear()
            self._rankings[intermediate] = Ranking(intermediate, self.bands)
        return self._rankings[intermediate]

    def count(self, intermediate: Intermediate) -> int:
        ranking, structure = self.ranking(intermediate), cast(SecondOrder, intermediate.model.structure)
        most, fewest, count = len(ranking.order), ranking.fewest, ranking.count(self.r, self.tol)
        if self.r is not None and self.r < fewest:
            advice = f' The model has no damping. {DAMPING_ADVICE}' * structure.is_undamped
            raise InputError(
                f'{fewest} modes are rigid, undamped or unstable, and must be kept. Choose count >= {fewest}.{advice}'
            )
        if count is None and self.r is not None:
            found = (
                'could be resolved' if intermediate.is_compressed else 'have a mass and link the inputs to the outputs'
            )
            raise InputError(f'count = {self.r} is too large: only {most} modes {found}. Lower it.')
        if count is None:
            coupling = ranking.coupling[0]
            cause = f', of which {coupling:.3g} is the coupling by the damping' * bool(coupling)
            raise InputError(
                f'tol = {self.tol:g} cannot be met by modes: with {most} of them the bound is '
                f'{ranking.bounds[-1]:.3g}{cause}. Raise tol, pass count, or use reduce().'
            )
        return count


class Ranking:
    """The modes of an intermediate model by their contributions, and the result for each number of them."""

    def __init__(self, intermediate: Intermediate, bands: Bands) -> None:
        self._intermediate, self._modes, self._bands = intermediate, cast(NormalModes, intermediate.core.modes), bands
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
    form, kept = cast(NormalModes, intermediate.core.modes).form, intermediate.kept
    if kept.is_improper:
        raise InputError('A velocity is measured where a load acts without mass, which no mode can hold. Use reduce().')
    if np.any(form.is_coupled & (form.stiffness <= 0)) or (form.is_coupled.any() and kept.system.poles().imag.any()):
        raise InputError(
            'The damping couples the modes too strongly: rigid-body, undamped or unstable modes are among the coupled '
            'ones, so separate modes would have an error without a bound. Use reduce().'
        )
