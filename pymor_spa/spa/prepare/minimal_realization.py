"""A minimal realization of the unstable part, which lacks its uncontrollable and unobservable modes.

Each cluster of equal poles is moved a little way α into the left half-plane, where it has Hankel values. Those that
rounding errors in its B and C would explain belong to such modes, and balanced truncation removes them.
"""

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import getLogger

from pymor_spa.linalg.basics import TINY, Array, gain, norm, svd
from pymor_spa.linalg.hammarling import gramian_factors
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.linalg.schur import stability_margin
from pymor_spa.models.projection import Projection, joined
from pymor_spa.models.state_space import StateSpace, parallel
from pymor_spa.spa.prepare.unstable_part import Spectrum, UnstablePart
from pymor_spa.spa.prepare.zero_poles import made_nilpotent, perturbation_bound

#: Poles this close, relatively, form a cluster. Rounding splits a triple pole by a tenth of it.
_CLUSTER_RADIUS = 1e-4
#: This is α for a cluster away from 0, relative to its pole: wide beside the cluster, and narrow beside other poles.
_RELATIVE_OFFSET = 1e-2
#: A cluster's B and C are taken to have at least this relative error.
_MIN_PORT_ERROR = 1e-12
#: If rounding had moved the poles at 0, their B and C are taken to have a larger one, up to this.
_MAX_PORT_ERROR = 1e-8
#: An error is allowed this multiple of its estimate.
_SAFETY_FACTOR = 10
#: A pole whose growth is below this fraction of its magnitude lies on the axis.
AXIS_TOLERANCE = 1e-7
#: Peeling off cluster after cluster takes too long for more poles, which only a wrong sign produces.
_MAX_EXAMINED_POLES = 400

logger = getLogger('pymor.spa.prepare')


def minimal_unstable_part(system: StateSpace, spectrum: Spectrum, *, drops_growing: bool = False) -> UnstablePart:
    """Return the unstable part without the uncontrollable or unobservable modes on the boundary of stability.

    Such modes that grow are only counted, unless `drops_growing` says that they are artefacts.
    """
    all_poles = parallel(spectrum.stable.system, spectrum.zero.system, spectrum.unstable.system)
    parts = [Projection.empty(system)]
    zero_change = 0.0
    if spectrum.zero.order:
        zero_part, zero_change = _minimal_zero_part(system, all_poles, spectrum)
        parts.append(zero_part)

    nonminimal_count = 0
    remaining = spectrum.unstable
    while 0 < remaining.order <= _MAX_EXAMINED_POLES:
        poles = remaining.poles.real + 1j * abs(remaining.poles.imag)
        pole = poles[0]
        magnitude = abs(pole - system.steady_point)
        cluster, remaining = remaining.divided(abs(poles - pole) <= _CLUSTER_RADIUS * magnitude)
        offset = _RELATIVE_OFFSET * magnitude
        grows = stability_margin(np.array(pole), system.discrete) < -AXIS_TOLERANCE * magnitude
        if grows and not drops_growing:
            # A mode that stays anyway is reported only if it surely is uncontrollable or unobservable.
            minimal = _minimal_cluster(cluster, system, all_poles, pole, offset, _MIN_PORT_ERROR)
            nonminimal_count += cluster.order - minimal.order
            parts.append(cluster)
        else:
            port_error = _MIN_PORT_ERROR / _RELATIVE_OFFSET
            parts.append(_minimal_cluster(cluster, system, all_poles, pole, offset, port_error))

    projection = joined([*parts, remaining])
    dropped = spectrum.zero.order + spectrum.unstable.order - projection.order
    if dropped:
        logger.info(f'Dropping {dropped} hidden modes that are not stable: no input reaches or no output sees them.')
    return UnstablePart(
        projection,
        as_found=parallel(spectrum.zero.system, spectrum.unstable.system),
        polynomial=spectrum.polynomial,
        zero_count=spectrum.zero.order,
        zero_change=zero_change,
        nonminimal_count=nonminimal_count,
    )


def _minimal_zero_part(system: StateSpace, all_poles: StateSpace, spectrum: Spectrum) -> tuple[Projection, float]:
    """Return the minimal part of the poles at 0, and the relative change of the response from putting them there."""
    origin = system.steady_point
    slowest = spectrum.slowest
    found = spectrum.zero.shifted(-origin)
    exact = made_nilpotent(found, perturbation_bound(found, system, slowest))

    point = np.array([slowest])
    difference = found.system.response(point) - exact.system.response(point)
    change = gain(difference[0]) / (_absolute_gain(all_poles, origin + 1j * slowest + slowest) + TINY)
    port_error = float(np.clip(change, _MIN_PORT_ERROR, _MAX_PORT_ERROR))

    # A chain of integrators shows all its links only at frequencies below its coupling.
    offset = float(np.clip(norm(exact.system.A) or slowest, _RELATIVE_OFFSET * slowest, slowest))
    minimal = _minimal_cluster(exact.shifted(origin), system, all_poles, complex(origin), offset, port_error)
    minimal = minimal.shifted(-origin)
    if 0 < minimal.order < exact.order:
        minimal = made_nilpotent(minimal, port_error * slowest)
    return minimal.shifted(origin), change


def _minimal_cluster(
    cluster: Projection, system: StateSpace, all_poles: StateSpace, pole: complex, offset: float, port_error: float
) -> Projection:
    """Return the controllable and observable part of the cluster around `pole`, by balanced truncation.

    `offset` is α, and `port_error` the relative error of B and C. `all_poles` is `system` in quasi-triangular form.
    """
    part = cluster.system
    identity = np.eye(cluster.order)
    U, L = gramian_factors(part.A - (cluster.poles.real.max() + offset) * identity, part.B, part.C)
    Z, hankel_values, Yt = svd(L.T @ U)

    # Both estimates of the Hankel values that rounding alone makes are too large for some models: the first if the
    # states are badly scaled, and the second if a mode is weak but exactly known.
    point = pole + offset * np.exp(1j * np.pi / 4)
    resolvent = np.linalg.inv(point * identity - part.A)
    error_by_ports = _projected_port_error(cluster.W, system.B, port_error) * norm(part.C @ resolvent)
    error_by_ports += _projected_port_error(cluster.V, system.C.T, port_error) * norm(resolvent @ part.B)
    error_by_gain = port_error * _absolute_gain(all_poles, point)
    rank = int(np.sum(hankel_values > min(error_by_ports, error_by_gain)))
    if rank == cluster.order:
        return cluster

    roots = np.sqrt(hankel_values[:rank])
    V = U @ Yt[:rank].T / roots
    W = L @ Z[:, :rank] / roots
    if rank == 0:
        return cluster.projected(np.zeros((0, 0)), V, W)
    T, Q = spla.schur(W.T @ part.A @ V)
    return cluster.projected(T, V @ Q, W @ Q)


def _projected_port_error(basis: Array, port: Array, relative_error: float) -> float:
    """Estimate the error of basisᵀ port. An entry of the basis that should be 0 is off by its own size at most."""
    errors = np.minimum(relative_error * norm(basis), _SAFETY_FACTOR * np.linalg.norm(basis, axis=1))
    return norm(errors @ abs(port)) + DOUBLE * norm(basis) * abs(port).max()


def _absolute_gain(system: StateSpace, point: complex) -> float:
    """Return the gain that a quasi-triangular system would have if its states did not cancel."""
    return gain(abs(system.C) @ abs(system.states(np.array([point]))[0]))
