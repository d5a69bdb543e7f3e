"""A SPICE subcircuit of resistors, capacitors and voltage-controlled sources.

Each equation c·v̇ = Σ gₖ vₖ is a node with the voltage v: a capacitor c, and a current source for each term. There is
one such node for each state and each output. The input u and the output y then meet at the pin, whose voltage is V and
whose inward current is I:

    admittance:  u = V,      I = y;
    impedance:   u = I,      0 = V − y;
    scattering:  u = V − y,  I = (V − 2y)/R,  with both waves in volts.

The term in s takes the derivative d of an input from two more nodes: ẇ = d and 0 = u − w.
"""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel

from pymor_spa.errors import InputError
from pymor_spa.io.simulators.blocks import BlockForm, block_form
from pymor_spa.io.simulators.names import quoted
from pymor_spa.io.simulators.pins import at_pins, network_at_pins, port_parameters, warn_unless_passive
from pymor_spa.linalg.basics import Array
from pymor_spa.models.metadata import NETWORK, control_port_names, metadata_of
from pymor_spa.models.network import Network

#: A subcircuit is saved under these endings.
SUFFIXES = ('.cir', '.sp')

#: Some simulators want a DC path at every node. A source takes this conductance away again, and rounds nothing.
_LEAK_CONDUCTANCE = 2.0**-20
#: A longer list of pins goes on in further lines.
_MAX_LINE_LENGTH = 78
#: The comment at the top of a netlist explains each kind of port like this.
_PIN_MEANINGS = {
    'S': 'Scattering parameters for {ohms:.12g} ohms',
    'Z': 'Impedance: the current into the pin is {input}, and its voltage {output}',
    'Y': 'Admittance: the voltage of the pin is {input}, and the current into it {output}',
}

#: The factor on each controlling voltage, which is named by its two nodes.
Terms = dict[str, float]


def check_continuous(sampling_time: float) -> None:
    """Raise for a discrete-time model."""
    if sampling_time:
        raise InputError('A SPICE subcircuit runs in continuous time, but this model is discrete. Save it as .fmu.')


def subcircuit(model: LTIModel, name: str, ports: Any, ohms: Any) -> str:
    """Return the netlist. `ports` and `ohms` are the options `ports` and `reference_impedance` of `save_model`."""
    check_continuous(model.sampling_time)
    known = metadata_of(model).get(NETWORK)
    network = network_at_pins(known, ports, ohms, (model.dim_output, model.dim_input))
    form = block_form(model)
    pins = _pins(model, network)

    lines = [f'* A linear model of order {form.system.order}, written by pymor-spa. Its pins:']
    lines += [f'*   {pin:<6}{meaning}' for pin, meaning in pins.items()]
    if network is not None:
        warn_unless_passive(form, network, is_measured=known is not None)
        form = at_pins(form, network)
        if port_parameters(network) == 'Z':  # one port, which is an impedance
            lines += _foster_comment(form)
    if form.initial_state.any():
        lines.append('* Add UIC to .tran, and the simulation begins in the initial state of the model.')

    heading = ' '.join(['.subckt', name, *pins])
    lines += textwrap.wrap(heading, max(_MAX_LINE_LENGTH, len(f'.subckt {name}')), subsequent_indent='+ ')
    inputs, elements = _signal_pins(form) if network is None else _port_pins(network)
    return '\n'.join([*lines, *elements, *_dynamics(form, inputs), f'.ends {name}', ''])


def foster_table(form: BlockForm) -> list[tuple[float, float]] | None:
    """Return each R and τ of Z(s) = Σ R/(1 + sτ), the fastest first, if the one-port has that form."""
    has_only_real_stable_poles = not any(block.order > 1 or block.A.item() >= 0 for block in form.blocks)
    if form.polynomial.any() or not has_only_real_stable_poles:
        return None
    rows = [(-(block.C @ block.B / block.A).item(), -1 / block.A.item()) for block in form.blocks]
    rows.sort(key=lambda row: row[1])
    feedthrough = (form.static.D.item(), 0.0)
    return [(R, tau) for R, tau in [feedthrough, *rows] if R]


def foster_lines(table: list[tuple[float, float]]) -> list[str]:
    return [f'{"R in K/W":>24}{"tau in s":>24}', *(f'{R:24.15e}{tau:24.15e}' for R, tau in table)]


def _foster_comment(form: BlockForm) -> list[str]:
    table = foster_table(form)
    if table is None:
        return ['* There is no Foster table, which needs simple, real, stable poles and no term in s.']
    return [
        '* Foster table of a thermal port: Zth(t) = sum of R (1 - exp(-t / tau))',
        *(f'* {line}' for line in foster_lines(table)),
    ]


def _pins(model: LTIModel, network: Network | None) -> dict[str, str]:
    """Return the meaning of each pin. The user's names stand in comments alone."""
    input_names, output_names = control_port_names(model)
    inputs = [quoted(name) for name in input_names]
    outputs = [quoted(name) for name in output_names]
    if network is None:
        pins = {f'in{k}': f'The input {name}, as a voltage' for k, name in enumerate(inputs, 1)}
        pins |= {f'out{k}': f'The output {name}, as a voltage' for k, name in enumerate(outputs, 1)}
    elif network.modes:
        pins = {f'p{k}': f'The single-ended port {k}' for k in range(1, len(inputs) + 1)}
    else:
        pins = {}
        ports = zip(port_parameters(network), network.reference, inputs, outputs, strict=True)
        for k, (letter, ohms, u, y) in enumerate(ports, 1):
            pins[f'p{k}'] = _PIN_MEANINGS[letter].format(ohms=ohms, input=u, output=y)
    return pins | {'ref': 'The reference'}


def _signal_pins(form: BlockForm) -> tuple[list[str], list[str]]:
    """Return the voltages that are the inputs, and the elements at the pins, for voltages in and out."""
    p, m = form.static.D.shape
    inputs = [f'in{k} ref' for k in range(1, m + 1)]
    elements = [f'Eout{k} out{k} ref y{k} ref 1' for k in range(1, p + 1)]
    return inputs, elements


def _port_pins(network: Network) -> tuple[list[str], list[str]]:
    """Return the voltages that are the inputs, and the elements at the pins, for physical ports."""
    inputs = []
    elements = []
    for k, (letter, ohms) in enumerate(zip(port_parameters(network), network.reference, strict=True), 1):
        if letter == 'S':
            inputs.append(f'p{k} y{k}')
            elements += [f'Rp{k} p{k} ref {ohms!r}', f'Gp{k} ref p{k} y{k} ref {2 / ohms!r}']
        elif letter == 'Z':
            inputs.append(f'i{k} ref')
            elements += [f'Gp{k} p{k} ref i{k} ref 1', *_node(f'i{k}', {f'p{k} y{k}': 1.0})]
        else:
            inputs.append(f'p{k} ref')
            elements.append(f'Gp{k} p{k} ref y{k} ref 1')
    return inputs, elements


def _dynamics(form: BlockForm, inputs: list[str]) -> Iterator[str]:
    """Yield the elements for the states x, the derivatives d of the inputs, and the outputs y."""
    system = form.system
    states = [f'x{k} ref' for k in range(1, system.order + 1)]
    # Each state equation is divided by the magnitude of its block's poles.
    magnitudes = np.repeat(form.pole_magnitudes, [block.order for block in form.blocks])
    for k, magnitude in enumerate(magnitudes):
        terms = _terms([*states, *inputs], np.append(system.A[k], system.B[k]) / magnitude)
        yield from _node(f'x{k + 1}', terms, 1 / magnitude, form.initial_state[k])

    frequency = _derivative_frequency(form)
    differentiated_inputs = np.flatnonzero(form.polynomial.any(axis=0)) + 1
    for k in map(int, differentiated_inputs):
        yield from _node(f'w{k}', {f'd{k} ref': 1.0}, 1 / frequency)
        yield from _node(f'd{k}', {inputs[k - 1]: 1.0, f'w{k} ref': -1.0})

    controls = [*states, *inputs, *(f'd{k} ref' for k in range(1, len(inputs) + 1))]
    for k, row in enumerate(np.hstack([system.C, system.D, frequency * form.polynomial]), 1):
        yield from _node(f'y{k}', {f'y{k} ref': -1.0} | _terms(controls, row))


def _derivative_frequency(form: BlockForm) -> float:
    """Return the frequency by which the derivatives are divided, so that they have volts like those of the states."""
    if form.blocks:
        return form.pole_magnitudes.max()
    if form.polynomial.any():
        return 1 / abs(form.polynomial).max()
    return 1.0


def _terms(controls: list[str], factors: Array) -> Terms:
    """Pair the controlling voltages with their factors, and leave out the zeros."""
    return {controls[k]: factors[k] for k in np.flatnonzero(factors)}


def _node(node: str, terms: Terms, capacitance: float = 0.0, initial_voltage: float = 0.0) -> Iterator[str]:
    """Yield the elements of one equation. A negative factor on the node's own voltage becomes a resistor."""
    if capacitance:
        initial_condition = f' IC={float(initial_voltage)!r}' if initial_voltage else ''
        yield f'C{node} {node} ref {float(capacitance)!r}{initial_condition}'
    own_factor = terms.pop(f'{node} ref', 0.0)
    resistance = -1 / own_factor if own_factor < 0 else 1 / _LEAK_CONDUCTANCE
    yield f'R{node} {node} ref {float(resistance)!r}'
    if own_factor >= 0:
        terms[f'{node} ref'] = own_factor + _LEAK_CONDUCTANCE
    for k, (control, factor) in enumerate(terms.items(), 1):
        yield f'G{node}_{k} ref {node} {control} {float(factor)!r}'
