"""Balanced models from frequency samples.

QuadBT truncates a balanced model of the samples, and so keeps H(∞). QuadSPA does the same for H(1/s), whose value at
infinity is H(0), and transforms the result (Ã, B̃, C̃, D̃) back:

    A_r = Ã⁻¹,    B_r = Ã⁻¹B̃,    C_r = −C̃ Ã⁻¹,    D_r = D̃ − C̃ Ã⁻¹B̃.

These are Algorithms 3 and 4 of Liljegren-Sailer and Gosea, "Data-driven and low-rank implementations of Balanced
Singular Perturbation Approximation" (2024), doi:10.1137/23M155791X.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pymor.core.logger import getLogger

from pymor_spa.data_driven.loewner.interpolant import NOTABLE_ERROR, stable_interpolant, warn_of_unreliable_interpolant
from pymor_spa.data_driven.loewner.stable_part import mirror_unstable_poles
from pymor_spa.data_driven.quadrature.data_matrices import DataMatrices
from pymor_spa.data_driven.quadrature.limits import value_at_infinity
from pymor_spa.data_driven.quadrature.rules import Rules
from pymor_spa.errors import InputError, SingularModelError, warn
from pymor_spa.linalg.basics import Array, gains
from pymor_spa.models.samples import Response
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.reciprocal import reciprocal_matrices, with_value_at
from pymor_spa.models.transforms.time_scales import NARROW_SPAN, in_schur_form, is_nonstiff, triangular_form
from pymor_spa.response.evaluators import largest_error
from pymor_spa.response.solves import solves_for
from pymor_spa.spa.balance.lyapunov import lyapunov_balancing
from pymor_spa.spa.balance.order import (
    check_order,
    choose_order,
    require_stable,
    tail_sums,
    warn_of_equal_values,
    warn_of_unmet_tol,
)
from pymor_spa.spa.balance.square_root import Balancing
from pymor_spa.spa.residualize.algorithm import truncate
from pymor_spa.weighted.search import Search
from pymor_spa.weighted.weighting import Weighting

logger = getLogger('pymor.spa.Quad')


class Limit(NamedTuple):
    """The value that a reductor matches: its name, the argument that sets it, and whether it is that at s = 0."""

    name: str
    argument: str
    at_zero: bool

    def log_estimate(self, value: Array) -> None:
        entries = np.array2string(value.ravel(), precision=6, threshold=9, max_line_width=200)
        logger.warning(f'Estimated the {self.name} from the samples as {entries}. Pass {self.argument} if known.')


class Gramians(ABC):
    """One choice of `gramians`: a way from samples to Hankel values and a balanced truncation."""

    def __init__(self, response: Response, rules: Rules, limit: Limit) -> None:
        self._response = response
        self._limit = limit
        constant, self._uncertainty = value_at_infinity(response)
        self.data = DataMatrices(response, rules, constant)

    @abstractmethod
    def hsv(self) -> Array:
        """Return the approximate Hankel singular values, in descending order."""

    @abstractmethod
    def truncate(self, r: int | None, tol: float | None, stable: bool) -> StateSpace:
        """Return the balanced truncation for the arguments of the reductor's `reduce`."""

    def misfit(self, system: StateSpace) -> float:
        """Return the largest error at a sample, in the sense of `tol`."""
        return largest_error(system, self._response)

    def _choose_order(self, r: int | None, tol: float | None) -> int:
        """Return the order that `r` and `tol` ask for, by the tail sums of the Hankel values."""
        values = self.hsv()
        noise = self.data.svd.noise
        estimates = tail_sums(np.append(values, 0)).clip(noise)
        rank = int(np.sum(values > noise))
        r = choose_order(r, tol, estimates, rank)
        warn_of_unmet_tol(tol, r, estimates[r - 1])
        return r


class QuadratureGramians(Gramians):
    """The Gramians of the quadrature rules, which is the paper's method."""

    def __init__(self, response: Response, rules: Rules, limit: Limit) -> None:
        super().__init__(response, rules, limit)
        if response.at_infinity is None:
            limit.log_estimate(self.data.constant)

    def hsv(self) -> Array:
        values = self.data.svd.all_values()
        if not self.data.svd.knows_all_values:
            warn(
                f'Only the first {len(values)} Hankel values were computed, so their tail sum is too small. '
                'Use fewer samples.'
            )
        return values.copy()

    def truncate(self, r: int | None, tol: float | None, stable: bool) -> StateSpace:
        if r is None or tol is not None:  # r alone needs only the leading values
            r = self._choose_order(r, tol)
        self.data.svd.extend(r + 1)
        system = self.data.balanced_truncation(r)
        warn_of_equal_values(self.data.svd.values, r)
        unstable = int(np.sum(system.poles().real >= 0))
        if unstable and stable:
            system = mirror_unstable_poles(self._response, system, unstable)
        elif unstable:
            warn(f'The reduced model is unstable, with {unstable} such poles. Leave stable=True to have it repaired.')
        if self._uncertainty > NOTABLE_ERROR * self._response.peak:
            warn(
                f'The {self._limit.name} had to be estimated, and the band ends too early for that: '
                f'it is uncertain by {self._uncertainty / self._response.peak:.0%} of the peak gain. '
                f'Pass {self._limit.argument}, or use fit().'
            )
        return system


class InterpolantGramians(Gramians):
    """The exact Gramians of the stable interpolant, with which every truncation is stable."""

    def hsv(self) -> Array:
        values = self._balancing.values
        return np.pad(values, (0, self._balancing.model.order - len(values)))

    def truncate(self, r: int | None, tol: float | None, stable: bool) -> StateSpace:
        balancing = self._balancing
        r = self._choose_order(r, tol)
        check_order(r, balancing.rank)
        warn_of_equal_values(balancing.values, r)
        system = truncate(balancing.model, *balancing.bases(r)).system
        require_stable(system, r)
        return system

    @cached_property
    def _balancing(self) -> Balancing:
        system, modes = stable_interpolant(self._response, self.data)
        if self._response.at_infinity is None:
            self._limit.log_estimate(system.D)
        warn_of_unreliable_interpolant(self._response, self.data, system, modes, reciprocal=self._limit.at_zero)
        return lyapunov_balancing(in_schur_form(system))


class WeightedGramians(InterpolantGramians):
    """The frequency-weighted Gramians of the stable interpolant. Of their truncations, the best one is taken."""

    def __init__(self, response: Response, rules: Rules, limit: Limit, weighting: Weighting) -> None:
        super().__init__(response, rules, limit)
        self._weighting = weighting
        if not weighting.contains(response.omega).any():
            ends = response.omega[[0, -1]]
            if limit.at_zero:  # the samples are those of H(1/s)
                ends = np.sort(1 / ends)
            raise InputError(
                f'No sample lies in the band. They reach from {ends[0]:.4g} to {ends[1]:.4g} rad/s. '
                'Sample in the band, and check that it is in rad/s.'
            )

    def hsv(self) -> Array:
        return np.pad(self._search.values, (0, self._balancing.model.order - len(self._search.values)))

    def truncate(self, r: int | None, tol: float | None, stable: bool) -> StateSpace:
        rank = self._balancing.rank
        is_order_fixed = r is not None and tol is None
        order = r or rank
        if not is_order_fixed:
            order = min(order, rank)
        check_order(order, rank)
        if tol is not None:
            order = self._search.smallest_order(tol, np.inf, 1, order)
        best = self._search.best(order, np.inf)
        require_stable(best.reduction.system, order)
        warn_of_unmet_tol(tol, order, best.error, 'weighted error')
        return best.reduction.system

    def misfit(self, system: StateSpace) -> float:
        inside = self._weighting.contains(self._response.omega)
        omega = self._response.omega[inside]
        values = self._response.values[inside]
        errors = values - system.response(1j * omega)
        return float(gains(self._weighting.weighted(omega, errors)).max())

    @cached_property
    def _search(self) -> Search:
        return Search(self._balancing, solves_for(self._balancing.model), self._weighting)


#: This maps each value of the argument `gramians` to its class.
GRAMIAN_KINDS: dict[str, type[Gramians]] = {'quadrature': QuadratureGramians, 'interpolant': InterpolantGramians}
#: These are the values that the argument `gramians` may have.
GRAMIANS = tuple(GRAMIAN_KINDS)


def check_data_order(data: DataMatrices, r: int) -> None:
    """Raise unless the samples determine r states."""
    if r > min(data.shape):
        raise InputError(
            f'Too few samples for r = {r}: they determine at most {min(data.shape)} states. Sample more, or lower r.'
        )
    data.svd.extend(r + 1)
    if data.svd.complete:
        check_order(r, data.svd.rank)


def from_reciprocal(system: StateSpace) -> StateSpace:
    """Return the reciprocal of a model of H(1/s), with exactly its feedthrough as the DC gain."""
    try:
        if system.order and not is_nonstiff(system.poles()):  # rounding the fast poles would swamp the steady state
            system = replace(triangular_form(system, NARROW_SPAN).system, D=system.D)
        return with_value_at(reciprocal_matrices(system), 0, system.D)
    except SingularModelError as error:
        raise SingularModelError('The reduced model has a pole at infinity. Choose another r.') from error
