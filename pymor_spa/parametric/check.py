"""The check of a parametric result at values that had no part in making it.

The large Galerkin model tells at which values and frequencies the error peaks. The original is solved there.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from pymor.parameters.base import Mu

from pymor_spa.linalg.basics import gain
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import in_threads
from pymor_spa.models.affine.system import AffineSystem
from pymor_spa.models.transforms.cayley import pencil_weights
from pymor_spa.parametric.affine_model import AffineModel
from pymor_spa.parametric.compression import STEADY, Compression, Errors, Snapshot
from pymor_spa.response.solves import accurate_value, evaluate

#: Iterative solves leave this share of the error that is expected.
_SOLVED = 1e-2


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
        return max(self.error, STEADY * self.dc_error) <= tol

    def __repr__(self) -> str:
        values = ', '.join(f'{name} = {np.array2string(x.squeeze(), precision=4)}' for name, x in self.mu.items())
        return (
            f'At {self.count} new values, the worst error is {self.error:.2e} of the peak gain, for {values} at '
            f'{self.frequency:.3g} rad/s. In the steady state it is {self.dc_error:.2e}.'
        )


def check(
    family: AffineModel, compression: Compression, small: AffineSystem, values: list[Mu]
) -> tuple[RangeCheck, list[Mu]]:
    """Also return the values with the largest errors."""
    errors = in_threads(lambda mu: compression.snapshot(mu).errors(small), values)
    worst = (int(np.argmax([each.values[part].max() for each in errors])) for part in (slice(None), slice(1)))
    chosen = list(dict.fromkeys(worst))
    for k in chosen:
        errors[k] = _solved(family, small, compression.snapshot(values[k]), errors[k])
    k = int(np.argmax([each.values.max() for each in errors]))
    omega, step = errors[k].omega[errors[k].values.argmax()], small.sampling_time
    return RangeCheck(
        error=float(errors[k].values.max()),
        mu=values[k],
        frequency=float(2 * np.arctan(omega) / step if step else omega),
        dc_error=float(max(each.values[0] for each in errors)),
        count=len(values),
    ), [values[k] for k in chosen]


def _solved(family: AffineModel, small: AffineSystem, snapshot: Snapshot, errors: Errors) -> Errors:
    """Put the true errors in the place of those for the steady state and the worst frequency."""
    member, values = family.at(snapshot.mu), errors.values.copy()
    full, reduced = (family.weighted(each, snapshot.weight) for each in (member.system, small.at(snapshot.mu)))
    differences = snapshot.differences(small)
    for k in (0, 1 + int(values[1:].argmax())):
        s, factorization = full.steady_point, cast(Factorization, member.pencil.A_factorization)
        inputs = np.eye(full.B.shape[1])
        if k:  # complex solves are dear, so they get only the mix of inputs that errs most
            s, inputs = snapshot.points[k], np.linalg.svd(differences[k])[2][:1].conj().T
            factorization = member.pencil.factorize(*pencil_weights(s, full.discrete))
        exact = evaluate(full, s, inputs, factorization, multiple=-1, refine=False, rtol=_SOLVED * values[k]).value
        values[k] = gain(exact - accurate_value(reduced, s, inputs)) / snapshot.peak
    return errors._replace(values=values)
