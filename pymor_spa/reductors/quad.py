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
from typing import Any, NamedTuple

import numpy as np
from pymor.core.base import BasicObject
from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel

from pymor_spa.balance.lyapunov import lyapunov_balancing
from pymor_spa.balance.order import check_request, choose_order, tail_sums, warn_of_equal_values, warn_of_unmet_tol
from pymor_spa.balance.square_root import Balancing
from pymor_spa.errors import InputError, SingularModelError, warn
from pymor_spa.fitting.interpolation.interpolant import NOTABLE, stable_interpolant, warn_of_doubtful_interpolant
from pymor_spa.fitting.interpolation.stable_part import mirror_unstable_poles
from pymor_spa.frequency.data_matrices import DataMatrices
from pymor_spa.frequency.evaluation import largest_error
from pymor_spa.frequency.gathering import gather
from pymor_spa.frequency.limits import value_at_infinity
from pymor_spa.frequency.rules import Rules
from pymor_spa.frequency.samples import Response, checked_constant
from pymor_spa.linalg.basics import Array, gains
from pymor_spa.residualize.algorithm import truncate
from pymor_spa.systems.failures import require_stable
from pymor_spa.systems.network import Network, network_signals
from pymor_spa.systems.progress import progress
from pymor_spa.systems.reciprocal import reciprocal_matrices, with_value_at
from pymor_spa.systems.schur_form import schur_form, schur_response
from pymor_spa.systems.signals import with_signals
from pymor_spa.systems.solves import solves_for
from pymor_spa.systems.state_space import StateSpace
from pymor_spa.systems.time_scales import NARROW_SPAN, in_schur_form, is_mild, triangular_form
from pymor_spa.weighted.search import Search
from pymor_spa.weighted.weighting import Weighting, checked_weighting

#: An error may exceed `tol` by this factor without a warning, since the tail sum can be attained exactly.
_TOL_SLACK = 1.001

logger = getLogger('pymor.spa.Quad')


class _Limit(NamedTuple):
    """The value that a reductor matches: its name, the argument that sets it, and whether it is that at s = 0."""

    name: str
    argument: str
    at_zero: bool

    def log_estimate(self, value: Array) -> None:
        entries = np.array2string(value.ravel(), precision=6, threshold=9, max_line_width=200)
        logger.warning(f'Estimated the {self.name} from the samples as {entries}. Pass {self.argument} if known.')


class _Gramians(ABC):
    """One choice of `gramians`: a way from samples to Hankel values and a balanced truncation."""

    def __init__(self, response: Response, rules: Rules, limit: _Limit) -> None:
        self._response, self._limit = response, limit
        constant, self._uncertainty = value_at_infinity(response)
        self.data = DataMatrices(response, rules, constant)

    @abstractmethod
    def hsv(self) -> Array: ...

    @abstractmethod
    def truncate(self, r: int | None, tol: float | None, stable: bool) -> StateSpace: ...

    def misfit(self, system: StateSpace) -> float:
        """Return the largest error at a sample, in the sense of `tol`."""
        return largest_error(system, self._response)

    def _order(self, r: int | None, tol: float | None) -> int:
        values, noise = self.hsv(), self.data.svd.noise
        estimates = tail_sums(np.append(values, 0)).clip(noise)
        r = choose_order(r, tol, estimates, int(np.sum(values > noise)))
        warn_of_unmet_tol(tol, r, estimates[r - 1])
        return r


class _QuadratureGramians(_Gramians):
    """The paper's method: the Gramians are those of the quadrature rules."""

    def __init__(self, response: Response, rules: Rules, limit: _Limit) -> None:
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
            r = self._order(r, tol)
        self.data.svd.extend(r + 1)
        system = self.data.balanced_truncation(r)
        warn_of_equal_values(self.data.svd.values, r)
        unstable = int(np.sum(system.poles().real >= 0))
        if unstable and stable:
            system = mirror_unstable_poles(self._response, system, unstable)
        elif unstable:
            warn(f'The reduced model is unstable, with {unstable} such poles. Leave stable=True to have it repaired.')
        if self._uncertainty > NOTABLE * self._response.peak:
            warn(
                f'The {self._limit.name} had to be estimated, and the band ends too early for that: '
                f'it is uncertain by {self._uncertainty / self._response.peak:.0%} of the peak gain. '
                f'Pass {self._limit.argument}, or use fit().'
            )
        return system


class _InterpolantGramians(_Gramians):
    """The Gramians are the exact ones of the stable interpolant, so every truncation is stable."""

    def hsv(self) -> Array:
        values = self._balancing.values
        return np.pad(values, (0, self._balancing.model.order - len(values)))

    def truncate(self, r: int | None, tol: float | None, stable: bool) -> StateSpace:
        balancing = self._balancing
        r = choose_order(self._order(r, tol), None, np.zeros(0), balancing.rank)
        warn_of_equal_values(balancing.values, r)
        system = truncate(balancing.model, *balancing.bases(r)).rom
        require_stable(system, r)
        return system

    @cached_property
    def _balancing(self) -> Balancing:
        system, modes = stable_interpolant(self._response, self.data)
        if self._response.at_infinity is None:
            self._limit.log_estimate(system.D)
        warn_of_doubtful_interpolant(self._response, self.data, system, modes, reciprocal=self._limit.at_zero)
        return lyapunov_balancing(in_schur_form(system))


class _WeightedGramians(_InterpolantGramians):
    """The best of the interpolant's weighted truncations."""

    def __init__(self, response: Response, rules: Rules, limit: _Limit, weighting: Weighting) -> None:
        super().__init__(response, rules, limit)
        self._weighting = weighting
        if not weighting.contains(response.omega).any():
            ends = np.sort(response.omega[[0, -1]] ** (-1 if limit.at_zero else 1))
            raise InputError(
                f'No sample lies in the band. They reach from {ends[0]:.4g} to {ends[1]:.4g} rad/s. '
                'Sample in the band, and check that it is in rad/s.'
            )

    def hsv(self) -> Array:
        return np.pad(self._search.values, (0, self._balancing.model.order - len(self._search.values)))

    def truncate(self, r: int | None, tol: float | None, stable: bool) -> StateSpace:
        rank = self._balancing.rank
        order = choose_order(r if tol is None else min(r or rank, rank), None, np.zeros(0), rank)
        order = order if tol is None else self._search.smallest_order(tol, np.inf, 1, order)
        best = self._search.best(order, np.inf)
        require_stable(best.reduction.rom, order)
        warn_of_unmet_tol(tol, order, best.error, 'weighted error')
        return best.reduction.rom

    def misfit(self, system: StateSpace) -> float:
        inside = self._weighting.contains(self._response.omega)
        omega, values = self._response.omega[inside], self._response.values[inside]
        errors = values - schur_response(schur_form(system)[0], 1j * omega)
        return float(gains(self._weighting.weighted(omega, errors)).max())

    @cached_property
    def _search(self) -> Search:
        return Search(self._balancing, solves_for(self._balancing.model), self._weighting)


_GRAMIANS: dict[str, type[_Gramians]] = {'quadrature': _QuadratureGramians, 'interpolant': _InterpolantGramians}
GRAMIANS = tuple(_GRAMIANS)


class _QuadReductor(BasicObject):
    """Balanced truncation of samples of H(s), or of H(1/s) if the limit to match is that at 0."""

    _limit: _Limit
    _network: Network | None

    def __init__(
        self, response: Response, rules: Rules, known: Any, gramians: str, weights: tuple[Any, Any, Any]
    ) -> None:
        """`weights` are the user's band, input weight and output weight."""
        weighting = checked_weighting(*weights, False, response.shape, 0.0)
        if self._limit.at_zero:
            weighting = weighting and weighting.reciprocal()
            response, rules = response.reciprocal(), (rules[0].reciprocal(), rules[1].reciprocal())
        if known is not None:
            response = replace(response, at_infinity=checked_constant(self._limit.argument, known, response.shape))
        self._response, self._gramians_name = response, gramians
        arguments = response, rules, self._limit
        self._gramians = _WeightedGramians(*arguments, weighting) if weighting else _GRAMIANS[gramians](*arguments)

    def __repr__(self) -> str:
        count, shape = len(self._response.omega), self._response.shape
        return f'{type(self).__name__}(<{count} samples of shape {shape}>, gramians={self._gramians_name!r})'

    def hsv(self) -> Array:
        """Return approximate Hankel singular values, in descending order. Those below the noise may be missing."""
        return self._gramians.hsv()

    @progress('Reducing')
    def reduce(self, r: int | None = None, tol: float | None = None, *, stable: bool = True) -> LTIModel:
        """Return a real reduced model with E = I.

        Parameters
        ----------
        r
            The order. Together with `tol`, the largest order.
        tol
            The absolute error to aim at: the order is the smallest at which twice the sum of the discarded `hsv()`
            is below it. This is an estimate, not a bound. With a band or weights, it is that error
            against the interpolant.
        stable
            If the paper's model is unstable, mirror its unstable poles and fit it to the samples again.
            With `False`, return it as it is. `gramians='interpolant'` is always stable.

        Raises
        ------
        InputError
            If r or tol is missing, or beyond what the samples determine.

        Warns
        -----
        SPAWarning
            If the paper's model is unstable, or the result misses the samples by more than `tol`.
        """
        check_request(r, tol)
        if r is not None and tol is None:
            check_data_order(self._gramians.data, r)
        system = self._gramians.truncate(r, tol, stable)
        if tol is not None and (r is None or system.order < r):
            self._compare_with_samples(system, tol)
        system = from_reciprocal(system) if self._limit.at_zero else system
        model = system.to_model(name=type(self).__name__.removesuffix('Reductor'))
        return with_signals(model, network_signals(self._network, system.D.shape))

    def _compare_with_samples(self, system: StateSpace, tol: float) -> None:
        error = self._gramians.misfit(system)
        if error > _TOL_SLACK * tol:
            warn(
                f'tol = {tol:g} is not met: the model of order {system.order} misses a sample by {error:.3g}. '
                "The tail sum is only an estimate. Sample more, or use gramians='interpolant' or fit()."
            )


class QuadBTReductor(_QuadReductor):
    """Balanced truncation from samples of the transfer function. It keeps the feedthrough H(∞).

    This is Algorithm 3 of Liljegren-Sailer and Gosea, "Data-driven and low-rank implementations of Balanced
    Singular Perturbation Approximation". The arguments are those of `QuadSPAReductor`, but for one.

    Parameters
    ----------
    feedthrough
        H(∞). By default the model's D, or else an estimate from the samples, which is logged.

    Examples
    --------
    >>> import numpy as np
    >>> from pymor_spa import QuadBTReductor
    >>> s = 1j * np.geomspace(1e-3, 1e3, 200)
    >>> QuadBTReductor(s, 1 / (s + 1), feedthrough=0).hsv()[:1].round(2)
    array([0.5])
    """

    _limit = _Limit('feedthrough', 'feedthrough', at_zero=False)

    def __init__(
        self,
        s: Any,
        Hs: Any = None,
        *,
        feedthrough: Any = None,
        dHs: Any = None,
        rules: Any = None,
        gramians: str = 'quadrature',
        band: Any = None,
        input_weight: Any = None,
        output_weight: Any = None,
        mu: Any = None,
        pool: Any = None,
    ) -> None:
        weights = band, input_weight, output_weight
        _check_gramians(gramians, weights)
        super().__init__(*gather(s, Hs, dHs, rules, mu, pool, needs_dc=False), feedthrough, gramians, weights)
        self._network = getattr(s, 'network', None)


class QuadSPAReductor(_QuadReductor):
    """Singular perturbation approximation from samples of the transfer function. It keeps the DC gain H(0).

    This is Algorithm 4 of Liljegren-Sailer and Gosea, "Data-driven and low-rank implementations of Balanced
    Singular Perturbation Approximation": QuadBT on the samples of H(1/s), followed by the reciprocal transform.

    Parameters
    ----------
    s
        Purely imaginary points, or real angular frequencies in rad/s, in any order, with or without conjugates.
        Or, alone, a `control.FrequencyResponseData`. It is not used if `Hs` is a model and `rules` are given.
    Hs
        The values, with shape (J,) or (J, outputs, inputs). Or something that `sample` can evaluate.
    dc_gain
        H(0). By default the sample at 0, or one more evaluation of the model, or else an estimate from the
        samples, which is logged.
    dHs
        The derivatives dH/ds at `s`, for nodes that both rules have. Without `rules`, both then use all nodes.
    rules
        Two `QuadratureRule` or (nodes, weights) pairs, for the observability and the controllability Gramian.
        By default the frequencies are dealt out alternately, with trapezoid weights.
    gramians
        `'quadrature'` is the paper's method. `'interpolant'` balances the stable part of the samples' rational
        interpolant exactly, and needs far fewer samples if they are free of noise.
    band, input_weight, output_weight
        Where accuracy counts, as in `LRSPAReductor`. They need `gramians='interpolant'`.
    mu
        Parameter values, if the model is parametric.
    pool
        A pyMOR `WorkerPool` for the evaluations.

    Examples
    --------
    >>> import numpy as np
    >>> from pymor_spa import QuadSPAReductor
    >>> def delayed_lag(s):
    ...     return 2 * np.exp(-0.1 * s) / (s + 1) ** 2
    >>> rom = QuadSPAReductor(np.geomspace(0.01, 100, 60), delayed_lag).reduce(3)
    >>> rom.transfer_function.eval_tf(0).round(12)
    array([[2.]])
    """

    _limit = _Limit('DC gain', 'dc_gain', at_zero=True)

    def __init__(
        self,
        s: Any,
        Hs: Any = None,
        *,
        dc_gain: Any = None,
        dHs: Any = None,
        rules: Any = None,
        gramians: str = 'quadrature',
        band: Any = None,
        input_weight: Any = None,
        output_weight: Any = None,
        mu: Any = None,
        pool: Any = None,
    ) -> None:
        weights = band, input_weight, output_weight
        _check_gramians(gramians, weights)
        super().__init__(*gather(s, Hs, dHs, rules, mu, pool, needs_dc=dc_gain is None), dc_gain, gramians, weights)
        self._network = getattr(s, 'network', None)


def check_data_order(data: DataMatrices, r: int) -> None:
    """Raise unless the samples determine r states."""
    if r > min(data.shape):
        raise InputError(
            f'Too few samples for r = {r}: they determine at most {min(data.shape)} states. Sample more, or lower r.'
        )
    data.svd.extend(r + 1)
    if data.svd.complete:
        choose_order(r, None, np.zeros(0), data.svd.rank)


def from_reciprocal(system: StateSpace) -> StateSpace:
    """Return the reciprocal of a model of H(1/s), with exactly its feedthrough as the DC gain."""
    try:
        if system.order and not is_mild(system.poles()):  # rounding the fast poles would swamp the steady state
            system = replace(triangular_form(system, NARROW_SPAN).system, D=system.D)
        return with_value_at(reciprocal_matrices(system), 0, system.D)
    except SingularModelError as error:
        raise SingularModelError('The reduced model has a pole at infinity. Choose another r.') from error


def _check_gramians(gramians: str, weights: tuple[Any, Any, Any]) -> None:
    if gramians not in GRAMIANS:
        raise InputError(f'gramians must be one of {GRAMIANS}, not {gramians!r}.')
    if gramians != 'interpolant' and any(option is not None for option in weights):
        raise InputError("A band or a weight needs gramians='interpolant'. Pass that too.")
