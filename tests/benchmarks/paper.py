"""The paper's tables beside ours, its figures, and QuadSPA's speed beside pyMOR's LoewnerReductor."""

import argparse
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from harness import header, isolated, load, print_setup, row
from pymor.reductors.loewner import LoewnerReductor
from support.paper_tables import BANDS, DEVIATIONS, ERRORS, paper_models
from support.responses import modal_response, peak, peak_grid, relative_error

from pymor_spa import LRSPAReductor, QuadSPAReductor, plot_error, plot_poles, sample


def tables(models):
    header('Model', 'J', 'r', 'QuadSPA', 'paper', 'QuadBT', 'paper')
    for (name, count, r), published in ERRORS.items():
        ours = [relative_error(models[name], rom) for rom in paper_models(name, models[name], count, r)]
        row(name, count, r, *(f'{value:.3e}' for pair in zip(ours, published, strict=True) for value in pair))
    reductor = LRSPAReductor(models['iss12a'])
    exact = reductor.reduce(100), reductor.reduce(100, s0=np.inf)
    header('ISS12A, J', 'QuadSPA - SPA', 'paper', 'QuadBT - BT', 'paper')
    for count, published in DEVIATIONS.items():
        ours = []
        for pair in zip(exact, paper_models('iss12a', models['iss12a'], count, 100), strict=True):
            points = peak_grid(*pair)
            ours.append(peak(modal_response(pair[0], points) - modal_response(pair[1], points)))
        row(count, *(f'{value:.3e}' for pair in zip(ours, published, strict=True) for value in pair))


def figures(models, folder):
    for name, count, r in (('build', 100, 18), ('iss12a', 1000, 100)):
        reductor = LRSPAReductor(models[name])
        roms = {'SPA': reductor.reduce(r), 'BT': reductor.reduce(r, s0=np.inf)}
        roms.update(zip(('QuadSPA', 'QuadBT'), paper_models(name, models[name], count, r), strict=True))
        figure, (left, right) = plt.subplots(1, 2, figsize=(13, 5), layout='constrained')
        plot_error(models[name], roms, band=BANDS[name], ax=left)
        plot_poles(roms, ax=right)
        figure.suptitle(f'{name}, J = {count}, r = {r}')
        figure.savefig(folder / f'{name}.png')
        print(f'Wrote {folder / name}.png')


def iss_samples(count):
    return sample(load('iss12a'), np.geomspace(*BANDS['iss12a'], count))


def quad_spa(samples):
    QuadSPAReductor(*samples, dc_gain=0).reduce(100)


def loewner(samples):
    LoewnerReductor(*samples).reduce(r=100)


def speed():
    header('ISS12A, r = 100, J', 'QuadSPA, s', 'peak, GB', 'LoewnerReductor, s', 'ratio')
    seconds, memory, _ = isolated(partial(iss_samples, 1000), quad_spa, repeats=3)
    peer = isolated(partial(iss_samples, 1000), loewner)[0]
    row(1000, seconds, memory, peer, peer / seconds)
    row(10_000, *isolated(partial(iss_samples, 10_000), quad_spa)[:2], 'not run', '')


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('parts', nargs='*', default=['tables', 'figures', 'speed'], help='tables, figures, speed')
    parser.add_argument('--folder', type=Path, default=Path('build'), help='where the figures go')
    arguments = parser.parse_args()
    print_setup()
    models = {name: load(name) for name in BANDS}
    if 'tables' in arguments.parts:
        tables(models)
    if 'figures' in arguments.parts:
        arguments.folder.mkdir(exist_ok=True)
        figures(models, arguments.folder)
    if 'speed' in arguments.parts:
        speed()


if __name__ == '__main__':
    main()
