"""Singular perturbation approximation from the model's operators.

The reductor checks the arguments, and hands a `Request` to the `Driver` of `spa.driver`, which runs the five stages.
From the driver's `Result` it makes a pyMOR model.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pymor.core import pickle
from pymor.core.base import BasicObject
from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel, SecondOrderModel
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_spa.errors import InputError, NoErrorBoundError
from pymor_spa.linalg.basics import Array
from pymor_spa.models.convert.to_lti import as_lti, check_port_count, is_control, is_transfer_function, time_stepping
from pymor_spa.models.initial_state import full_states, initial_state_of, with_initial_state_like
from pymor_spa.models.metadata import ADDED_DAMPING, MODES, metadata_of, with_metadata
from pymor_spa.progress import progress
from pymor_spa.spa.added_damping import AddedDamping
from pymor_spa.spa.balance.order import check_request
from pymor_spa.spa.driver import Driver
from pymor_spa.spa.initial_state import with_initial_state_inputs
from pymor_spa.spa.modes.contributions import ModeTable
from pymor_spa.spa.modes.request import ModesRequest
from pymor_spa.spa.prepare.damping import checked_damping
from pymor_spa.spa.prepare.model import Options, prepare
from pymor_spa.spa.prepare.port_scaling import PortScaling
from pymor_spa.spa.request import Request
from pymor_spa.spa.residualize.arguments import input_values
from pymor_spa.spa.residualize.reconstruction import PROJECTIONS, ModalStates, ReducedStates
from pymor_spa.spa.verify.checks import Result
from pymor_spa.spa.verify.intermediate import Intermediate
from pymor_spa.spa.verify.report import warn_of_inaccuracy
from pymor_spa.spa.verify.states import field_error, warn_of_lost_response
from pymor_spa.weighted.request import WeightedRequest, search_on
from pymor_spa.weighted.weighting import Weighting, checked_weighting

logger = getLogger('pymor.spa.verify')


class LRSPAReductor(BasicObject):
    """Low-rank singular perturbation approximation: a small stable model with the same steady state.

    This is Algorithm 2 of Liljegren-Sailer and Gosea, "Data-driven and low-rank implementations of Balanced
    Singular Perturbation Approximation" (2024). The Gramians are computed on first use, and for a large model only as
    accurately as the request needs; later calls go on from there. Solvers and preset Gramians of the model are
    honoured. Unstable poles are kept exactly, up to 100 of them beyond 4000 states.

    Parameters
    ----------
    fom
        The full-order model: an `LTIModel`, `SecondOrderModel` or `PHLTIModel`, a python-control or
        `scipy.signal` system, or a tuple `(A, B, C)`, `(A, B, C, D)` or `(A, B, C, D, E)` of dense or sparse matrices.
        Continuous or discrete time; E may be singular.
    mu
        Parameter values, if the model is parametric.
    balancing
        `'lyapunov'`, `'positive_real'` (keeps passivity), `'bounded_real'` (keeps the gain below `gamma`)
        or `'lqg'`. `'relative'` keeps the error small relative to the gain at each frequency.
    band
        `(lowest, highest)` in rad/s, or a list of such pairs: only the error there counts. The ends may be 0 and `inf`.
    input_weight, output_weight
        Stable pyMOR or python-control systems Wᵢ and Wₒ, or constants: the error that counts is Wₒ (H − Hᵣ) Wᵢ.
        A scalar weight applies to all channels. Regular constant weights act as if B and C were scaled by hand.
        Bands, weights and `'relative'` can be combined.
    gamma
        The gain bound of `'bounded_real'`, by default 1.
    memory_budget
        Bytes for the sparse factorizations that ADI keeps alive. By default, up to an eighth of the memory
        that the process may use.
    stability_margin
        For a model whose slow poles are in doubt: poles with a real part of `-stability_margin` or more (in discrete
        time, a modulus of `1 - stability_margin` or more) are kept exactly, and all others count as stable.
        By default a pole is kept if it is unstable, or rounding errors in the matrices could make it so.
    damping_ratio, rayleigh
        Damping to add to a second-order model: the same ratio in every mode, such as 0.01 for 1%, or the
        coefficients (α, β) of αM + βK.
    rigid_modes
        How many rigid-body modes a second-order model has, if a warning says that the digits of K cannot tell.
    initial_state
        A full state to start from; by default the model's `initial_data`. Its free response counts in the reduction,
        and the result starts from the matching state. With a band, a dynamic weight, another balancing or preset
        Gramians it does not count, and is only checked as in `restrict`.
    field
        Whether the whole state counts as much as the outputs do, which makes `reconstruct` accurate. The states should
        have one unit, such as temperatures.

    Attributes
    ----------
    V, W
        The right and left bases of the model that `reduce` returned last, in the states of `fom`; else `None`.
    modes
        The `ModeTable` of the model that `reduce_to_modes` returned last; else `None`.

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
        band: Any = None,
        input_weight: Any = None,
        output_weight: Any = None,
        gamma: float | None = None,
        memory_budget: float | None = None,
        stability_margin: float | None = None,
        damping_ratio: float | None = None,
        rayleigh: tuple[float, float] | None = None,
        rigid_modes: int | None = None,
        initial_state: Any = None,
        field: bool = False,
    ) -> None:
        # pyMOR's convention, on which its repr() and our at() rely.
        self.fom = fom
        self.mu = mu
        self.balancing = balancing
        self.band = band
        self.input_weight = input_weight
        self.output_weight = output_weight
        self.gamma = gamma
        self.memory_budget = memory_budget
        self.stability_margin = stability_margin
        self.damping_ratio = damping_ratio
        self.rayleigh = rayleigh
        self.rigid_modes = rigid_modes
        self.initial_state = initial_state
        self.field = field

        self._options = Options.checked(
            balancing=balancing,
            gamma=gamma,
            memory_budget=memory_budget,
            stability_margin=stability_margin,
            damping=checked_damping(damping_ratio, rayleigh),
            rigid_modes=rigid_modes,
            field=field,
            is_realization=is_transfer_function(fom),
        )
        self._model = _checked_model(fom, mu)
        self._constant_weights, self._weighting = self._checked_weights()
        self._initial_state = initial_state_of(self._model, initial_state)
        self._check_field()
        if self._options.damping is not None and self._initial_state is None:
            _ = self._driver  # a model that cannot be damped is refused at once

        # These three belong to the last result. The error of the field is a function until it is first asked for.
        self._states: ReducedStates | ModalStates | None = None
        self._field_error: Callable[[], float] | float | None = None
        self.modes: ModeTable | None = None

    def __getstate__(self) -> bytes:
        # pyMOR's models hold local functions, which only its own pickler takes. It fails on python-control's.
        return pickle.dumps({name: _packed(value) for name, value in self.__dict__.items()})

    def __setstate__(self, state: bytes) -> None:
        for name, value in pickle.loads(state).items():
            self.__dict__[name] = value.unpacked() if isinstance(value, _PackedStateSpace) else value

    def __deepcopy__(self, memo: dict[int, Any]) -> 'LRSPAReductor':
        duplicate = object.__new__(type(self))
        duplicate.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return duplicate

    @property
    def V(self) -> VectorArray | None:
        return None if self._states is None else self._states.V

    @property
    def W(self) -> VectorArray | None:
        return None if self._states is None else self._states.W

    @property
    def field_error(self) -> float | None:
        """How accurate `reconstruct` is for the model that `reduce` returned last; else `None`.

        It is the largest error over frequency and inputs, in the root mean square over the states, as a fraction of the
        peak of the state itself. It is checked against the original, which takes four solves on first use.
        """
        if callable(self._field_error):
            self._field_error = self._field_error()
        return self._field_error

    def at(self, mu: Any) -> 'LRSPAReductor':
        """Return a reductor for other parameter values, with the same options. This one stays as it is.

        It starts from scratch. For many values, `ParametricReductor` is faster.

        Raises
        ------
        InputError
            If the model has no parameters, or `mu` does not match them.
        """
        if not getattr(self.fom, 'parametric', False):
            raise InputError('The model has no parameters. Pass a parametric pyMOR model, or make a new reductor.')
        options = {name: getattr(self, name) for name in _OPTION_NAMES}
        return type(self)(self.fom, mu, **options)

    @progress('Reducing')
    def hsv(self) -> Array:
        """Return the Hankel singular values in descending order, with `inf` for each state that must be kept.

        A large model has fewer of them than states: the rest are negligible. They take longer than a low order does.
        With a Riccati balancing, a band, weights or `'relative'`, these are the characteristic values of that choice.
        """
        intermediate = self._driver.converged()
        warn_of_inaccuracy(intermediate, reduction_error=0)
        values = intermediate.values.copy()
        if self._weighting is not None:
            # The weighted values take the place of the finite ones, and zeros make up for any that are missing.
            weighted = search_on(intermediate, self._weighting).values
            first = intermediate.unstable_part.order
            values[first:] = np.pad(weighted, (0, len(values)))[: len(values) - first]
        return values

    @progress('Reducing')
    def error_bounds(self) -> Array:
        """Return the bounds on the H∞ error; entry r − 1 belongs to the order r.

        Each is twice the sum of the discarded values, plus an estimate of what compression and rounding add.
        With `'lqg'` they bound the error of the normalized coprime factors of H − D, as in pyMOR.
        With a band or weights they bound that error: they are those of plain SPA, times the weights' largest gain.
        Unless the weights are constant, the result is often far better, and `tol` does not rest on them.

        Raises
        ------
        NoErrorBoundError
            With `'positive_real'` or `'relative'`, which have no such bound.
        """
        self._require_bound()
        if self.balancing == 'relative':
            raise NoErrorBoundError(
                'The relative error has no bound in advance. Pass tol to reduce(), which measures it, '
                'or check with compare(..., relative=True).'
            )
        return bounds_of(self)[:-1]

    @progress('Reducing')
    def reduce(
        self, r: int | None = None, tol: float | None = None, projection: str = 'bfsr', *, s0: float | None = None
    ) -> LTIModel:
        """Return a real reduced model with E = I.

        Parameters
        ----------
        r
            The order, counting the unstable states. Together with `tol`, the largest order. The order of the model
            itself gives a minimal realization, which may have fewer states.
        tol
            The absolute error bound to meet, with the smallest order that does. With a band, weights or `'relative'`,
            it is that error, as measured on the intermediate model.
        projection
            The bases, as in pyMOR's `BTReductor`: `'bfsr'` (orthonormal), `'sr'` (balancing) or `'biorth'`
            (biorthogonal, with columns of W that have the length 1 in the product of E).
            They change the reduced coordinates, not the transfer function. A stiff result gets a diagonal block
            for each time scale instead.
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
            If r cuts between equal Hankel values or does not meet `tol`, the check against the original fails,
            an output or input is lost beside far larger ones, or much of the response to the initial state is.
        """
        request = self._checked_request(r, tol, projection, s0)
        result = self._driver.reduce(request)
        states = self._remember_states(request, result)
        return self._as_model(result, states)

    @progress('Reducing')
    def reduce_to_modes(self, count: int | None = None, tol: float | None = None) -> SecondOrderModel:
        """Return the modes of a structure that matter most to its loads and sensors, with the exact static gain.

        The result has M = I and diagonal stiffness and damping, and its D holds the static response of the other
        modes. Afterwards `modes` is their table with the error bound, and `reconstruct(numpy.eye(count))` gives their
        shapes. With as many states, `reduce` is more accurate. A band and constant weights count in the choice.

        Parameters
        ----------
        count
            The number of modes, counting the rigid-body modes that the ports need. With `tol`, the largest number.
        tol
            The absolute error bound to meet, with the fewest modes that do.

        Raises
        ------
        InputError
            If the model is no structure with symmetric M and K, or `count` or `tol` is missing or out of reach.

        Warns
        -----
        SPAWarning
            If the damping couples the modes too strongly, `count` does not meet `tol`, or the check fails.

        Examples
        --------
        >>> from pymor_spa import LRSPAReductor
        >>> from pymor_spa.examples import cantilever_model
        >>> reductor = LRSPAReductor(cantilever_model(1), damping_ratio=0.01)
        >>> reductor.reduce_to_modes(3).order, reductor.modes.frequencies.round()
        (3, array([ 522.,  896., 3256.]))
        """
        request = self._checked_modes_request(count, tol)
        intermediate = self._modal_driver.reduce(request).intermediate
        ranking = request.ranking(intermediate)
        model, self.modes, self._states = ranking.result(request.count(intermediate), self._constant_weights)
        self._field_error = None
        model = model.with_(name=f'{self._model.name}_modes')
        return with_metadata(model, self._metadata(intermediate) | {MODES: (1.0,)})

    def reconstruct(
        self, x: VectorArray | Array, u: Any = None, *, input: Any = None, times: Any = None
    ) -> VectorArray:
        """Return full states for states of the model that `reduce` or `reduce_to_modes` returned last.

        For modes, both are displacements without velocities.

        Parameters
        ----------
        x
            Reduced states: a `VectorArray`, or a NumPy array with one state in each column.
        u, input
            The input, under either name: one vector for all states, one column for each, or an expression or a
            function of time as for pyMOR's `solve`. The discarded states follow the input at once, so a steady state
            is exact only with it. By default it is zero.
        times
            The time of each state, for an input that changes. By default they are those of solving the original, so
            pass them if the reduced model has got another duration.
        """
        if self._states is None:
            raise InputError('There is no reduced model yet. Call reduce() before reconstruct().')
        return self._states.lift(x, input_values(self._model, u, input, times))

    def restrict(self, x: VectorArray | Array) -> VectorArray:
        """Return the states of the model that `reduce` returned last which stand for these full states.

        Parameters
        ----------
        x
            Full states: a `VectorArray`, or a NumPy array with one state in each column.

        Warns
        -----
        SPAWarning
            If the reduced model has lost much of the outputs' response to one of them. That check takes five solves.
        """
        if not isinstance(self._states, ReducedStates):
            raise InputError('restrict() needs a result of reduce(). Call that first.')
        x = full_states(self._model, 'x', x)
        reduced = self._states.restrict(x)
        remedy = 'Pass the state to the reductor as initial_state, or raise r.'
        warn_of_lost_response(self._states, x, reduced, self.damping_ratio, remedy)
        return NumpyVectorSpace.from_numpy(reduced)

    @cached_property
    def _driver(self) -> Driver:
        """The driver for `reduce`, which keeps what it has computed from one request to the next."""
        return Driver(prepare(self._port_scaling.scaled(self._model), self._options))

    @cached_property
    def _modal_driver(self) -> Driver:
        """The driver for `reduce_to_modes`. That needs its own, since some methods know nothing of modes."""
        return Driver(prepare(self._constant_weights.scaled(self._model), replace(self._options, needs_modes=True)))

    @cached_property
    def _port_scaling(self) -> PortScaling:
        """The constant weights, together with the inputs that stand for the initial state if that counts."""
        if self._initial_state is None or not self._has_plain_gramians:
            return self._constant_weights
        return with_initial_state_inputs(self._constant_weights, self._model, self._initial_state, self._options)

    @property
    def _has_plain_gramians(self) -> bool:
        """Whether the Gramians are the usual ones and our own, so that an initial state or the field can join them."""
        return self.balancing == 'lyapunov' and self._weighting is None and not self._model.presets

    def _checked_request(self, r: int | None, tol: float | None, projection: str, s0: float | None) -> Request:
        """Return the request for these arguments of `reduce`, or say what is wrong with one."""
        s0 = self._checked_matching_point(s0)
        if projection not in PROJECTIONS:
            raise InputError(f'projection must be one of {PROJECTIONS}, not {projection!r}.')
        check_request(r, tol, model_order=self._model.order)
        if tol is not None:
            self._require_bound()

        has_weights = self.input_weight is not None or self.output_weight is not None
        initial_state_count = self._port_scaling.initial_state_count
        if self._weighting is None:
            return Request(r, tol, s0, projection, has_weights, initial_state_count)
        return WeightedRequest(r, tol, s0, projection, has_weights, initial_state_count, self._weighting)

    def _remember_states(self, request: Request, result: Result) -> ReducedStates:
        """Keep and return the maps between the full and the reduced states, for `reconstruct` and `restrict`."""
        intermediate = result.intermediate
        s0 = request.s0
        # The original's matrices lack the modal damping, and it may have a pole at s0.
        can_solve_at_s0 = bool(
            np.isfinite(s0) and not self.damping_ratio and intermediate.reference.at_matching_point(s0)
        )
        states = ReducedStates(
            intermediate.state_map, result.reduction, request.projection, self._port_scaling, s0, can_solve_at_s0
        )
        self._states = states
        self._field_error = partial(field_error, intermediate, states, warns=self.field)
        if self.field:
            logger.info(f'reconstruct() is within {self.field_error:.1e} of the peak of the field.')
        return states

    def _as_model(self, result: Result, states: ReducedStates) -> LTIModel:
        """Return a result as a pyMOR model: with the unstable and polynomial part, and without the constant weights."""
        whole = result.intermediate.unstable_part.added_to(result.reduction.system)
        system = self._port_scaling.unscaled(whole)
        model = system.to_model(name=f'{self._model.name}_reduced', **time_stepping(self._model))
        if self._initial_state is not None:
            reduced_state = states.restrict(self._initial_state)
            if self._has_plain_gramians:
                remedy = 'Raise r.'
            else:
                remedy = 'Raise r, or leave out the options that keep the start from counting.'
            warn_of_lost_response(states, self._initial_state, reduced_state, self.damping_ratio, remedy)
            model = with_initial_state_like(model, reduced_state, states.rom)
        return with_metadata(model, self._metadata(result.intermediate))

    def _metadata(self, intermediate: Intermediate) -> dict[str, Any]:
        """Return what a result remembers: the original's metadata, such as its port names, and any added damping."""
        metadata = {key: value for key, value in metadata_of(self._model).items() if key != MODES}
        added_damping = AddedDamping.of(intermediate)
        if added_damping is not None:
            metadata[ADDED_DAMPING] = tuple(added_damping)
        return metadata

    def _checked_modes_request(self, count: int | None, tol: float | None) -> ModesRequest:
        """Return the request for these arguments of `reduce_to_modes`, or say what is wrong with it."""
        if count is None and tol is None:
            raise InputError('Pass the number of modes as count, the error tolerance tol, or both.')
        check_request(count, tol, name='count')
        weighting = self._weighting or Weighting()
        if self.balancing != 'lyapunov' or weighting.has_weights or self.stability_margin is not None:
            raise InputError(
                'reduce_to_modes takes a band and regular constant weights, but no other weights, balancing or '
                'stability_margin. Leave those out, or use reduce().'
            )
        if self.field or self.initial_state is not None:
            raise InputError('reduce_to_modes takes no field or initial_state. Leave those out, or use reduce().')
        return ModesRequest(count, tol, s0=0.0, bands=weighting.bands)

    def _checked_weights(self) -> tuple[PortScaling, Weighting | None]:
        """Return the constant factors on the inputs and outputs, and the weighting that is left after them."""
        model = self._model
        shape = model.dim_output, model.dim_input
        is_relative = self.balancing == 'relative'
        weighting = checked_weighting(
            self.band, self.input_weight, self.output_weight, is_relative, shape, model.sampling_time
        )
        if weighting is not None and self.balancing not in ('lyapunov', 'relative'):
            raise InputError(
                f'A band or a weight would break what balancing={self.balancing!r} keeps. Leave one of them out.'
            )
        if weighting is None or model.presets:  # presets are the Gramians of the ports as they are
            return PortScaling(), weighting
        return weighting.separated(shape)

    def _check_field(self) -> None:
        if self.field and not self._has_plain_gramians:
            raise InputError(
                'field=True does not go with a band, a dynamic weight, another balancing or preset Gramians. '
                'Leave one of them out.'
            )

    def _require_bound(self) -> None:
        if self.balancing == 'positive_real':
            raise NoErrorBoundError(
                'Positive-real balancing has no error bound. Choose r from hsv(), and check with compare().'
            )

    def _checked_matching_point(self, s0: float | None) -> float:
        steady_point = 1.0 if self._model.sampling_time > 0 else 0.0
        if s0 is None:
            return steady_point
        if not (isinstance(s0, Real) and s0 >= steady_point):
            raise InputError(
                f's0 must be a real number of at least {steady_point:g} for this model, or numpy.inf, not {s0!r}.'
            )
        return float(s0)


#: The constructor's keyword arguments, which `at` passes on.
_OPTION_NAMES = tuple(LRSPAReductor.__init__.__kwdefaults__ or ())


def _checked_model(fom: Any, mu: Any) -> LTIModel:
    model = as_lti(fom, mu)
    if model.order == 0:
        raise InputError('The model is a static gain. It has no states to reduce.')
    check_port_count(model)
    return model


def intermediate_of(reductor: LRSPAReductor) -> tuple[Intermediate, PortScaling]:
    """Return a reductor's converged intermediate model and the scaling of its ports, for the rest of the package."""
    if isinstance(reductor._states, ModalStates):
        return reductor._modal_driver.converged(), reductor._constant_weights
    return reductor._driver.converged(), reductor._port_scaling


def bounds_of(reductor: LRSPAReductor) -> Array:
    """Return the bounds for all orders, the model's own included."""
    intermediate = reductor._driver.converged()
    if reductor._weighting is None:
        return intermediate.bounds
    return intermediate.bounds * search_on(intermediate, reductor._weighting).measure.magnification


class _PackedStateSpace(NamedTuple):
    """The arguments that make a python-control `StateSpace` again."""

    matrices: tuple
    names: dict[str, Any]

    def unpacked(self) -> Any:
        import control

        return control.ss(*self.matrices, **self.names)


def _packed(value: Any) -> Any:
    """Return a python-control `StateSpace` in a form that can be pickled, and any other value as it is."""
    if not is_control(value, 'StateSpace'):
        return value
    labels = {'inputs': value.input_labels, 'outputs': value.output_labels, 'states': value.state_labels}
    return _PackedStateSpace((value.A, value.B, value.C, value.D, value.dt), {'name': value.name, **labels})
