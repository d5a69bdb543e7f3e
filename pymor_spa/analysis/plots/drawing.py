"""The look that all plots share."""

from typing import TYPE_CHECKING, Any

from pymor_spa.analysis.response import listed
from pymor_spa.io.file_samples import FileSamples
from pymor_spa.models.metadata import NETWORK, metadata_of, ports_of
from pymor_spa.models.network import Names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ORIGINAL: dict[str, Any] = {'color': '0.7', 'linewidth': 3}
#: For users' text, in which a dollar sign starts no formula.
LITERAL: dict[str, Any] = {'parse_math': False, 'usetex': False}
#: The names of more ports than this do not fit into a title.
_MOST_NAMES = 6
_DASHES = ('-', '--', '-.', ':')
#: An opaque, tinted box with an edge, so that the lines and markers in it do not pass for data.
_LEGEND: dict[str, Any] = {'framealpha': 1, 'facecolor': '#f6f3ea', 'edgecolor': '0.3', 'fontsize': 'small'}


def style(index: int) -> dict[str, Any]:
    return {'color': f'C{index}', 'linestyle': _DASHES[index % len(_DASHES)], 'linewidth': 1.3}


def named_ports(original: Any, roms: Any) -> dict[str, list[str]]:
    """Return the loads and sensors of the first model that has names for them."""
    return next(filter(None, map(ports_of, [original, *listed(roms)])), {})


def entry_names_of(original: Any, roms: Any) -> Names:
    """Return what a file of samples called the entries of the response, such as S21."""
    networks = (metadata_of(model).get(NETWORK) for model in [original, *listed(roms)])
    own = original.names if isinstance(original, FileSamples) else None
    return own or next((network.names for network in networks if network), None)


def channel_name(original: Any, roms: Any, input: int, output: int) -> str:
    """Return the name of an entry, or else those of its input and its output, or else their numbers."""
    if names := entry_names_of(original, roms):
        return names[output][input]
    return ' to '.join(port_names(named_ports(original, roms), input, output))


def port_names(ports: dict[str, list[str]], input: int, output: int) -> tuple[str, str]:
    load = f'load {ports["loads"][input]}' if 'loads' in ports else f'input {input}'
    return load, f'sensor {ports["sensors"][output]}' if 'sensors' in ports else f'output {output}'


def channel_title(original: Any, roms: Any, input: int, output: int, count: int) -> str:
    """Return the title for one of `count` channels. A single one without a name needs none."""
    name = channel_name(original, roms, input, output)
    if entry_names_of(original, roms):
        return name
    return f'From {name}' if count > 1 or named_ports(original, roms) else ''


def title_ports(ax: 'Axes', ports: dict[str, list[str]]) -> 'Axes':
    """Name the ports above a curve that stands for all channels."""
    if 0 < sum(map(len, ports.values())) <= _MOST_NAMES:
        title = '; '.join(f'{key.capitalize()}: {", ".join(names)}' for key, names in ports.items())
        ax.set_title(title, fontsize='medium', **LITERAL)
    return ax


def axes_or_new(ax: 'Axes | None') -> 'Axes':
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # picks a backend, which must not happen on import

    return plt.subplots(layout='constrained')[1]


def finish(ax: 'Axes', entries: list[tuple[Any, str]], xlabel: str, ylabel: str, **legend: Any) -> 'Axes':
    for line, label in entries:
        line.set_label(label)
    ax.set_xlabel(xlabel)
    ax.set_ylabel(ylabel, **LITERAL)
    ax.grid(alpha=0.3)
    # Labels are users' text, in which an underscore hides nothing.
    lines = [line for line in ax.lines if not str(line.get_label()).startswith('_child')]
    if lines:
        texts = ax.legend(lines, ['label'] * len(lines), **_LEGEND, **legend).get_texts()
        for text, line in zip(texts, lines, strict=True):
            text.set(text=line.get_label(), **LITERAL)
    return ax
