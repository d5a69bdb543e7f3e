"""Write a model in the format that the file's ending names."""

from pathlib import Path
from typing import Any

from pymor.models.iosys import LTIModel

from pymor_spa.errors import InputError
from pymor_spa.io.containers import variables
from pymor_spa.io.containers.models import write_model
from pymor_spa.io.files import PathLike, output_path, writing
from pymor_spa.io.simulators import fmu, spice
from pymor_spa.io.simulators.names import identifier
from pymor_spa.models.convert.mistakes import check_path_last
from pymor_spa.models.convert.to_lti import as_lti

#: A model can be saved under these endings.
SUFFIXES = (*variables.SUFFIXES, *spice.SUFFIXES, fmu.SUFFIX)


def save_model(
    model: Any, path: PathLike, *, mu: Any = None, ports: str | None = None, reference_impedance: Any = None
) -> None:
    """Write a model as matrices (.mat, .npz), as a SPICE subcircuit (.cir, .sp) or as an FMU (.fmu).

    Only the matrices can be read back, by `load_model`. They are those of the first order, but a result of
    `reduce_to_modes` stays a second-order model. The names of loads and sensors are saved too, and so is an initial
    state. A subcircuit or an FMU takes the name of its file. An existing file is replaced, but only once the new one
    is complete.

    Parameters
    ----------
    model
        A pyMOR or python-control model.
    path
        The file.
    mu
        Parameter values, if the model is parametric. Without them, an affine model is saved with its parameters,
        which a subcircuit cannot have.
    ports
        What the pins of a subcircuit mean: `'scattering'`, `'impedance'`, `'admittance'`, or `'signal'` for voltages
        in and out. A model of a Touchstone file knows its kind, and for all others the default is `'signal'`.
        A thermal model is an impedance, with watts as amperes and kelvins as volts.
    reference_impedance
        For scattering parameters, the ohms of all ports or of each. By default the Touchstone file's, or else 50.

    Raises
    ------
    InputError
        If the format cannot hold the model: a subcircuit is not discrete, and an FMU has no term in s.

    Warns
    -----
    SPAWarning
        If the physical ports of a subcircuit are not passive, or no compiler gives an FMU its binary.

    Examples
    --------
    >>> import tempfile
    >>> from pymor_spa import load_model, save_model
    >>> from pymor_spa.examples import heat_model
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_model(heat_model(5), f'{folder}/heat.mat')
    ...     load_model(f'{folder}/heat.mat').order
    25
    """
    check_path_last('save_model', 'model', model, path)
    is_parametric = mu is None and isinstance(model, LTIModel) and model.parametric
    lti = model if is_parametric else as_lti(model, mu)
    path = output_path(path, SUFFIXES)
    has_pin_options = ports is not None or reference_impedance is not None
    if has_pin_options and not is_netlist(path):
        raise InputError('ports and reference_impedance are for a subcircuit. Leave them out, or save as .cir or .sp.')

    if is_netlist(path):
        if is_parametric:
            raise InputError(f'A subcircuit has no parameters. Pass values for {dict(lti.parameters)} as mu.')
        _write_bytes(path, spice.subcircuit(lti, identifier(path.stem), ports, reference_impedance).encode())
    elif path.suffix.lower() == fmu.SUFFIX:
        _write_bytes(path, fmu.fmu(lti, identifier(path.stem)))
    else:
        write_model(path, lti, original=model)


def is_netlist(path: Path) -> bool:
    return path.suffix.lower() in spice.SUFFIXES


def _write_bytes(path: Path, data: bytes) -> None:
    with writing(path) as stream:
        stream.write(data)
