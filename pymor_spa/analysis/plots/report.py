"""The pictures that the command line saves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pymor_spa.analysis.plots.bode import draw_bode
from pymor_spa.analysis.plots.curves import FrequencyCurves
from pymor_spa.analysis.plots.drawing import LITERAL_TEXT, channel_title
from pymor_spa.analysis.plots.single import plot_hsv, plot_poles, plot_step
from pymor_spa.errors import ImproperModelError
from pymor_spa.models.metadata import MODES, metadata_of
from pymor_spa.models.state_space import StateSpace


def reduction_figure(
    title: str,
    original: Any,
    rom: Any,
    reductor: Any,
    surrogate: StateSpace | None,
    *,
    marks: Sequence[float] = (),
    unit: str | None = None,
) -> Figure:
    """Return a page with the Bode plot, the error, the step response, the poles and the Hankel values.

    The frequency axes include the `marks`. Without a reductor there are no Hankel values to show.
    Of several channels, the Bode plot and the step response show the one with the largest error.
    """
    figure = _figure(title, (13, 8.5))
    grid = figure.add_gridspec(2, height_ratios=(4, 3))
    top = figure.add_subfigure(grid[0])
    bottom = figure.add_subfigure(grid[1])
    label = f'{rom.order} modes' if MODES in metadata_of(rom) else f'Reduced, r = {rom.order}'
    roms = {label: rom}
    curves = FrequencyCurves(original, roms, None, None, lambda _: surrogate, unit=unit, marks=marks)
    errors = np.nan_to_num(abs(curves.errors[label])).max(axis=0)
    output, input = map(int, np.unravel_index(errors.argmax(), errors.shape))

    panels = top.subplot_mosaic([['gain', 'error'], ['phase', 'error']], sharex=True)
    draw_bode(curves, np.array([[panels['gain']], [panels['phase']]]), [output], [input])
    channel = channel_title(original, rom, input, output, errors.size)
    panels['gain'].set_title(_bode_title(channel, errors.size), **LITERAL_TEXT)
    curves.draw(panels['error'], error=True).set_title('Error')

    axes = bottom.subplots(1, 2 if reductor is None else 3)
    try:
        plot_step(original, roms, input=input, output=output, ax=axes[0]).set_title('Step response')
    except ImproperModelError:
        axes[0].set_axis_off()
        axes[0].text(0.5, 0.5, 'The model is improper, so its\nstep response has an impulse.', ha='center')
    plot_poles(roms, ax=axes[1]).set_title('Poles of the reduced model')
    axes[1].get_legend().remove()
    if reductor is not None:
        plot_hsv(reductor, r=rom.order, ax=axes[2]).set_title('Hankel singular values')
    return figure


def hsv_figure(title: str, reductor: Any) -> Figure:
    figure = _figure(title, (7, 4.5))
    plot_hsv(reductor, ax=figure.subplots())
    return figure


def _bode_title(channel: str, channel_count: int) -> str:
    """Return the title of the Bode plot, given the `channel_title` of the channel that it shows."""
    title = 'Bode plot'
    if channel.startswith('From'):
        title += channel.replace('From', ' from', 1)
    elif channel:
        title += f' of {channel}'
    if channel_count > 1:
        title += ', which has the largest error'
    return title


def _figure(title: str, size: tuple[float, float]) -> Figure:
    figure = Figure(figsize=size, layout='constrained')
    figure.suptitle(title, **LITERAL_TEXT)
    return figure
