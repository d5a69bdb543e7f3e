"""The errors that several stages raise, and the advice in their messages."""

from typing import Any

from pymor_spa.errors import ConvergenceError, ImproperModelError, SingularModelError, UnstableModelError
from pymor_spa.limits import DENSE_LIMIT, SMALL_ORDER

#: Hardly any real model has this fraction of unstable poles, but every stable one does once the sign of A is wrong.
_NEARLY_ALL_FRACTION = 0.9

#: The error for an unstable model ends in this advice, unless the caller knows better.
_UNSTABLE_REMEDY = (
    'Unstable poles are kept only in models that are given by matrices, with Lyapunov or LQG balancing, and without '
    f'preset Gramians. Beyond {SMALL_ORDER} states, that also needs the default solvers. Stabilize the model first.'
)

#: This advice follows a statement that a structure has no damping.
DAMPING_ADVICE = (
    'Give the structure some: pass damping_ratio=0.01 for 1% in each mode, or rayleigh=(α, β) for αM + βK '
    '(on the command line, --damping-ratio or --rayleigh).'
)


def is_nearly_all_unstable(unstable_count: int, order: int) -> bool:
    """Tell whether so many poles are unstable that a wrong sign of A is the likely cause."""
    return unstable_count >= _NEARLY_ALL_FRACTION * order


def sign_advice(discrete: bool) -> str:
    """Return the advice for a model of which nearly all poles are unstable."""
    if discrete:
        return 'If the model is in continuous time, remove its sampling time.'
    return 'Check the sign of A: for E ẋ + K x = B u, it is A = -K.'


def unstable_error(evidence: str, remedy: str = _UNSTABLE_REMEDY) -> UnstableModelError:
    """Return the error for an unstable model. `evidence` is a clause, and `remedy` consists of whole sentences."""
    return UnstableModelError(f'The model is unstable or marginally stable: {evidence}. {remedy}')


def unstable_pole_error(pole: complex, discrete: bool) -> UnstableModelError:
    """Return the error that names an unstable pole."""
    variable = 'z' if discrete else 's'
    return unstable_error(f'it has a pole at {variable} = {pole:.4g}')


class UnstablePoleFound(UnstableModelError):
    """A solver has met a pole of the continuous-time pencil that is not stable. It lies at or around `point`."""

    point: complex = 0


def unstable_pole_found_error(evidence: str, point: complex) -> UnstablePoleFound:
    """Return the error for an unstable pole that a solver has met at or around `point`."""
    error = UnstablePoleFound(str(unstable_error(evidence, 'It could not be split off. Stabilize the model first.')))
    error.point = point
    return error


class TooManyUnstablePoles(UnstableModelError):
    """The model has more unstable poles than a sparse method can keep."""


def too_many_unstable_error(limit: int, advice: str = '') -> TooManyUnstablePoles:
    """Return the error for more than `limit` unstable poles. `advice` replaces the usual remedy."""
    remedy = f'Keeping them all takes an r above that, and a model of at most {DENSE_LIMIT} states. Stabilize it first.'
    return TooManyUnstablePoles(str(unstable_error(f'it has more than {limit} such poles', advice or remedy)))


def improper_error(power: int, discrete: bool) -> ImproperModelError:
    """Return the error for a transfer function whose polynomial part has a term of this power."""
    variable = 'z' if discrete else 's'
    return ImproperModelError(
        f'The model is improper: E is singular, and the transfer function has a term in {variable}^{power}, '
        'which no state-space model with regular E can follow. '
        'Subtract that polynomial part, or approximate a frequency band with fit().'
    )


def singular_pencil_error() -> SingularModelError:
    """Return the error for a pencil that is singular at every point."""
    return SingularModelError(
        'The pencil sE - A is singular for every s, so the model has no transfer function. '
        'Look for a redundant equation or a state that no equation determines.'
    )


def gramians_not_converged_error(residual: float, tolerance: float, detail: str) -> ConvergenceError:
    """Return the error for Gramians that did not converge. `detail` ends its first sentence."""
    return ConvergenceError(
        f'The Gramians did not converge: the relative residual is {residual:.1e}, not {tolerance:.1e}, {detail}. '
        'If the model is stable, reduce it from frequency samples: see sample_adaptively and QuadSPAReductor.'
    )


def fast_pole_advice(model: Any, function: str, arguments: str = '') -> str:
    """Say how to pass an improper model to a function that takes only proper ones."""
    identity = f'I = numpy.eye({model.dim_input})'
    if model.sampling_time:
        delay = f'LTIModel.from_matrices(0 * I, I, I, sampling_time={model.sampling_time!r})'
        return f'with {identity}, {function}(model * {delay}{arguments}) delays the inputs by one step.'
    return (
        f'with {identity} and w in rad/s about 100 times the highest frequency that matters, '
        f'call {function}(model * LTIModel.from_matrices(-w * I, w * I, I){arguments}).'
    )
