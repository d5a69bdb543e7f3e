"""The look that all plots share."""

from typing import TYPE_CHECKING, Any

from pymor_spa.analysis.channel_names import channel_name, entry_names_of, named_ports

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The original is a broad grey line, on which the reduced models are drawn.
ORIGINAL_STYLE: dict[str, Any] = {'color': '0.7', 'linewidth': 3}
#: Users' text is drawn as it is, so that a dollar sign in it starts no formula.
LITERAL_TEXT: dict[str, Any] = {'parse_math': False, 'usetex': False}
#: The names of more ports than this do not fit into a title.
_MAX_TITLE_NAMES = 6
#: The reduced models take these line styles in turn.
_LINE_STYLES = ('-', '--', '-.', ':')
#: A legend is an opaque, tinted box with an edge, so that the lines and markers in it do not pass for data.
_LEGEND_STYLE: dict[str, Any] = {'framealpha': 1, 'facecolor': '#f6f3ea', 'edgecolor': '0.3', 'fontsize': 'small'}


def reduced_style(index: int) -> dict[str, Any]:
    """Return the style of the line for the reduced model with this number."""
    return {'color': f'C{index}', 'linestyle': _LINE_STYLES[index % len(_LINE_STYLES)], 'linewidth': 1.3}


def channel_title(original: Any, roms: Any, input: int, output: int, count: int) -> str:
    """Return the title for one of `count` channels. A single one without a name needs none."""
    name = channel_name(original, roms, input, output)
    if entry_names_of(original, roms):
        return name
    return f'From {name}' if count > 1 or named_ports(original, roms) else ''


def title_ports(ax: 'Axes', ports: dict[str, list[str]]) -> 'Axes':
    """Name the ports above a curve that stands for all channels."""
    name_count = sum(map(len, ports.values()))
    if 0 < name_count <= _MAX_TITLE_NAMES:
        title = '; '.join(f'{key.capitalize()}: {", ".join(names)}' for key, names in ports.items())
        ax.set_title(title, fontsize='medium', **LITERAL_TEXT)
    return ax


def axes_or_new(ax: 'Axes | None') -> 'Axes':
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # picks a backend, which must not happen on import

    return plt.subplots(layout='constrained')[1]


def finish_axes(ax: 'Axes', entries: list[tuple[Any, str]], xlabel: str, ylabel: str, **legend: Any) -> 'Axes':
    """Label the axes, and add a grid and a legend. `entries` pairs the new lines with their labels."""
    for line, label in entries:
        line.set_label(label)
    ax.set_xlabel(xlabel)
    ax.set_ylabel(ylabel, **LITERAL_TEXT)
    ax.grid(alpha=0.3)
    # Labels are users' text, in which an underscore hides nothing.
    lines = [line for line in ax.lines if not str(line.get_label()).startswith('_child')]
    if lines:
        texts = ax.legend(lines, ['label'] * len(lines), **_LEGEND_STYLE, **legend).get_texts()
        for text, line in zip(texts, lines, strict=True):
            text.set(text=line.get_label(), **LITERAL_TEXT)
    return ax
