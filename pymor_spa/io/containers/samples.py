"""Samples of a frequency response in .mat and .npz files."""

from pathlib import Path

import numpy as np

from pymor_spa.errors import InputError
from pymor_spa.io.containers.variables import NETWORK_NAME, Variables, read_variables, variable_names, write_variables
from pymor_spa.io.file_samples import FileSamples, file_samples
from pymor_spa.io.tables.headings import FREQUENCY_UNITS, parse_heading, settled_unit
from pymor_spa.linalg.basics import Array
from pymor_spa.models.network import Network
from pymor_spa.models.samples import Samples, checked_samples, frequencies

#: The values of the response go by these names, in the order of preference.
_VALUE_NAMES = ('Hs', 'H', 'G', 'response', 'ResponseData')
#: The frequencies go by these names, in the order of preference.
_POINT_NAMES = (
    's',
    'omega',
    *(f'{name}{unit}' for unit in ('_rad_s', '_hz', '_khz', '_mhz', '_ghz', '') for name in ('frequency', 'freq', 'f')),
    'w',
)


def has_sample_variables(path: Path) -> bool:
    """Tell whether a file holds the values of a response, and no model."""
    names = variable_names(path)
    has_model = 'a' in names or 'k' in names
    has_values = any(name.lower() in names for name in _VALUE_NAMES)
    return has_values and not has_model


def read_sample_variables(path: Path, unit: str | None) -> FileSamples:
    """Read the samples. Imaginary points are in rad/s; for real ones, their name or the user states the `unit`."""
    everything = read_variables(path, (*_VALUE_NAMES, *_POINT_NAMES, NETWORK_NAME))
    variables = everything.holding(*_VALUE_NAMES)
    point_name = None if variables is None else variables.name(*_POINT_NAMES)
    if variables is None or point_name is None:
        raise InputError(
            f'it holds {everything.listing()}, but samples need s (or omega, or freq_hz) and Hs (or H). From a MATLAB '
            "frd object: [H, omega] = frdata(chgFreqUnit(sys, 'rad/s')); save('samples.mat', 'omega', 'H')"
        )
    points = variables.get(point_name)
    are_imaginary = np.iscomplexobj(points) and np.imag(points).any()
    stated_unit = 'rad/s' if are_imaginary else parse_heading(point_name).unit
    unit = settled_unit(stated_unit, unit, 'unit')
    omega = frequencies(points, point_name) * FREQUENCY_UNITS[unit]
    samples = checked_samples(omega, _values_by_frequency(variables, len(omega)))
    return file_samples(samples, unit, variables.network())


def write_sample_variables(path: Path, samples: Samples, network: Network | None) -> None:
    note = {} if network is None else {NETWORK_NAME: network.note()}
    write_variables(path, note | samples._asdict())


def _values_by_frequency(variables: Variables, count: int) -> Array:
    """Return the values with the axis of the `count` frequencies first.

    MATLAB puts the frequency last. It also drops trailing dimensions of length 1.
    """
    values = np.asarray(variables.get(*_VALUE_NAMES))
    if values.ndim > 1 and values.shape[-1] == count:
        is_as_we_write_it = variables.name(*_VALUE_NAMES) == 'Hs' and len(values) == count
        if not is_as_we_write_it:
            values = np.moveaxis(values, -1, 0)
    return values[:, :, None] if values.ndim == 2 else values
