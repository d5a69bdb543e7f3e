"""The look that all plots share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ORIGINAL: dict[str, Any] = {'color': '0.7', 'linewidth': 3}
_DASHES = ('-', '--', '-.', ':')
#: An opaque, tinted box with an edge, so that the lines and markers in it do not pass for data.
_LEGEND: dict[str, Any] = {'framealpha': 1, 'facecolor': '#f6f3ea', 'edgecolor': '0.3', 'fontsize': 'small'}


def style(index: int) -> dict[str, Any]:
    return {'color': f'C{index}', 'linestyle': _DASHES[index % len(_DASHES)], 'linewidth': 1.3}


def axes_or_new(ax: 'Axes | None') -> 'Axes':
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # picks a backend, which must not happen on import

    return plt.subplots(layout='constrained')[1]


def finish(ax: 'Axes', entries: list[tuple[Any, str]], xlabel: str, ylabel: str, **legend: Any) -> 'Axes':
    for line, label in entries:
        line.set_label(label)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    # Labels are users' text: a dollar sign starts no formula, and an underscore hides nothing.
    lines = [line for line in ax.lines if not str(line.get_label()).startswith('_child')]
    if lines:
        texts = ax.legend(lines, ['label'] * len(lines), **_LEGEND, **legend).get_texts()
        for text, line in zip(texts, lines, strict=True):
            text.set(text=line.get_label(), parse_math=False, usetex=False)
    return ax
