"""Controller reduction, weighted by the closed loop.

With the plant P, the controller K and the sensitivity S = (I + P K)⁻¹, a change ΔK changes S by about −S P ΔK S. The
loop stays stable if K keeps its unstable poles and S P ΔK or ΔK S P has a gain below 1. Each of these three errors is a
weighting. Every model that they give is put into the loop, and the loop decides.

Anderson and Liu, "Controller reduction: concepts and approaches", IEEE Transactions on Automatic Control 34, 1989.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymor_spa.balance.order import check_request
from pymor_spa.balance.weights import Weighting, in_schur_form
from pymor_spa.balance.yardstick import Yardstick
from pymor_spa.errors import ImproperModelError, InputError, UnstableModelError, warn
from pymor_spa.linalg.basics import EPS, norm
from pymor_spa.linalg.schur import stability_margin
from pymor_spa.reductors.lrspa import LRSPAReductor, stages_of
from pymor_spa.reductors.request import chosen_order
from pymor_spa.reductors.search import Search
from pymor_spa.reductors.stages import Stages
from pymor_spa.reductors.verdict import warn_of_inaccuracy
from pymor_spa.residualize.algorithm import truncate
from pymor_spa.systems.inputs import as_lti, is_control
from pymor_spa.systems.matrices import Matrices, matrices_of, parallel
from pymor_spa.verify.checks import is_stable

#: A reduced controller works if the loop is stable, and its peak sensitivity is at most this much higher ...
_HIGHER_PEAK = 1.05
#: ... and the sensitivity changes by at most this share of that peak. An open loop has a low peak too.
_LARGEST_CHANGE = 0.25
#: A peak that is at most this much higher, 0.04 dB, is as good.
_SAME_PEAK = 1.005
#: A pole that is this many roundings of A away from 0 is no integrator.
_ROUNDINGS = 3
#: Sampling times this close, relatively, differ only by rounding.
_SAME_STEP = 1e-9


def reduce_controller(controller: Any, plant: Any, r: int | None = None, *, sign: int = -1) -> Any:
    """Reduce a controller so that the closed loop changes as little as possible.

    The controller keeps its integrators and other unstable poles, and the DC gain of the rest. A reduced controller
    *works* if the loop is stable, the peak of the sensitivity (I + P K)⁻¹ rises by at most 5%, and the sensitivity
    changes nowhere by more than a quarter of that peak.

    Parameters
    ----------
    controller
        A python-control or pyMOR system K that stabilizes the plant.
    plant
        Any model that `LRSPAReductor` takes, of any size, with the controller's sampling time.
    r
        The order, counting the unstable states. By default the smallest that works.
    sign
        −1 for u = K (reference − y), as `control.mixsyn` and `control.feedback` have it. +1 for u = K y, as
        `control.hinfsyn` has it.

    Returns
    -------
    control.StateSpace
        With the controller's signal names and sampling time.

    Raises
    ------
    InputError
        If the two systems do not fit together, or the loop with the full controller is not stable.

    Warns
    -----
    SPAWarning
        If the order r does not work. The warning names the smallest order that does.

    Examples
    --------
    >>> import control
    >>> from pymor_spa import reduce_controller
    >>> s = control.tf('s')
    >>> controller = (1 + 1 / s) * (s + 20) / (s + 21) / (s / 300 + 1)
    >>> reduce_controller(controller, 1 / (s + 1) ** 2).poles()
    array([0.+0.j])
    """
    import control  # slow to import

    check_request(r, None, required=False)
    if sign not in (-1, 1):
        raise InputError(f'sign must be -1 for negative feedback or 1 for positive feedback, not {sign!r}.')
    reduction = _ControllerReduction(controller, plant, sign)
    trial = reduction.smallest() if r is None else reduction.trial(r)
    if not trial.works:
        smallest = reduction.smallest()
        remedy = f'The smallest order that works is {smallest.controller.order}.'
        warn(f'{trial.complaint()} {remedy if smallest.works else "No reduced order works. Keep the controller."}')
    K, names = trial.controller, {}
    warn_of_inaccuracy(reduction.stages, reduction.stages.tails[max(0, K.order - 1)])
    if is_control(controller, 'StateSpace', 'TransferFunction'):
        names = {'inputs': controller.input_labels, 'outputs': controller.output_labels, 'dt': controller.dt}
    return control.ss(K.A, K.B, K.C, K.D, **{'dt': K.sampling_time, **names})


@dataclass(frozen=True)
class _Trial:
    """A controller in the loop. The peak sensitivity and its change are infinite if the loop is unstable."""

    controller: Matrices
    peak: float
    change: float
    original_peak: float

    @property
    def works(self) -> bool:
        return self.peak <= _HIGHER_PEAK * self.original_peak and self.change <= _LARGEST_CHANGE * self.original_peak

    def rank(self) -> tuple[bool, float, float]:
        """The peak comes first until it is as good as the original's, and then the change."""
        return not self.works, max(self.peak, _SAME_PEAK * self.original_peak), self.change

    def complaint(self) -> str:
        start = f'With the controller of order {self.controller.order}, the'
        if np.isinf(self.peak):
            return f'{start} closed loop is unstable.'
        return (
            f'{start} peak sensitivity goes from {self.original_peak:.3g} to {self.peak:.3g}, '
            f'and the sensitivity changes by up to {self.change:.2g}.'
        )


class _ControllerReduction:
    def __init__(self, controller: Any, plant: Any, sign: int) -> None:
        _check_fit(as_lti(controller), as_lti(plant))
        self.stages = stages = _controller_stages(controller)
        P, K = _dense_plant(plant), _minimal(stages)
        self._plant = P = replace(P, C=-sign * P.C, D=-sign * P.D, sampling_time=K.sampling_time)
        if (loop := _closed_loop(P, K)) is None:
            is_reversed = _closed_loop(replace(P, C=-P.C, D=-P.D), K) is not None
            remedy = f'It does with sign={-sign}.' if is_reversed else 'Check the design, and the order of the two.'
            raise UnstableModelError(f'The full controller does not stabilize the plant with sign={sign}. {remedy}')
        S, SP = map(in_schur_form, loop)
        self._sensitivity = Yardstick(S, S.stateless(), Weighting())
        self._peak = self._sensitivity.error(S.stateless())
        weightings = Weighting(input=S, output=SP), Weighting(output=SP), Weighting(input=SP)
        self._searches = [Search(stages.balancing, stages.solves, each, stages.kept) for each in weightings]
        self._trials: dict[int, _Trial] = {}

    def smallest(self) -> _Trial:
        """Return the first order that works, or else the last. A higher order can fail where a lower one works."""
        for r in range(self.stages.kept.order, self.stages.largest_order + 1):
            if (trial := self._best(r)).works:
                break
        return trial

    def trial(self, r: int) -> _Trial:
        if r > self.stages.model.order:
            raise InputError(f'r must be at or below the order of the controller, {self.stages.model.order}, not {r}.')
        # Beyond the rank there is nothing left to keep.
        return self._best(chosen_order(self.stages, min(r, self.stages.largest_order), None))

    def _best(self, r: int) -> _Trial:
        if r not in self._trials:
            kept = self.stages.kept
            request = r - kept.order, kept.steady_point
            found = [c for search in self._searches for c in search.balanced(*request) + search.finalists(*request)]
            cores = {id(c.reduction): c.reduction.rom for c in found if c.stable} or {0: found[0].reduction.rom}
            self._trials[r] = min((self._in_the_loop(parallel(core, kept)) for core in cores.values()), key=_Trial.rank)
        return self._trials[r]

    def _in_the_loop(self, K: Matrices) -> _Trial:
        if (loop := _closed_loop(self._plant, K)) is None:
            return _Trial(K, np.inf, np.inf, self._peak)
        S = in_schur_form(loop[0])
        peak = Yardstick(S, S.stateless(), Weighting()).error(S.stateless())
        return _Trial(K, peak, self._sensitivity.error(S), self._peak)


def _check_fit(K: Any, P: Any) -> None:
    if (K.dim_input, K.dim_output) != (P.dim_output, P.dim_input):
        raise InputError(
            f'The plant has {P.dim_input} inputs and {P.dim_output} outputs, so the controller needs {P.dim_output} '
            f'inputs and {P.dim_input} outputs, not {K.dim_input} and {K.dim_output}. '
            'Pass only the channels that are in the loop.'
        )
    if P.order and K.order and not np.isclose(K.sampling_time, P.sampling_time, rtol=_SAME_STEP, atol=0):
        raise InputError(
            f'The controller has the sampling time {K.sampling_time:g} and the plant {P.sampling_time:g}, where 0 is '
            'continuous time. Make them agree, for example with control.c2d.'
        )


def _controller_stages(controller: Any) -> Stages:
    """An H∞ design has its weight's slow pole beside a very fast one. That pole must not pass for an integrator."""
    stages = stages_of(LRSPAReductor(controller))
    system, count = matrices_of(stages.model).densified(), stages.prepared.zero_count
    if count and system.E is None:
        poles = system.poles()
        margin = stability_margin(poles[np.argsort(abs(poles - system.steady_point))[:count]], system.discrete).min()
        if margin > _ROUNDINGS * EPS * norm(system.A):
            return stages_of(LRSPAReductor(controller, stability_margin=margin / 2))
    return stages


def _dense_plant(model: Any) -> Matrices:
    if (lti := as_lti(model)).order == 0:
        return replace(matrices_of(lti), E=None).densified()
    return _minimal(stages_of(LRSPAReductor(model)))


def _minimal(stages: Stages) -> Matrices:
    """Return a minimal realization with E = I. For a large model it is the intermediate one."""
    if stages.derivative.order:
        raise ImproperModelError('The controller or the plant has a term in s. Give that term a fast pole.')
    balancing = stages.balancing
    return parallel(in_schur_form(truncate(balancing.model, *balancing.bases(balancing.rank)).rom), stages.kept)


def _closed_loop(P: Matrices, K: Matrices) -> tuple[Matrices, Matrices] | None:
    """Return S and S P under negative feedback, or `None` if the loop is unstable or has no solution."""
    difference = np.eye(len(P.D)) + P.D @ K.D
    if np.linalg.cond(difference) > 1 / EPS:
        return None
    # y = C x + S(∞) (d + P.D v), for disturbances d at the plant's output and v at its input.
    inverse = np.linalg.inv(difference)
    C, feedback = inverse @ np.hstack([P.C, P.D @ K.C]), -np.vstack([P.B @ K.D, K.B])
    A = np.block([[P.A, P.B @ K.C], [np.zeros((K.order, P.order)), K.A]]) + feedback @ C
    S = Matrices(A, feedback @ inverse, C, inverse, None, K.sampling_time)
    SP = replace(S, B=np.vstack([P.B, np.zeros((K.order, len(K.D)))]) + S.B @ P.D, D=inverse @ P.D)
    return (S, SP) if is_stable(S) else None
