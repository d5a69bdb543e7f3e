"""The errors that several stages raise."""

from pymor_spa.errors import ConvergenceError, UnstableModelError
from pymor_spa.systems.matrices import DENSE_LIMIT

#: Hardly any real model has this share of unstable poles, but every stable one does once the sign of A is wrong.
_NEARLY_ALL = 0.9

_UNSTABLE_REMEDY = (
    f'Unstable poles are split off only in models that are given by matrices, have at most {DENSE_LIMIT} states, '
    'and use Lyapunov balancing without preset Gramians. Stabilize the model first.'
)


def is_nearly_all(unstable_count: int, order: int) -> bool:
    return unstable_count >= _NEARLY_ALL * order


def sign_advice(discrete: bool) -> str:
    if discrete:
        return 'If the model is in continuous time, remove its sampling time.'
    return 'Check the sign of A: for E ẋ + K x = B u, it is A = -K.'


def unstable(evidence: str, remedy: str = _UNSTABLE_REMEDY) -> UnstableModelError:
    return UnstableModelError(f'The model is unstable or marginally stable: {evidence}. {remedy}')


def unstable_pole(pole: complex, discrete: bool) -> UnstableModelError:
    return unstable(f'it has a pole at {"z" if discrete else "s"} = {pole:.4g}')


def not_converged(residual: float, tolerance: float, detail: str) -> ConvergenceError:
    return ConvergenceError(
        f'The Gramians did not converge: the relative residual is {residual:.1e}, not {tolerance:.1e}, {detail}. '
        'If the model is stable, reduce it from frequency samples: see sample_adaptively and QuadSPAReductor.'
    )
