"""From a large reduced basis to a small one, by proper orthogonal decomposition.

The snapshots are the states and adjoint states of the large Galerkin model, over frequency and parameters. The error of
the outputs is the product of the errors of those two in the energy norm. So each snapshot is divided by the root of
the error that is allowed for it, and the dominant directions in that norm come first.

Benner, Gugercin and Willcox, "A survey of projection-based model reduction methods for parametric dynamical systems",
SIAM Review 57, 2015.
"""

from bisect import bisect_left
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_spa.linalg.basics import Array, gains, norm
from pymor_spa.linalg.machine import in_threads
from pymor_spa.models.affine.system import AffineSystem
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.cayley import boundary_points, continuous_pair, continuous_poles
from pymor_spa.parametric.affine_model import AffineModel
from pymor_spa.pencils.galerkin_space import GalerkinSpace
from pymor_spa.response.grids import PROJECTION_GRID
from pymor_spa.spa.compress.galerkin.model import dissipative_schur_form

#: The steady state has to be this much more accurate than the rest. Its error is the first to vanish at the values of
#: the training, and so rises more between them.
STEADY, STEADY_IN_TRAINING = 10, 25
#: Each pass gives more weight to the snapshots with the largest errors, which saves a few states.
_PASSES = 4
#: The others keep at least this share of theirs.
_FLOOR = 0.1


class Errors(NamedTuple):
    """By frequency, from the steady state on, and relative to the peak gain."""

    omega: Array
    values: Array

    @property
    def weighted(self) -> Array:
        return np.append(STEADY_IN_TRAINING * self.values[0], self.values[1:])


def dissipative_model(family: AffineModel, system: StateSpace, mu: Mu) -> Projection:
    """Return a projected model in Schur form."""
    A, E = continuous_pair(system)
    try:
        np.linalg.cholesky([-A - A.T, E])
    except np.linalg.LinAlgError:
        family.at(mu)  # it raises, unless rounding is to blame
    return dissipative_schur_form(system, family.is_symmetric)


class Snapshot:
    """The response of the large Galerkin model at one value."""

    def __init__(self, family: AffineModel, system: AffineSystem, mu: Mu) -> None:
        self.mu, self._family, model = mu, family, dissipative_model(family, system.at(mu), mu)
        self.omega = np.append(0, PROJECTION_GRID.around(continuous_poles(model.system)))
        self.points = boundary_points(self.omega, model.system.discrete)
        self.weight, self.peak = family.start_weight(model.system)
        form = family.weighted(model.system, self.weight)
        self._response = form.response(self.points)
        #: By frequency, the states beside the adjoint states.
        self.states = model.V @ form.states(self.points)
        self.adjoints = model.W @ form.dual().states(self.points)[:, ::-1]

    def differences(self, system: AffineSystem) -> Array:
        family = self._family
        form = dissipative_model(family, family.weighted(system.at(self.mu), self.weight), self.mu).system
        return (self._response - form.response(self.points)) / self.peak

    def errors(self, system: AffineSystem) -> Errors:
        return Errors(self.omega, gains(self.differences(system)))

    def gram(self, weights: Array) -> Array:
        sizes = [norm(side[0]) or norm(side) or 1 for side in (self.states, self.adjoints)]
        columns = np.concatenate([self.states * sizes[1], self.adjoints * sizes[0]], axis=2)
        columns = np.hstack(list(columns * np.sqrt(weights / (self.peak * sizes[0] * sizes[1]))[:, None, None]))
        return columns.real @ columns.real.T + columns.imag @ columns.imag.T


class Compression:
    def __init__(self, family: AffineModel, space: GalerkinSpace, values: list[Mu]) -> None:
        self._family, columns = family, space.basis
        B, C = family.system.B, family.system.C
        B, C = B.map(lambda term: columns.inner([term])[0]), C.map(lambda term: columns.inner([term.T])[0].T)
        A, E = family.system.projected_pencil(space)
        #: The large model.
        self.system = replace(family.system, A=A, B=B, C=C, E=E)
        # The start is the first column of the basis, and stays in it.
        self._start = np.eye(columns.size, int(family.start is not None))
        self._snapshots = in_threads(self.snapshot, values)

    def snapshot(self, mu: Mu) -> Snapshot:
        return Snapshot(self._family, self.system, mu)

    def directions(self, r: int | None, tol: float | None) -> tuple[Array, float]:
        """Return the fewest directions that meet `tol`, but no more than r, and their largest weighted error."""
        weights = [np.append(STEADY_IN_TRAINING**2, np.ones(len(each.omega) - 1)) for each in self._snapshots]
        found, most, suspects = [], min(r or np.inf, len(self._start)), np.arange(len(weights))
        for _ in range(_PASSES):
            gram = sum(each.gram(w) for each, w in zip(self._snapshots, weights, strict=True))
            U = np.linalg.qr(np.hstack([self._start, np.linalg.eigh(gram)[1][:, ::-1]]))[0]
            order, errors = self._fewest(U[:, : int(most)], tol, suspects)
            suspects = np.argsort([-each.max() for each in errors])
            worst = max(map(np.max, errors))
            found.append((order if tol and worst <= tol else np.inf, worst, U[:, :order]))
            most = order if tol and worst <= tol else most
            weights = [w * (_FLOOR + e / (worst or 1)) for w, e in zip(weights, errors, strict=True)]
        _, worst, U = min(found, key=lambda each: each[:2])
        return U, float(worst)

    def _fewest(self, U: Array, tol: float | None, suspects: Array) -> tuple[int, list[Array]]:
        """Return how many columns meet `tol`, and the errors. The snapshots that are likely to fail go first."""
        small = cache(lambda order: self.system.projected(U[:, :order]))

        @cache
        def errors(order: int, k: int) -> Array:
            return self._snapshots[k].errors(small(order)).weighted

        def is_enough(order: int) -> bool:
            return all(errors(order, k).max() <= tol for k in suspects.tolist())

        most = U.shape[1]
        order = most if tol is None else 1 + bisect_left(range(1, most), True, key=is_enough)
        return order, [errors(order, k) for k in range(len(suspects))]
