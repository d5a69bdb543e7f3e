"""The maps between full and reduced states."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.errors import InputError
from pymor_spa.gramians.factors import Gramians
from pymor_spa.linalg.basics import Array
from pymor_spa.systems.operators import inner
from pymor_spa.systems.residualization import Residualization


@dataclass(frozen=True)
class StateMap:
    """Reduced states are those of the reduced core, followed by the kept ones."""

    fom: LTIModel
    gramians: Gramians
    reduction: Residualization
    V: VectorArray
    W: VectorArray

    def restrict(self, x: VectorArray) -> Array:
        core, split = self.gramians.model, self.gramians.split
        kept = np.zeros((0, len(x)))
        if split is not None:
            z = split.restrict @ x.to_numpy()
            x, kept = core.solution_space.from_numpy(z[: core.order]), z[core.order :]
        coordinates = np.linalg.solve(inner(self.W, core.E.apply(self.V)), inner(self.W, core.E.apply(x)))
        return np.vstack([self.reduction.rotation.T @ coordinates, kept])

    def lift(self, x: Any, u: Any) -> VectorArray:
        split, r, m = self.gramians.split, len(self.V), self.fom.dim_input
        x = _columns('x', x, r + (split.kept.order if split and split.kept else 0))
        u = _columns('u', np.zeros(m) if u is None else u, m)
        if u.shape[1] not in (1, x.shape[1]):
            raise InputError(
                f'There are {x.shape[1]} states and {u.shape[1]} inputs. Pass one input, or one for each state.'
            )
        u = np.broadcast_to(u, (m, x.shape[1]))
        states = self.reduction.lift(x[:r], u)
        if split is None:
            return states
        full = split.lift @ np.vstack([states.to_numpy(), x[r:]])
        return self.fom.solution_space.from_numpy(full if split.lift_input is None else full + split.lift_input @ u)


def _columns(name: str, values: Any, rows: int) -> Array:
    array = np.atleast_1d(values.to_numpy() if isinstance(values, VectorArray) else np.asarray(values))
    if array.ndim == 1:
        array = array[None] if rows == 1 else array[:, None]
    if array.ndim != 2 or len(array) != rows or array.dtype.kind not in 'biufc':
        raise InputError(f'{name} must hold numbers, with shape ({rows},) or ({rows}, count), not shape {array.shape}.')
    return array
