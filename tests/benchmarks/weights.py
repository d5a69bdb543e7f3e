"""Weighted reduction against SLICOT, and what a band costs: weights.py [bands] [relative] [controllers] [time]."""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from harness import header, load, print_setup, row
from support import cases
from support.models import lti
from support.slicot_weighted import ab09id_models, band_error, sb16ad_controllers
from support.weighted_cases import mixsyn_loop, peak_sensitivity, seeded_model, seeded_request, stage_loop

from pymor_spa import LRSPAReductor, compare, load_model, reduce_controller


def requests():
    named = {'iss': ((5, 12), 16), 'CDplayer': ((1e3, 1e4), 20), 'beam': ((10, 30), 12), 'build': ((20, 50), 12)}
    for name, request in named.items():
        model = load(name)
        yield name, model, *request
        for seed in range(4):
            yield name, model, *seeded_request(seed, model, (4, 21))
    for seed in range(100, 140):
        model = seeded_model(seed)
        yield f'seed {seed}', model, *seeded_request(seed, model)


def bands():
    header('Model', 'Band', 'r', 'In-band error', 'Plain SPA over it', 'Best stable AB09ID over it')
    gains = []
    for name, model, band, r in requests():
        error = band_error(model, LRSPAReductor(model, band=band).reduce(r), band)
        plain = band_error(model, LRSPAReductor(model).reduce(r), band)
        theirs = min((band_error(model, rom, band) for rom in ab09id_models(model, band, r)), default=np.inf)
        gains.append((plain / error, theirs / error))
        row(name, f'{band[0]:.3g} to {band[1]:.3g}', r, error, *gains[-1])
    for label, statistic in (('Smallest', np.min), ('Median', np.median)):
        row(f'{label} of {len(gains)}', '', '', '', *statistic(gains, axis=0))


def relative():
    header('r', 'Relative error up to 250 rad/s', 'With plain SPA')
    model, band = lti(cases.motion_stage()), (0, 250)
    reductors = LRSPAReductor(model, balancing='relative', band=band), LRSPAReductor(model)
    for r in (8, 10, 12):
        row(r, *(compare(model, each.reduce(r), band=band, relative=True).worst_error for each in reductors))


def controllers():
    """For a peak within 1% and 5%: the order that SB16AD needs, and our peak over the original's at that order."""
    header('Loop', 'Full order', 'SB16AD for 1%', 'Our peak there', 'SB16AD for 5%', 'Our peak there', 'Default order')
    loops = [('motion stage', stage_loop()), *((f'seed {seed}', mixsyn_loop(seed)) for seed in range(12))]
    for name, (K, P) in loops:
        peak, cells = peak_sensitivity(K, P), []
        theirs = {r: [peak_sensitivity(k, P) for k in sb16ad_controllers(K, P, r)] for r in range(1, K.nstates)}
        for slack in (1.01, 1.05):
            r = next((r for r, peaks in theirs.items() if min(peaks, default=np.inf) <= slack * peak), K.nstates)
            with warnings.catch_warnings():
                warnings.filterwarnings('ignore', 'With the controller of order')
                cells += [r, f'{peak_sensitivity(reduce_controller(K, P, r), P) / peak:.3f}']
        row(name, K.nstates, *cells, reduce_controller(K, P).nstates)


def cost(name, model, band, r):
    def seconds(**options):
        start = time.process_time()
        LRSPAReductor(model, **options).reduce(r)
        return time.process_time() - start

    plain, weighted = np.min([(seconds(), seconds(band=band)) for _ in range(2)], axis=0)
    row(name, f'{band[0]:g} to {band[1]:g}', r, plain, weighted, weighted / plain)


def timing():
    header('Model', 'Band', 'r', 'CPU seconds, plain', 'With the band', 'Ratio')
    cost('rail_79841', load('rail_79841'), (1e-2, 1), 30)
    with tempfile.TemporaryDirectory() as folder:
        for cells in ('2', '4'):
            file = Path(folder) / f'bracket{cells}.mat'
            subprocess.run(
                [sys.executable, Path(__file__).with_name('make_bracket.py'), cells, file],
                check=True,
                stdout=subprocess.DEVNULL,
            )
            model = load_model(file)
            for band in ((5e3, 2e4), (2e4, 4e4)):
                cost(f'bracket, {model.order} degrees of freedom', model, band, 30)


if __name__ == '__main__':
    print_setup()
    parts = {'bands': bands, 'relative': relative, 'controllers': controllers, 'time': timing}
    for part in sys.argv[1:] or parts:
        parts[part]()
