"""The errors that all Gramian solvers share."""

from pymor_spa.errors import ConvergenceError, SingularModelError, UnstableModelError
from pymor_spa.systems.matrices import DENSE_LIMIT

_UNSTABLE_REMEDY = (
    f'Unstable poles are split off only in models that are given by matrices, have at most {DENSE_LIMIT} states, '
    'and use Lyapunov balancing without preset Gramians. Stabilize the model, or shift it (A - αE) and shift back.'
)


def unstable(evidence: str) -> UnstableModelError:
    return UnstableModelError(f'The model is unstable or marginally stable: {evidence}. {_UNSTABLE_REMEDY}')


def unstable_pole(pole: complex, discrete: bool) -> UnstableModelError:
    return unstable(f'it has a pole at {"z" if discrete else "s"} = {pole:.4g}')


def singular_A() -> UnstableModelError:
    return unstable('A is singular (in discrete time, A - E), so it has an integrator or a singular pencil')


def singular_E() -> SingularModelError:
    return SingularModelError(
        'E is singular. With preset Gramians or operators that are not matrices, remove the algebraic part first.'
    )


def not_converged(residual: float, tolerance: float, detail: str) -> ConvergenceError:
    return ConvergenceError(
        f'The Gramians did not converge: the relative residual is {residual:.1e}, not {tolerance:.1e}, {detail}. '
        'This happens with lightly damped and with unstable models. If the model is stable, reduce it from '
        'frequency samples: see sample_adaptively and QuadSPAReductor.'
    )
