"""What the inputs, the outputs and the channels between them are called in comparisons and plots."""

from typing import Any

from pymor_spa.analysis.response import as_model_list
from pymor_spa.io.file_samples import FileSamples
from pymor_spa.models.metadata import NETWORK, metadata_of, ports_of
from pymor_spa.models.network import Names


def channel_name(original: Any, roms: Any, input: int, output: int) -> str:
    """Return the name of an entry, or else those of its input and its output, or else their numbers."""
    names = entry_names_of(original, roms)
    if names:
        return names[output][input]
    return ' to '.join(port_names(named_ports(original, roms), input, output))


def entry_names_of(original: Any, roms: Any) -> Names:
    """Return what a file of samples called the entries of the response, such as S21."""
    if isinstance(original, FileSamples) and original.names:
        return original.names
    for model in [original, *as_model_list(roms)]:
        network = metadata_of(model).get(NETWORK)
        if network:
            return network.names
    return None


def named_ports(original: Any, roms: Any) -> dict[str, list[str]]:
    """Return the loads and sensors of the first model that has names for them."""
    for model in [original, *as_model_list(roms)]:
        ports = ports_of(model)
        if ports:
            return ports
    return {}


def port_names(ports: dict[str, list[str]], input: int, output: int) -> tuple[str, str]:
    """Return the words for one input and one output: their names among the `ports`, or else their numbers."""
    input_name = f'load {ports["loads"][input]}' if 'loads' in ports else f'input {input}'
    output_name = f'sensor {ports["sensors"][output]}' if 'sensors' in ports else f'output {output}'
    return input_name, output_name
