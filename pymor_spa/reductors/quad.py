"""Balanced models from frequency samples."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pymor.core.base import BasicObject
from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel

from pymor_spa.errors import InputError, SingularModelError, warn
from pymor_spa.fitting.interpolant import interpolant, stable_part, unconfirmed_peaks
from pymor_spa.fitting.least_squares import Target
from pymor_spa.fitting.modes import Modes
from pymor_spa.fitting.repair import repaired
from pymor_spa.frequency.data_matrices import DataMatrices
from pymor_spa.frequency.evaluation import MatrixEvaluator
from pymor_spa.frequency.gathering import Rules, gather
from pymor_spa.frequency.limits import value_at_infinity
from pymor_spa.frequency.samples import Response, constant, gains
from pymor_spa.linalg.basics import Array
from pymor_spa.reductors.lrspa import LRSPAReductor
from pymor_spa.reductors.order import check_request, choose_order, tail_sums, warn_of_equal_values
from pymor_spa.systems.matrices import Matrices, matrices_of
from pymor_spa.systems.reciprocal import graded, reciprocal_matrices, with_value_at
from pymor_spa.systems.split import parallel

GRAMIANS = ('quadrature', 'interpolant')
#: An error beyond this fraction of the data's peak is worth a warning.
_NOTABLE = 0.02

logger = getLogger('pymor.spa.Quad')


class _QuadReductor(BasicObject):
    """Balanced truncation of a function that is known by samples. It keeps the value at infinity."""

    #: What that value means to the user, and the argument that sets it.
    _kept: tuple[str, str]

    def __init__(self, response: Response, rules: Rules, known: Any, gramians: str) -> None:
        if known is not None:
            response = replace(response, at_infinity=constant(self._kept[1], known, response.shape))
        self._response, self._gramians = response, gramians
        self._target = Target.of(response)
        value, self._uncertainty = value_at_infinity(response)
        if response.at_infinity is None and gramians == 'quadrature':
            self._report_estimate(value)
        self._data = DataMatrices(response, rules, value)

    def __repr__(self) -> str:
        count, shape = len(self._response.omega), self._response.shape
        return f'{type(self).__name__}(<{count} samples of shape {shape}>, gramians={self._gramians!r})'

    def hsv(self) -> Array:
        """Return approximate Hankel singular values, in descending order. Those below the noise may be missing."""
        if self._gramians == 'interpolant':
            return self._exact.hsv()[:-1]
        values = self._data.svd.all_values()
        if not self._data.svd.knows_all_values:
            warn(
                f'Only the first {len(values)} Hankel values were computed, so their tail sum is too small. '
                'Use fewer samples.'
            )
        return values.copy()

    def reduce(self, r: int | None = None, tol: float | None = None, *, stable: bool = True) -> LTIModel:
        """Return a real reduced model with E = I.

        Parameters
        ----------
        r
            The order. Together with `tol`, the largest order.
        tol
            The absolute error to aim at: the order is the smallest at which twice the sum of the discarded `hsv()`
            is below it. This is an estimate, not a bound.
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
            check_data_order(self._data, r)
        if self._gramians == 'interpolant':
            system = self._truncate_interpolant(r, tol)
        else:
            system = self._checked_for_stability(self._truncate(r, tol), stable)
            self._warn_of_doubtful_estimate()
        if tol is not None and (r is None or system.order < r):
            self._compare_with_samples(system, tol)
        return self._finish(system).to_model(name=type(self).__name__.removesuffix('Reductor'))

    def _finish(self, system: Matrices) -> Matrices:
        return system

    def _frequency(self, omega: float) -> float:
        return omega

    def _warn_of_doubtful_estimate(self) -> None:
        if self._uncertainty > _NOTABLE * self._response.peak:
            warn(
                f'The {self._kept[0]} had to be estimated, and the band ends too early for that: '
                f'it is uncertain by {self._uncertainty / self._response.peak:.0%} of the peak gain. '
                f'Pass {self._kept[1]}, or use fit().'
            )

    def _report_estimate(self, value: Array) -> None:
        entries = np.array2string(value.ravel(), precision=6, threshold=9, max_line_width=200)
        logger.warning(f'Estimated the {self._kept[0]} from the samples as {entries}. Pass {self._kept[1]} if known.')

    def _truncate(self, r: int | None, tol: float | None) -> Matrices:
        svd = self._data.svd
        if r is None or tol is not None:
            r = self._order(r, tol)
        svd.extend(r + 1)
        system = self._data.project(r)
        warn_of_equal_values(svd.values, r)
        return system

    @cached_property
    def _exact(self) -> LRSPAReductor:
        """The dense reductor of the interpolant's stable part."""
        system = interpolant(self._data, knows_constant=self._target.constant is not None)
        modes, peak = Modes.of(system), self._response.peak or 1
        # The modal form costs digits at multiple poles, so it is used only if something has to change.
        if np.any(modes.poles.real >= 0) or self._largest_error(system) > 1e-10 * peak:
            modes = stable_part(self._target, modes)
            system = modes.realization()
        if self._target.constant is None:
            self._report_estimate(system.D)
        misfit = gains(modes(self._target.omega) - self._target.values).max() / peak
        if misfit > _NOTABLE:
            warn(
                f'The stable part of the interpolant misses a sample by {misfit:.0%} of the peak gain. '
                'The samples are too few, noisy, or those of an unstable system. Sample more, or use fit().'
            )
        for at in unconfirmed_peaks(self._response, self._data, modes)[:1]:
            warn(
                f'The interpolant has a resonance at ω = {self._frequency(at):.6g} rad/s that is far taller than any '
                'sample, and may not be real. Add a sample there, or use sample_adaptively.'
            )
        # With one idle state, every order up to the interpolant's own is a reduction.
        (p, m), rate = system.D.shape, np.median(self._response.omega)
        idle = Matrices(np.array([[-rate]]), np.zeros((1, m)), np.zeros((p, 1)), np.zeros((p, m)))
        return LRSPAReductor(parallel(system, idle).to_model())

    def _truncate_interpolant(self, r: int | None, tol: float | None) -> Matrices:
        return matrices_of(self._exact.reduce(self._order(r, tol), projection='sr', s0=np.inf))

    def _order(self, r: int | None, tol: float | None) -> int:
        values, noise = self.hsv(), self._data.svd.noise
        return choose_order(r, tol, tail_sums(np.append(values, 0)).clip(noise), int(np.sum(values > noise)))

    def _checked_for_stability(self, system: Matrices, repair: bool) -> Matrices:
        unstable = int(np.sum(system.poles().real >= 0))
        if unstable and repair:
            return repaired(self._target, system, unstable)
        if unstable:
            warn(f'The reduced model is unstable, with {unstable} such poles. Leave stable=True to have it repaired.')
        return system

    def _largest_error(self, system: Matrices) -> float:
        evaluator, s = MatrixEvaluator(system), 1j * self._target.omega
        values = np.vstack([evaluator(batch) for batch in np.array_split(s, 1 + len(s) // (evaluator.batch_size + 1))])
        return float(gains(values - self._target.values).max())

    def _compare_with_samples(self, system: Matrices, tol: float) -> None:
        error = self._largest_error(system)
        if error > 1.001 * tol:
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

    _kept = 'feedthrough', 'feedthrough'

    def __init__(
        self,
        s: Any,
        Hs: Any = None,
        *,
        feedthrough: Any = None,
        dHs: Any = None,
        rules: Any = None,
        gramians: str = 'quadrature',
        mu: Any = None,
        pool: Any = None,
    ) -> None:
        _check_gramians(gramians)
        super().__init__(*gather(s, Hs, dHs, rules, mu, pool, needs_dc=False), feedthrough, gramians)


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

    _kept = 'DC gain', 'dc_gain'

    def __init__(
        self,
        s: Any,
        Hs: Any = None,
        *,
        dc_gain: Any = None,
        dHs: Any = None,
        rules: Any = None,
        gramians: str = 'quadrature',
        mu: Any = None,
        pool: Any = None,
    ) -> None:
        _check_gramians(gramians)
        response, (left, right) = gather(s, Hs, dHs, rules, mu, pool, needs_dc=dc_gain is None)
        super().__init__(response.reciprocal(), (left.reciprocal(), right.reciprocal()), dc_gain, gramians)

    def _finish(self, system: Matrices) -> Matrices:
        return from_reciprocal(system)

    def _frequency(self, omega: float) -> float:
        return 1 / omega


def check_data_order(data: DataMatrices, r: int) -> None:
    """Raise unless the samples determine r states."""
    if r > min(data.shape):
        raise InputError(
            f'Too few samples for r = {r}: they determine at most {min(data.shape)} states. Sample more, or lower r.'
        )
    data.svd.extend(r + 1)
    if data.svd.complete:
        choose_order(r, None, np.zeros(0), data.svd.rank)


def from_reciprocal(system: Matrices) -> Matrices:
    """Return the reciprocal of a model of H(1/s), with exactly its feedthrough as the DC gain."""
    try:
        return with_value_at(reciprocal_matrices(graded(system)[0]), 0, system.D)
    except SingularModelError as error:
        raise SingularModelError('The reduced model has a pole at infinity. Choose another r.') from error


def _check_gramians(gramians: str) -> None:
    if gramians not in GRAMIANS:
        raise InputError(f'gramians must be one of {GRAMIANS}, not {gramians!r}.')
