"""The files that a command writes. What would be refused after the work is refused before it."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from pymor_spa.errors import InputError
from pymor_spa.io.file_samples import FileSamples
from pymor_spa.io.files import output_path, writing
from pymor_spa.io.saving import SUFFIXES, is_netlist
from pymor_spa.io.simulators.pins import network_at_pins
from pymor_spa.io.simulators.spice import check_continuous
from pymor_spa.models.metadata import NETWORK, metadata_of

#: A plot can be saved under these endings.
_PICTURE_SUFFIXES = ('.png', '.pdf', '.svg')


def check_outputs(arguments: Namespace) -> None:
    """Raise unless the files of --output and --plot can be written."""
    for path, suffixes in ((getattr(arguments, 'output', None), SUFFIXES), (arguments.plot, _PICTURE_SUFFIXES)):
        if path is not None:
            check_may_write(output_path(path, suffixes), arguments)


def check_subcircuit(original: Any, arguments: Namespace) -> None:
    """Raise if --ports does not go with the output, or a model of the original could not be saved as a subcircuit."""
    if arguments.output is None or not is_netlist(arguments.output):
        if arguments.ports:
            raise InputError('--ports is for a SPICE subcircuit. Leave it out, or pass -o with a .cir or .sp file.')
    elif isinstance(original, FileSamples):
        network_at_pins(original.network, arguments.ports, None, original.Hs.shape[1:])
    else:
        check_continuous(original.sampling_time)
        shape = (original.dim_output, original.dim_input)
        network_at_pins(metadata_of(original).get(NETWORK), arguments.ports, None, shape)


def check_may_write(path: Path, arguments: Namespace) -> None:
    """Raise if the path is the input file, or another existing file without --force."""
    if not path.exists():
        return
    if arguments.file.exists() and path.samefile(arguments.file):
        raise InputError(f'{path} is the input file. Choose another name for the output.')
    if not arguments.force:
        raise InputError(f'{path} exists. Choose another name, or pass --force to replace it.')


def save_figure(figure: Any, arguments: Namespace) -> None:
    check_may_write(arguments.plot, arguments)
    with writing(arguments.plot) as stream:
        figure.savefig(stream, format=arguments.plot.suffix[1:].lower(), dpi=110)
