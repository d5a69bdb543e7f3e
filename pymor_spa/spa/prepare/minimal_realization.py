"""The part that is kept exactly, less the modes that no input reaches or no output sees.

Each cluster of equal poles is moved a little way α into the left half-plane, where it has Hankel values. Those that
rounding errors in its B and C would explain belong to hidden modes, and balanced truncation removes them.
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
from pymor_spa.spa.prepare.zero_poles import nilpotent, noise_in

#: Poles this close, relatively, form a cluster. Rounding splits a triple pole by a tenth of it.
_CLUSTER = 1e-4
#: α for a cluster away from 0, relative to its pole: wide beside the cluster, and narrow beside other poles.
_OFFSET = 1e-2
#: The relative error of a cluster's B and C: at least, and at most if the poles at 0 were found to be noisy.
_LEAST_NOISE, _MOST_NOISE = 1e-12, 1e-8
#: An error is allowed this multiple of its estimate.
_MARGIN = 10
#: A pole whose growth is below this fraction of its magnitude lies on the axis.
ON_THE_AXIS = 1e-7
#: Peeling off cluster after cluster takes too long for more poles, which only a wrong sign produces.
_MOST_EXAMINED = 400

logger = getLogger('pymor.spa.prepare')


def minimal_unstable_part(system: StateSpace, spectrum: Spectrum, *, drops_growing: bool = False) -> UnstablePart:
    """Drop the hidden modes on the boundary of stability, and the growing ones too if they are artefacts."""
    everything = parallel(spectrum.stable.system, spectrum.zero.system, spectrum.unstable.system)
    parts, change, growing = [Projection.empty(system)], 0.0, 0
    if spectrum.zero.order:
        part, change = _minimal_zero_part(system, everything, spectrum)
        parts.append(part)
    rest = spectrum.unstable
    while 0 < rest.order <= _MOST_EXAMINED:
        poles = rest.poles.real + 1j * abs(rest.poles.imag)
        pole, size = poles[0], abs(poles[0] - system.steady_point)
        cluster, rest = rest.divided(abs(poles - pole) <= _CLUSTER * size)
        stays = not drops_growing and stability_margin(np.array(pole), system.discrete) < -ON_THE_AXIS * size
        # A mode that stays anyway is called hidden only if it surely is.
        visible = _visible(cluster, system, everything, pole, _OFFSET * size, _LEAST_NOISE / (1 if stays else _OFFSET))
        if stays:
            growing, visible = growing + cluster.order - visible.order, cluster
        parts.append(visible)
    kept = joined([*parts, rest])
    if dropped := spectrum.zero.order + spectrum.unstable.order - kept.order:
        logger.info(f'Dropping {dropped} hidden modes that are not stable: no input reaches or no output sees them.')
    as_found = parallel(spectrum.zero.system, spectrum.unstable.system)
    return UnstablePart(kept, as_found, spectrum.polynomial, spectrum.zero.order, change, nonminimal_count=growing)


def _minimal_zero_part(system: StateSpace, everything: StateSpace, spectrum: Spectrum) -> tuple[Projection, float]:
    """Also return by how much of its size the part's response has changed."""
    origin, rate = system.steady_point, spectrum.slowest
    found = spectrum.zero.shifted(-origin)
    noise = noise_in(found, system, rate)
    exact = nilpotent(found, noise)
    point = np.array([rate])
    difference = found.system.response(point) - exact.system.response(point)
    change = gain(difference[0]) / (_gross_gain(everything, origin + 1j * rate + rate) + TINY)
    port_noise = float(np.clip(change, _LEAST_NOISE, _MOST_NOISE))
    # A chain of integrators shows all its links only at rates below its coupling.
    offset = float(np.clip(norm(exact.system.A) or rate, _OFFSET * rate, rate))
    visible = _visible(exact.shifted(origin), system, everything, complex(origin), offset, port_noise).shifted(-origin)
    if 0 < visible.order < exact.order:
        visible = nilpotent(visible, port_noise * rate)
    return visible.shifted(origin), change


def _visible(
    cluster: Projection, system: StateSpace, everything: StateSpace, pole: complex, offset: float, noise: float
) -> Projection:
    part, identity = cluster.system, np.eye(cluster.order)
    U, L = gramian_factors(part.A - (cluster.poles.real.max() + offset) * identity, part.B, part.C)
    Z, values, Yt = svd(L.T @ U)
    # Both estimates of what rounding leaves of a hidden mode are too large for some models: the first if the states
    # are badly scaled, and the second if a mode is weak but exactly known.
    point = pole + offset * np.exp(1j * np.pi / 4)
    inverse = np.linalg.inv(point * identity - part.A)
    by_ports = _port_error(cluster.W, system.B, noise) * norm(part.C @ inverse)
    by_ports += _port_error(cluster.V, system.C.T, noise) * norm(inverse @ part.B)
    rank = int(np.sum(values > min(by_ports, noise * _gross_gain(everything, point))))
    if rank == cluster.order:
        return cluster
    V, W = U @ Yt[:rank].T / np.sqrt(values[:rank]), L @ Z[:, :rank] / np.sqrt(values[:rank])
    T, Q = spla.schur(W.T @ part.A @ V) if rank else (identity[:0, :0],) * 2
    return cluster.projected(T, V @ Q, W @ Q)


def _port_error(basis: Array, port: Array, noise: float) -> float:
    """Estimate the error of basisᵀ port. An entry of the basis that should be 0 is off by its own size at most."""
    errors = np.minimum(noise * norm(basis), _MARGIN * np.linalg.norm(basis, axis=1))
    return norm(errors @ abs(port)) + DOUBLE * norm(basis) * abs(port).max()


def _gross_gain(system: StateSpace, point: complex) -> float:
    """Return the gain that a quasi-triangular system would have if its states did not cancel."""
    return gain(abs(system.C) @ abs(system.states(np.array([point]))[0]))
