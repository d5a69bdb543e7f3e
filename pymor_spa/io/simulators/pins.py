"""What the pins of a subcircuit mean, and whether they are passive."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from pymor_spa.errors import InputError, warn
from pymor_spa.io.simulators.blocks import BlockForm
from pymor_spa.linalg.basics import Array, gain
from pymor_spa.models.network import DEFAULT_REFERENCE_IMPEDANCE, Network, checked_network
from pymor_spa.models.state_space import StateSpace, parallel
from pymor_spa.models.transforms.s_plane import is_undamped
from pymor_spa.response.passivity import TOLERANCE, is_passive

#: Touchstone has these letters for the kinds of ports.
_PARAMETERS = {'scattering': 'S', 'impedance': 'Z', 'admittance': 'Y'}
#: The two ports of a pair have these weights in its differential and its common mode: for waves, currents and voltages.
_MODE_WEIGHTS = {'S': (0.5**0.5, 0.5**0.5), 'Z': (0.5, 1.0), 'Y': (1.0, 0.5)}
#: A lossless part is tested with this much damping added, which keeps a passive one passive.
_ADDED_DAMPING = 1e-4


def network_at_pins(known: Network | None, ports: Any, ohms: Any, shape: tuple[int, ...]) -> Network | None:
    """Return the network that the options `ports` and `ohms` ask for, or `None` for signals.

    `known` is the network of the Touchstone file that the model stems from, and `shape` is that of the model.
    """
    is_known_kind = isinstance(ports, str) and ports in (*_PARAMETERS, 'signal')
    if ports is not None and not is_known_kind:
        raise InputError(f"ports must be 'scattering', 'impedance', 'admittance' or 'signal', not {ports!r}.")
    parameter = known.parameter if known and ports is None else _PARAMETERS.get(ports or 'signal')
    if ohms is not None and parameter != 'S':
        raise InputError("reference_impedance is for ports='scattering'. Pass that too, or leave it out.")
    if parameter is None:
        return None
    if known and known.parameter != parameter:
        raise InputError(
            f'The model holds {known.parameter} parameters, as its Touchstone file did, and ports={ports!r} does not '
            'convert them. Leave ports out: the subcircuit is then the measured device, however it is driven.'
        )
    if shape[0] != shape[1]:
        raise InputError(
            f'ports={ports!r} needs one output for each input, but the model has {shape[1]} inputs and {shape[0]} '
            "outputs. Use ports='signal', or give each port both."
        )
    known = known or Network(parameter, (DEFAULT_REFERENCE_IMPEDANCE,))
    return checked_network(parameter, known.reference if ohms is None else ohms, shape[0], known.modes)


def port_parameters(network: Network) -> str:
    """Return S, Z or Y for each port. Hybrid parameters take a current at one port and a voltage at the other."""
    return {'H': 'ZY', 'G': 'YZ'}.get(network.parameter, network.parameter * len(network.reference))


def at_pins(form: BlockForm, network: Network) -> BlockForm:
    """Return the model of the single-ended ports, with waves in volts."""
    modes = _mode_matrix(network) if network.modes else np.eye(len(network.reference))
    roots = np.sqrt(network.reference if network.parameter == 'S' else np.ones(len(modes)))
    return form.transformed(roots[:, None] * modes.T, modes / roots)


def _mode_matrix(network: Network) -> Array:
    """Return the map from the inputs of the ports to those of the modes. Its transpose maps the outputs back."""
    modes = network.modes.split()
    count = len(network.reference)
    matrix = np.zeros((len(modes), count))
    for row, mode in zip(matrix, modes, strict=True):
        ports = [int(number) - 1 for number in re.findall(r'\d+', mode)]
        if _is_valid_mode(mode, ports, network):  # otherwise the row stays 0, and is refused below
            differential, common = _MODE_WEIGHTS[network.parameter]
            row[ports] = {'S': 1, 'D': (differential, -differential), 'C': common}[mode[0]]
    rows_are_orthogonal = np.array_equal(abs(matrix @ matrix.T) > TOLERANCE, np.eye(count))
    if len(modes) != count or not rows_are_orthogonal:
        raise InputError(
            f'The mixed-mode order {network.modes!r} does not give each port one mode, or each pair with one reference '
            "impedance two. Correct the Touchstone file, or pass ports='signal'."
        )
    return matrix


def _is_valid_mode(mode: str, ports: list[int], network: Network) -> bool:
    """Tell whether a mode is like S3, D1,2 or C1,2, and its `ports` exist and have one reference impedance."""
    if not re.fullmatch(r'S\d+|[DC]\d+,\d+', mode) or network.parameter not in _MODE_WEIGHTS:
        return False
    ports_exist = all(0 <= k < len(network.reference) for k in ports)
    return ports_exist and len({network.reference[k] for k in ports}) == 1


def warn_unless_passive(form: BlockForm, network: Network, *, is_measured: bool) -> None:
    """Warn if the subcircuit can create energy. The remedy depends on whether the model stems from measurements."""
    if _is_passive(form, network.passivity):
        return
    balancing = 'bounded_real' if network.parameter == 'S' else 'positive_real'
    if is_measured:
        remedy = f"If the device is passive, fit its samples with passive='{network.passivity}' (--passive)."
    else:
        remedy = (
            f"Check that each output is measured where its input acts. Then reduce with balancing='{balancing}', or "
            f"fit with passive='{network.passivity}'."
        )
    warn(f'The subcircuit is not passive, so it can create energy and make a simulation diverge. {remedy}')


def _is_passive(form: BlockForm, kind: str) -> bool:
    """Tell whether a model is passive. An immittance is if its term in s, its undamped poles and the rest all are."""
    M = form.polynomial
    if kind == 'scattering':
        return not M.any() and is_passive(form.system, kind)
    # The term in s is passive if M is symmetric and positive semidefinite.
    asymmetry = gain(M - M.T)
    lowest_eigenvalue = np.linalg.eigvalsh(M + M.T)[0]
    if min(-asymmetry, lowest_eigenvalue) < -TOLERANCE * gain(M):
        return False
    lossless: list[StateSpace] = []
    lossy = [form.static]
    for block, magnitude in zip(form.blocks, form.pole_magnitudes, strict=True):
        poles = block.poles()
        if np.all(is_undamped(poles) | (poles == 0)):
            lossless.append(replace(block, A=block.A - _ADDED_DAMPING * magnitude * block.mass))
        else:
            lossy.append(block)
    return all(is_passive(parallel(*blocks), kind) for blocks in (lossy, lossless) if blocks)
