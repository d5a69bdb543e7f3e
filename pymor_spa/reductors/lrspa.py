"""Singular perturbation approximation from the model's operators."""

from numbers import Real
from typing import Any

import numpy as np
from pymor.core.base import BasicObject
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import InputError, NoErrorBoundError, warn
from pymor_spa.gramians.choice import lyapunov_gramians, riccati_gramians
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.schur import stability_margin
from pymor_spa.reductors.balancing import PROJECTIONS, Balancing
from pymor_spa.reductors.order import check_request, choose_order, tail_sums, warn_of_equal_values
from pymor_spa.reductors.states import StateMap
from pymor_spa.reductors.verification import SpotCheck, require_stable
from pymor_spa.systems.inputs import as_lti, time_stepping
from pymor_spa.systems.matrices import Matrices
from pymor_spa.systems.residualization import Resolvent, residualize, resolvent
from pymor_spa.systems.split import parallel

BALANCINGS = ('lyapunov', 'positive_real', 'bounded_real', 'lqg')


class LRSPAReductor(BasicObject):
    """Low-rank singular perturbation approximation: a small stable model with the same steady state.

    This is Algorithm 2 of Liljegren-Sailer and Gosea, "Data-driven and low-rank implementations of Balanced
    Singular Perturbation Approximation". The Gramians are computed once, on first use. Solvers and preset
    Gramians of the model are honoured. Unstable poles of a small model are kept exactly.

    Parameters
    ----------
    fom
        The full-order model: an `LTIModel`, `SecondOrderModel` or `PHLTIModel`, or a python-control
        `StateSpace` or `TransferFunction`. Continuous or discrete time; E may be singular.
    mu
        Parameter values, if the model is parametric.
    balancing
        `'lyapunov'`, `'positive_real'` (keeps passivity), `'bounded_real'` (keeps the gain below `gamma`)
        or `'lqg'`.
    gamma
        The gain bound of `'bounded_real'`, by default 1.
    memory_budget
        Bytes for the sparse factorizations that ADI keeps alive. By default, an eighth of the machine's memory.

    Examples
    --------
    >>> from pymor_spa import LRSPAReductor
    >>> from pymor_spa.examples import heat_model
    >>> fom = heat_model(20)
    >>> rom = LRSPAReductor(fom).reduce(6)
    >>> dc_error = (fom - rom).transfer_function.eval_tf(0)
    >>> fom.order, rom.order, bool(abs(dc_error).max() < 1e-12)
    (400, 6, True)
    """

    def __init__(
        self,
        fom: Any,
        mu: Any = None,
        *,
        balancing: str = 'lyapunov',
        gamma: float | None = None,
        memory_budget: float | None = None,
    ) -> None:
        if balancing not in BALANCINGS:
            raise InputError(f'balancing must be one of {BALANCINGS}, not {balancing!r}.')
        if gamma is not None and balancing != 'bounded_real':
            raise InputError(f"gamma has no effect with balancing={balancing!r}. Pass balancing='bounded_real'.")
        for name, value in (('gamma', gamma), ('memory_budget', memory_budget)):
            if value is not None and not (isinstance(value, Real) and 0 < value < np.inf):
                raise InputError(f'{name} must be a positive finite number, not {value!r}.')
        self.fom, self.mu, self.balancing, self.gamma, self.memory_budget = fom, mu, balancing, gamma, memory_budget
        self._model = as_lti(fom, mu)
        if self._model.order == 0:
            raise InputError('The model is a static gain. It has no states to reduce.')
        self._balanced: Balancing | None = None
        self._last_resolvent: tuple[float, Resolvent | None] = (np.inf, None)
        self._spot_check: SpotCheck | None = None
        self._states: StateMap | None = None

    def hsv(self) -> Array:
        """Return the Hankel singular values in descending order, with `inf` for each state that must be kept.

        A large model has fewer of them than states: the rest are negligible.
        With a Riccati balancing, these are its characteristic values.
        """
        balancing, kept = self._balancing(), self._kept()
        values = np.concatenate([np.full(kept.order if kept else 0, np.inf), balancing.values])
        known = balancing.rank + (kept.order if kept else 0)
        length = (
            self._model.order if balancing.gramians.original else min(self._model.order, max(len(values), known + 1))
        )
        return np.pad(values, (0, max(0, length - len(values))))[:length]

    def error_bounds(self) -> Array:
        """Return the bounds on the H∞ error; entry r − 1 belongs to the order r.

        With `'lqg'` they bound the error of the normalized coprime factors of H − D, as in pyMOR.

        Raises
        ------
        NoErrorBoundError
            With `'positive_real'`, which has no such bound.
        """
        if self.balancing == 'positive_real':
            raise NoErrorBoundError(
                'Positive-real balancing has no error bound. Choose r from hsv(), and check with compare().'
            )
        values = self.hsv()
        return tail_sums(values / np.hypot(1, values) if self.balancing == 'lqg' else values)

    def reduce(
        self, r: int | None = None, tol: float | None = None, projection: str = 'bfsr', *, s0: float | None = None
    ) -> LTIModel:
        """Return a real reduced model with E = I.

        Parameters
        ----------
        r
            The order, counting the unstable states. Together with `tol`, the largest order.
        tol
            The absolute error bound to meet, with the smallest order that does.
        projection
            The bases, as in pyMOR's `BTReductor`: `'bfsr'` (orthonormal), `'sr'` (balancing) or `'biorth'`.
            They change the reduced coordinates, not the transfer function.
        s0
            The real point at which the transfer function is matched: at least 0, or 1 in discrete time.
            Those are the defaults, and match the steady state. `numpy.inf` gives balanced truncation.

        Raises
        ------
        InputError
            If r or tol is missing or out of reach, or the model cannot be handled (see the subclasses).
        ConvergenceError
            If the Gramians did not converge, or the reduced model is not stable.

        Warns
        -----
        SPAWarning
            If r cuts between equal Hankel values or does not meet `tol`, or rounding errors exceed the bound.
        """
        s0 = self._checked_point(s0)
        if projection not in PROJECTIONS:
            raise InputError(f'projection must be one of {PROJECTIONS}, not {projection!r}.')
        r = self._order(r, tol)
        balancing, kept = self._balancing(), self._kept()
        gramians = balancing.gramians

        V, W = balancing.bases(r - (kept.order if kept else 0), projection)
        reduction = residualize(gramians.model, V, W, s0, self._resolvent(s0))
        rom = parallel(reduction.rom, kept) if kept else reduction.rom

        self._verify(rom, reduction.rom)
        self._states = StateMap(self._model, gramians, reduction, V, W)
        initial_data = (
            None if self._model.T is None else self._states.restrict(self._model.initial_data.as_range_array())
        )
        return rom.to_model(initial_data=initial_data, name=f'{self._model.name}_reduced', **time_stepping(self._model))

    def reconstruct(self, x: VectorArray | Array, u: Any = None) -> VectorArray:
        """Return full states for states of the model that `reduce` returned last.

        Parameters
        ----------
        x
            Reduced states: a `VectorArray`, or a NumPy array with one state in each column.
        u
            The input: one vector for all states, or one column for each. The discarded states follow the input
            at once, so a steady state is exact only with `u`. Without it, the input is taken as zero.
        """
        if self._states is None:
            raise InputError('There is no reduced model yet. Call reduce() before reconstruct().')
        return self._states.lift(x, u)

    def _balancing(self) -> Balancing:
        if self._balanced is None:
            if self.balancing == 'lyapunov':
                self._balanced = Balancing(lyapunov_gramians(self._model, self.memory_budget))
            else:
                self._balanced = Balancing(riccati_gramians(self._model, self.balancing, self.gamma or 1.0))
        return self._balanced

    def _kept(self) -> Matrices | None:
        split = self._balancing().gramians.split
        return split.kept if split and split.kept and split.kept.order else None

    def _checked_point(self, s0: float | None) -> float:
        steady = 1.0 if self._model.sampling_time > 0 else 0.0
        if s0 is not None and not (isinstance(s0, Real) and s0 >= steady):
            raise InputError(
                f's0 must be a real number of at least {steady:g} for this model, or numpy.inf, not {s0!r}.'
            )
        return steady if s0 is None else float(s0)

    def _order(self, r: int | None, tol: float | None) -> int:
        check_request(r, tol)
        n = self._model.order
        if n == 1 or (r is not None and r >= n):
            raise InputError(
                f'r must be below the order of the model, {n}. The largest r that could be used is {n - 1}.'
            )
        balancing, values = self._balancing(), self.hsv()
        must_keep = int(np.isinf(values).sum())
        if must_keep == n or (r is not None and r < must_keep):
            raise InputError(
                f'{must_keep} of the {n} states are unstable or marginally stable and must be kept. '
                + ('Nothing is left to reduce.' if must_keep == n else f'Choose r >= {must_keep}.')
                + ('' if self._model.sampling_time else ' If the model is in discrete time, give it a sampling time.')
            )
        bounds = np.zeros(0) if tol is None else self.error_bounds().clip(balancing.noise)
        r = choose_order(r, tol, bounds, min(must_keep + balancing.rank, n - 1))
        warn_of_equal_values(values, r)
        return r

    def _resolvent(self, s0: float) -> Resolvent | None:
        if self._last_resolvent[0] != s0:
            gramians = self._balancing().gramians
            is_needed = np.isfinite(s0) and gramians.model.order > 0
            self._last_resolvent = s0, resolvent(gramians.model, s0, gramians.pencil) if is_needed else None
        return self._last_resolvent[1]

    def _verify(self, rom: Matrices, reduced_core: Matrices) -> None:
        if self.balancing == 'lqg':
            if stability_margin(rom.poles(), rom.discrete).min() <= 0:
                warn('The reduced model is unstable. LQG balancing keeps the closed loop stable, not the model itself.')
            return
        require_stable(reduced_core, rom.order)
        original = self._balancing().gramians.original
        if original is not None and reduced_core.order and self.balancing != 'positive_real':
            self._spot_check = self._spot_check or SpotCheck(original, reduced_core)
            self._spot_check.verify(rom, self.error_bounds()[rom.order - 1])
