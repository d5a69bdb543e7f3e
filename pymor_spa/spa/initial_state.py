"""The inputs that stand for an initial state, with weights that make them count beside the model's own."""

from dataclasses import replace

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.linalg.basics import TINY
from pymor_spa.models.initial_state import initial_state_input, peak_gains
from pymor_spa.models.operators import input_vectors
from pymor_spa.models.second_order import SecondOrder, system_of
from pymor_spa.models.state_space import has_matrices
from pymor_spa.response.grids import peak_points
from pymor_spa.spa.driver import Driver
from pymor_spa.spa.prepare.model import Options, prepare
from pymor_spa.spa.prepare.port_scaling import PortScaling

#: No output sees an initial state whose input has less than this fraction of the largest gain, at the same length.
#: That gain is rounding error, which no weight must magnify.
_MIN_OBSERVABLE_GAIN = 1e-9
#: The input for an initial state gets this many times the peak gain of the model's own inputs. A hot spot excites all
#: time scales at once, and is judged by the peak of a short pulse.
_INITIAL_STATE_WEIGHT = 5


def with_initial_state_inputs(ports: PortScaling, model: LTIModel, x: VectorArray, options: Options) -> PortScaling:
    """Add the inputs for the initial state x to `ports`. Their weights come from a first, rough compression."""
    columns = _input_columns(model, x)
    lengths = columns.norm()
    if not lengths.any():  # x is a steady state without an input
        return ports

    # Drop the zero columns, and make the others as long as the longest column of B.
    longest = input_vectors(ports.scaled(model)).norm().max() or 1.0
    is_nonzero = lengths > 0
    columns = columns.lincomb(np.diag(longest / np.where(is_nonzero, lengths, 1))[:, is_nonzero])

    extended = replace(ports, initial_state_inputs=columns).scaled(model)
    rough = Driver(prepare(extended, replace(options, field=False))).first()
    system = rough.compressed.system
    if system is not None and system.order:
        response = system.response(peak_points(system)) - system.D
        own_peak, peaks = peak_gains(response, model.dim_input)
        if own_peak > 0:
            is_observable = peaks > _MIN_OBSERVABLE_GAIN * own_peak
            weights = np.where(is_observable, _INITIAL_STATE_WEIGHT * own_peak / peaks.clip(TINY), 1)
            columns = columns.lincomb(np.diag(weights))
    return replace(ports, initial_state_inputs=columns)


def _input_columns(model: LTIModel, x: VectorArray) -> VectorArray:
    """Return the columns of B that stand for the initial state x.

    A structure keeps its second-order form only if it is driven by forces. So it gets two: the force K q that held its
    displacement, and the impulse M v that gave it its velocity.
    """
    system = system_of(model) if has_matrices(model) else None
    if not isinstance(system, SecondOrder):
        return initial_state_input(model, x).as_range_array()
    q, v = np.vsplit(x.to_numpy(), 2)
    forces = np.hstack([system.K @ q, system.M @ v])
    return x.space.from_numpy(np.pad(forces, [(len(q), 0), (0, 0)]))
