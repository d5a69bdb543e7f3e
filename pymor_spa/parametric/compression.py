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

#: The steady state has to be this much more accurate than the rest.
DC_WEIGHT = 10
#: At the training values that factor is larger. The error in the steady state is the first to vanish there, and so
#: rises more between them.
_TRAINING_DC_WEIGHT = 25
#: Each pass gives more weight to the snapshots with the largest errors, which saves a few states.
_REWEIGHTING_PASSES = 4
#: The other snapshots keep at least this fraction of their weight.
_MIN_WEIGHT_FRACTION = 0.1


class Errors(NamedTuple):
    """The errors at one value of the parameters: by frequency from 0 on, and relative to the peak gain."""

    omega: Array
    values: Array

    @property
    def weighted(self) -> Array:
        """The values as they count at a training value."""
        return np.append(_TRAINING_DC_WEIGHT * self.values[0], self.values[1:])


def _schur_form(model: AffineModel, system: StateSpace, mu: Mu) -> Projection:
    """Return a projection of the model at μ in Schur form, and refuse the model if it is not dissipative there."""
    A, E = continuous_pair(system)
    try:
        np.linalg.cholesky([-A - A.T, E])
    except np.linalg.LinAlgError:
        model.at(mu)  # it raises, unless rounding is to blame
    return dissipative_schur_form(system, model.is_symmetric)


class Snapshot:
    """The response of the large Galerkin model at one value."""

    def __init__(self, model: AffineModel, system: AffineSystem, mu: Mu) -> None:
        self.mu = mu
        self._model = model
        schur_form = _schur_form(model, system.at(mu), mu)
        self.omega = np.append(0, PROJECTION_GRID.around(continuous_poles(schur_form.system)))
        self.points = boundary_points(self.omega, schur_form.system.discrete)
        #: The weight of the initial state's input, and the peak gain.
        self.weight, self.peak = model.initial_state_weight(schur_form.system)
        weighted = model.weighted(schur_form.system, self.weight)
        self._response = weighted.response(self.points)
        #: The states and the adjoint states, by frequency.
        self.states = schur_form.V @ weighted.states(self.points)
        self.adjoints = schur_form.W @ weighted.dual().states(self.points)[:, ::-1]

    def differences(self, system: AffineSystem) -> Array:
        """Return this response less that of a smaller system, by frequency and relative to the peak gain."""
        weighted = self._model.weighted(system.at(self.mu), self.weight)
        form = _schur_form(self._model, weighted, self.mu).system
        return (self._response - form.response(self.points)) / self.peak

    def errors(self, system: AffineSystem) -> Errors:
        return Errors(self.omega, gains(self.differences(system)))

    def gram(self, weights: Array) -> Array:
        """Return the sum of Re(x xᴴ) over the states and adjoint states x, with one weight for each frequency."""
        # Both kinds are scaled to the same norm in the steady state.
        state_norm = norm(self.states[0]) or norm(self.states) or 1
        adjoint_norm = norm(self.adjoints[0]) or norm(self.adjoints) or 1
        columns = np.concatenate([self.states * adjoint_norm, self.adjoints * state_norm], axis=2)
        factors = np.sqrt(weights / (self.peak * state_norm * adjoint_norm))
        columns = np.hstack(list(columns * factors[:, None, None]))
        return columns.real @ columns.real.T + columns.imag @ columns.imag.T


class _Candidate(NamedTuple):
    """The directions from one pass."""

    U: Array
    #: Their largest weighted error.
    error: float
    #: Their number if they meet the tolerance, and else `inf`.
    sufficient_order: float


class Compression:
    """The Galerkin model on a large basis, and its snapshots at the training values."""

    def __init__(self, model: AffineModel, space: GalerkinSpace, values: list[Mu]) -> None:
        self._model = model
        basis = space.basis
        B = model.system.B.map(lambda term: basis.inner([term])[0])
        C = model.system.C.map(lambda term: basis.inner([term.T])[0].T)
        A, E = model.system.projected_pencil(space)
        #: The large model.
        self.system = replace(model.system, A=A, B=B, C=C, E=E)
        # An initial state is the first column of the basis, and stays in it.
        self._fixed_directions = np.eye(basis.size, 0 if model.initial_state is None else 1)
        self._snapshots = in_threads(self.snapshot, values)

    def snapshot(self, mu: Mu) -> Snapshot:
        return Snapshot(self._model, self.system, mu)

    def directions(self, r: int | None, tol: float | None) -> tuple[Array, float]:
        """Return the fewest directions that meet `tol`, but no more than r, and their largest weighted error."""
        weights = [np.append(_TRAINING_DC_WEIGHT**2, np.ones(len(each.omega) - 1)) for each in self._snapshots]
        basis_size = len(self._fixed_directions)
        max_order = int(min(r or np.inf, basis_size))
        worst_first = np.arange(len(self._snapshots))
        candidates = []
        for _ in range(_REWEIGHTING_PASSES):
            U = self._pod_basis(weights)
            order, errors = self._smallest_order(U[:, :max_order], tol, worst_first)
            error = max(map(np.max, errors))
            meets_tol = tol is not None and error <= tol
            candidates.append(_Candidate(U[:, :order], error, order if meets_tol else np.inf))
            if meets_tol:
                max_order = order
            worst_first = np.argsort([-each.max() for each in errors])
            weights = [w * (_MIN_WEIGHT_FRACTION + e / (error or 1)) for w, e in zip(weights, errors, strict=True)]
        best = min(candidates, key=lambda candidate: (candidate.sufficient_order, candidate.error))
        return best.U, float(best.error)

    def _pod_basis(self, weights: list[Array]) -> Array:
        """Return an orthogonal matrix: the fixed directions, and then those of the snapshots, the dominant first."""
        gram = sum(snapshot.gram(w) for snapshot, w in zip(self._snapshots, weights, strict=True))
        dominant_first = np.linalg.eigh(gram)[1][:, ::-1]
        return np.linalg.qr(np.hstack([self._fixed_directions, dominant_first]))[0]

    def _smallest_order(self, U: Array, tol: float | None, worst_first: Array) -> tuple[int, list[Array]]:
        """Return how many columns meet `tol`, or else their number, and the weighted errors of each snapshot.

        The snapshots are tested in the order `worst_first`, so that too low an order fails early.
        """

        @cache
        def projected(order: int) -> AffineSystem:
            return self.system.projected(U[:, :order])

        @cache
        def errors(order: int, k: int) -> Array:
            return self._snapshots[k].errors(projected(order)).weighted

        def is_enough(order: int) -> bool:
            return all(errors(order, k).max() <= tol for k in worst_first.tolist())

        max_order = U.shape[1]
        order = max_order if tol is None else 1 + bisect_left(range(1, max_order), True, key=is_enough)
        return order, [errors(order, k) for k in range(len(self._snapshots))]
