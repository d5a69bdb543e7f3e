"""`QuadSPAReductor` and `QuadBTReductor`, which make balanced models from frequency samples."""

from dataclasses import replace
from typing import Any

from pymor.core.base import BasicObject
from pymor.models.iosys import LTIModel

from pymor_spa.data_driven.quadrature.gathering import samples_and_rules
from pymor_spa.data_driven.quadrature.gramians import (
    GRAMIAN_KINDS,
    GRAMIANS,
    Limit,
    WeightedGramians,
    check_data_order,
    from_reciprocal,
)
from pymor_spa.data_driven.quadrature.rules import Rules
from pymor_spa.errors import InputError, warn
from pymor_spa.linalg.basics import Array
from pymor_spa.models.metadata import with_metadata
from pymor_spa.models.network import Network, network_metadata
from pymor_spa.models.samples import Response, checked_constant
from pymor_spa.models.state_space import StateSpace
from pymor_spa.progress import progress
from pymor_spa.spa.balance.order import check_request
from pymor_spa.weighted.weighting import checked_weighting

#: An error may exceed `tol` by this factor without a warning, since the tail sum can be attained exactly.
_TOL_SLACK = 1.001


class _QuadReductor(BasicObject):
    """Balanced truncation of samples of H(s), or of H(1/s) if the limit to match is that at 0."""

    #: The value that the result keeps: H(∞) or H(0).
    _limit: Limit
    _network: Network | None

    def __init__(
        self, response: Response, rules: Rules, limit_value: Any, gramians: str, weights: tuple[Any, Any, Any]
    ) -> None:
        """Set up the Gramians. `weights` are the user's band, input weight and output weight."""
        weighting = checked_weighting(*weights, False, response.shape, 0.0)
        if self._limit.at_zero:
            weighting = None if weighting is None else weighting.reciprocal()
            response = response.reciprocal()
            rules = (rules[0].reciprocal(), rules[1].reciprocal())
        if limit_value is not None:
            at_infinity = checked_constant(self._limit.argument, limit_value, response.shape)
            response = replace(response, at_infinity=at_infinity)
        self._response = response
        self._gramians_name = gramians
        if weighting is None:
            self._gramians = GRAMIAN_KINDS[gramians](response, rules, self._limit)
        else:
            self._gramians = WeightedGramians(response, rules, self._limit, weighting)

    def __repr__(self) -> str:
        count = len(self._response.omega)
        shape = self._response.shape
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
        is_limited_by_r = r is not None and system.order >= r
        if tol is not None and not is_limited_by_r:
            self._compare_with_samples(system, tol)
        if self._limit.at_zero:
            system = from_reciprocal(system)
        model = system.to_model(name=type(self).__name__.removesuffix('Reductor'))
        return with_metadata(model, network_metadata(self._network, system.D.shape))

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

    _limit = Limit('feedthrough', 'feedthrough', at_zero=False)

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
        response, rules = samples_and_rules(s, Hs, dHs, rules, mu, pool, needs_dc=False)
        super().__init__(response, rules, feedthrough, gramians, weights)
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

    _limit = Limit('DC gain', 'dc_gain', at_zero=True)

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
        response, rules = samples_and_rules(s, Hs, dHs, rules, mu, pool, needs_dc=dc_gain is None)
        super().__init__(response, rules, dc_gain, gramians, weights)
        self._network = getattr(s, 'network', None)


def _check_gramians(gramians: str, weights: tuple[Any, Any, Any]) -> None:
    if gramians not in GRAMIANS:
        raise InputError(f'gramians must be one of {GRAMIANS}, not {gramians!r}.')
    if gramians != 'interpolant' and any(option is not None for option in weights):
        raise InputError("A band or a weight needs gramians='interpolant'. Pass that too.")
