"""The check of a parametric result at values that had no part in making it.

The large Galerkin model tells at which values and frequencies the error peaks. The original is solved there.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from pymor.parameters.base import Mu

from pymor_spa.linalg.basics import Array, gain
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import in_threads
from pymor_spa.models.affine.system import AffineSystem
from pymor_spa.models.transforms.cayley import pencil_weights
from pymor_spa.parametric.affine_model import AffineModel
from pymor_spa.parametric.compression import DC_WEIGHT, Compression, Errors, Snapshot
from pymor_spa.response.solves import accurate_value, evaluate

#: Iterative solves leave this fraction of the error that is expected.
_SOLVE_ERROR_FRACTION = 1e-2


@dataclass(frozen=True, kw_only=True)
class RangeCheck:
    """The largest errors of a parametric model, at values that were not used to build it.

    Each is relative to the peak gain at the same values. An initial state counts as one more input of that gain.
    """

    #: The largest error over frequency.
    error: float
    #: The parameter values at which it occurs.
    mu: Mu
    #: Its frequency in rad/s.
    frequency: float
    #: The largest error in the steady state.
    dc_error: float
    #: How many values were looked at.
    count: int

    def meets(self, tol: float) -> bool:
        """Tell whether `error` is within `tol`, and `dc_error` within a tenth of it."""
        return max(self.error, DC_WEIGHT * self.dc_error) <= tol

    def __repr__(self) -> str:
        values = ', '.join(f'{name} = {np.array2string(x.squeeze(), precision=4)}' for name, x in self.mu.items())
        return (
            f'At {self.count} new values, the worst error is {self.error:.2e} of the peak gain, for {values} at '
            f'{self.frequency:.3g} rad/s. In the steady state it is {self.dc_error:.2e}.'
        )


def check(
    model: AffineModel, compression: Compression, small: AffineSystem, values: list[Mu]
) -> tuple[RangeCheck, list[Mu]]:
    """Check the `small` model at these values. Also return those with the largest error and the largest DC error."""
    errors = in_threads(lambda mu: compression.snapshot(mu).errors(small), values)
    worst_overall = int(np.argmax([each.values.max() for each in errors]))
    worst_at_dc = int(np.argmax([each.values[0] for each in errors]))
    suspects = [worst_overall] if worst_overall == worst_at_dc else [worst_overall, worst_at_dc]
    for k in suspects:
        errors[k] = _with_true_errors(model, small, compression.snapshot(values[k]), errors[k])

    worst = int(np.argmax([each.values.max() for each in errors]))
    omega = errors[worst].omega[errors[worst].values.argmax()]
    if small.sampling_time:  # undo the Cayley transform
        omega = 2 * np.arctan(omega) / small.sampling_time
    outcome = RangeCheck(
        error=float(errors[worst].values.max()),
        mu=values[worst],
        frequency=float(omega),
        dc_error=float(max(each.values[0] for each in errors)),
        count=len(values),
    )
    return outcome, [values[k] for k in suspects]


def _with_true_errors(model: AffineModel, small: AffineSystem, snapshot: Snapshot, errors: Errors) -> Errors:
    """Put the true errors in the place of those for the steady state and the worst frequency."""
    at_mu = model.at(snapshot.mu)
    full = model.weighted(at_mu.system, snapshot.weight)
    reduced = model.weighted(small.at(snapshot.mu), snapshot.weight)
    differences = snapshot.differences(small)

    def true_error(s: complex, inputs: Array, factorization: Factorization, expected: float) -> float:
        rtol = _SOLVE_ERROR_FRACTION * expected
        exact = evaluate(full, s, inputs, factorization, multiple=-1, refine=False, rtol=rtol).value
        return gain(exact - accurate_value(reduced, s, inputs)) / snapshot.peak

    values = errors.values.copy()
    all_inputs = np.eye(full.B.shape[1])
    values[0] = true_error(full.steady_point, all_inputs, cast(Factorization, at_mu.pencil.A_factorization), values[0])

    k = 1 + int(values[1:].argmax())
    s = snapshot.points[k]
    # Complex solves are expensive, so they get only the mix of inputs with the largest error.
    worst_input = np.linalg.svd(differences[k])[2][:1].conj().T
    values[k] = true_error(s, worst_input, at_mu.pencil.factorize(*pencil_weights(s, full.discrete)), values[k])
    return errors._replace(values=values)
