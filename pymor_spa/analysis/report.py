"""The pictures that the command line saves."""

from typing import Any

from matplotlib.figure import Figure

from pymor_spa.analysis.plots import FrequencyCurves, plot_hsv, plot_poles, plot_step
from pymor_spa.systems.matrices import Matrices


def reduction_figure(title: str, original: Any, rom: Any, reductor: Any, guide: Matrices | None) -> Figure:
    """Without a reductor there are no Hankel values to show."""
    figure = _figure(title, (13, 7.5))
    grid = figure.add_gridspec(2)
    top, bottom = map(figure.add_subfigure, (grid[0], grid[1]))
    roms = {f'Reduced, r = {rom.order}': rom}
    curves = FrequencyCurves(original, roms, None, None, lambda _: guide)
    for ax, error in zip(top.subplots(1, 2), (False, True), strict=True):
        curves.draw(ax, error=error).set_title('Error' if error else 'Frequency response')
    axes = bottom.subplots(1, 2 if reductor is None else 3)
    plot_step(original, roms, ax=axes[0]).set_title('Step response')
    plot_poles(roms, ax=axes[1]).set_title('Poles')
    if reductor is not None:
        plot_hsv(reductor, r=rom.order, ax=axes[2]).set_title('Hankel singular values')
    return figure


def hsv_figure(title: str, reductor: Any) -> Figure:
    figure = _figure(title, (7, 4.5))
    plot_hsv(reductor, ax=figure.subplots())
    return figure


def _figure(title: str, size: tuple[float, float]) -> Figure:
    figure = Figure(figsize=size, layout='constrained')
    figure.suptitle(title, parse_math=False, usetex=False)
    return figure
