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

#: A start with less of the largest gain than this, at the same length, is one that no output sees. Its gain is rounding
#: errors, which no weight must magnify.
_UNSEEN = 1e-9
#: A start gets this many times the peak gain of the inputs. A hot spot excites all time scales at once, and is judged
#: by the peak of a short pulse.
_PRIORITY = 5


def with_initial_state_inputs(ports: PortScaling, model: LTIModel, x: VectorArray, options: Options) -> PortScaling:
    """The gains come from a first, rough compression."""
    starts, m = _columns(model, x), model.dim_input
    lengths = starts.norm()
    if not lengths.any():  # it is a steady state without an input
        return ports
    size = input_vectors(ports.scaled(model)).norm().max() or 1.0
    starts = starts.lincomb(np.diag(size / np.where(lengths > 0, lengths, 1))[:, lengths > 0])
    rough = Driver(prepare(replace(ports, starts=starts).scaled(model), replace(options, field=False))).first()
    form = rough.compressed.system
    if form is not None and form.order:
        response = form.response(peak_points(form)) - form.D
        own, peaks = peak_gains(response, m)
        if own > 0:
            starts = starts.lincomb(np.diag(np.where(peaks > _UNSEEN * own, _PRIORITY * own / peaks.clip(TINY), 1)))
    return replace(ports, starts=starts)


def _columns(model: LTIModel, x: VectorArray) -> VectorArray:
    """A structure stays one if it is driven by forces: one that held its displacement, and a blow for its velocity."""
    if has_matrices(model) and isinstance(structure := system_of(model), SecondOrder):
        q, v = np.vsplit(x.to_numpy(), 2)
        return x.space.from_numpy(np.pad(np.hstack([structure.K @ q, structure.M @ v]), [(len(q), 0), (0, 0)]))
    return initial_state_input(model, x).as_range_array()
