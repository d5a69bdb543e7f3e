"""What the pins of a subcircuit mean, and whether they are passive."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from pymor_spa.errors import InputError, warn
from pymor_spa.io.simulators.blocks import BlockForm
from pymor_spa.linalg.basics import Array, gain
from pymor_spa.models.network import USUAL_REFERENCE, Network, checked_network
from pymor_spa.models.state_space import StateSpace, parallel
from pymor_spa.models.transforms.s_plane import is_undamped
from pymor_spa.response.passivity import TOLERANCE, is_passive

#: The letters of Touchstone.
_PARAMETERS = {'scattering': 'S', 'impedance': 'Z', 'admittance': 'Y'}
#: The shares of a pair's two ports in its differential and its common mode: for waves, currents and voltages.
_MODE_SHARES = {'S': (0.5**0.5, 0.5**0.5), 'Z': (0.5, 1.0), 'Y': (1.0, 0.5)}
#: A lossless part is tested with this much damping added, which keeps a passive one passive.
_ADDED_DAMPING = 1e-4


def network_at_pins(known: Network | None, ports: Any, ohms: Any, shape: tuple[int, ...]) -> Network | None:
    """Return the network that the options ask for, or `None` for signals. The `shape` is that of the model."""
    if ports is not None and (not isinstance(ports, str) or ports not in (*_PARAMETERS, 'signal')):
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
    known = known or Network(parameter, (USUAL_REFERENCE,))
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
    words, count = network.modes.split(), len(network.reference)
    matrix = np.zeros((len(words), count))
    for row, word in zip(matrix, words, strict=True):
        ports = [int(number) - 1 for number in re.findall(r'\d+', word)]
        is_valid = re.fullmatch(r'S\d+|[DC]\d+,\d+', word) and min(ports) >= 0 and max(ports) < count
        if is_valid and network.parameter in _MODE_SHARES and len({network.reference[k] for k in ports}) == 1:
            differential, common = _MODE_SHARES[network.parameter]
            row[ports] = {'S': 1, 'D': (differential, -differential), 'C': common}[word[0]]
    if len(words) != count or not np.array_equal(abs(matrix @ matrix.T) > TOLERANCE, np.eye(count)):
        raise InputError(
            f'The mixed-mode order {network.modes!r} does not give each port one mode, or each pair with one reference '
            "impedance two. Correct the Touchstone file, or pass ports='signal'."
        )
    return matrix


def warn_unless_passive(form: BlockForm, network: Network, *, is_measured: bool) -> None:
    if _is_passive(form, network.passivity):
        return
    balancing = 'bounded_real' if network.parameter == 'S' else 'positive_real'
    remedy = (
        f"If the device is passive, fit its samples with passive='{network.passivity}' (--passive)."
        if is_measured
        else f"Check that each output is measured where its input acts. Then reduce with balancing='{balancing}', or "
        f"fit with passive='{network.passivity}'."
    )
    warn(f'The subcircuit is not passive, so it can create energy and make a simulation diverge. {remedy}')


def _is_passive(form: BlockForm, kind: str) -> bool:
    """An immittance is passive if its term in s, its undamped poles and the rest all are."""
    M = form.polynomial
    if kind == 'scattering':
        return not M.any() and is_passive(form.system, kind)
    if min(-gain(M - M.T), np.linalg.eigvalsh(M + M.T)[0]) < -TOLERANCE * gain(M):
        return False
    lossless: list[StateSpace] = []
    lossy = [form.static]
    for block, rate in zip(form.blocks, form.rates, strict=True):
        poles = block.poles()
        if np.all(is_undamped(poles) | (poles == 0)):
            lossless.append(replace(block, A=block.A - _ADDED_DAMPING * rate * block.mass))
        else:
            lossy.append(block)
    return all(is_passive(parallel(*blocks), kind) for blocks in (lossy, lossless) if blocks)
