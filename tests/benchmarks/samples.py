"""Error against sample count beside pyMOR's Loewner and AAA reductors, and fit on noisy samples."""

import argparse
import warnings

import numpy as np
from harness import header, load, print_setup, row
from pymor.reductors.aaa import PAAAReductor
from pymor.reductors.loewner import LoewnerReductor
from support.responses import modal_response, peak, peak_grid, relative_error

from pymor_spa import (
    LRSPAReductor,
    QuadSPAReductor,
    compare,
    fit,
    sample,
    sample_adaptively,
)


def interpolant(samples, r):
    return QuadSPAReductor(*samples, gramians='interpolant').reduce(r)


def aaa_error(fom, samples, r):
    """AAA gives a barycentric function with r scalar poles, not a state-space model, so it is only sampled."""
    s, Hs = samples
    function = PAAAReductor([s], Hs.squeeze()).reduce(tol=1e-14, max_itpl=[r + 2])
    points = peak_grid(fom)[2:]
    exact = modal_response(fom, points)
    return peak(np.array([function.eval_tf(point) for point in points]).reshape(exact.shape) - exact) / peak(exact)


def error_against_count():
    header('Model', 'J', 'paper', 'interpolant', 'interpolant, adaptive', 'Loewner', 'AAA', 'SPA')
    for name, band, r, counts in (('build', (1, 100), 18, (30, 50, 100)), ('iss12a', (0.1, 100), 100, (250, 600))):
        fom = load(name)
        best = relative_error(fom, LRSPAReductor(fom).reduce(r))
        for count in counts:
            samples = sample(fom, np.geomspace(*band, count))
            roms = [
                QuadSPAReductor(*samples, dc_gain=0).reduce(r, stable=False),
                interpolant(samples, r),
                interpolant(sample_adaptively(fom, band, tol=1e-12, max_samples=count), r),
                LoewnerReductor(*samples).reduce(r=r),
            ]
            row(name, count, *(relative_error(fom, rom) for rom in roms), aaa_error(fom, samples, r), best)


def adaptive_defaults():
    header('Model', 'band', 'r', 'evaluations', 'error', 'SPA')
    for name, band, r in (
        ('build', (1, 100), 18),
        ('iss12a', (0.1, 100), 100),
        ('CDplayer', (0.1, 1e5), 12),
        ('beam', (0.01, 1000), 12),
        ('rail_5177', (1e-6, 100), 12),
    ):
        fom = load(name)
        samples = sample_adaptively(fom, band)
        roms = interpolant(samples, r), LRSPAReductor(fom).reduce(r)
        row(name, '{:g} to {:g}'.format(*band), r, len(samples.s), *(compare(fom, rom).relative_error for rom in roms))

    def delay(s):
        return np.exp(-s) / (s + 1) ** 2

    samples = sample_adaptively(delay, (0.01, 100))
    dense = QuadSPAReductor(np.geomspace(1e-4, 1e3, 6000), delay).reduce(6)
    errors = (compare(delay, rom).relative_error for rom in (interpolant(samples, 6), dense))
    row('exp(-s)/(s+1)^2', '0.01 to 100', 6, len(samples.s), *errors)


def noise():
    fom = load('build')
    s, Hs = sample(fom, np.geomspace(1, 100, 400))
    factors = [
        1 + 0.01 * np.random.default_rng(k).standard_normal((400, 1, 2)).view(complex) / 2**0.5 for k in range(20)
    ]
    worst = max(relative_error(fom, fit(s, Hs * factor, 18)) for factor in factors)
    best = relative_error(fom, LRSPAReductor(fom).reduce(18))
    print(f"\nLAbuild with 1% noise: the worst of 20 seeds has {worst / best:.2f} times SPA's error")


def main():
    parts = {'count': error_against_count, 'adaptive': adaptive_defaults, 'noise': noise}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('parts', nargs='*', default=list(parts), help=', '.join(parts))
    chosen = parser.parse_args().parts
    warnings.simplefilter('ignore')  # too few samples and unstable models are part of the comparison
    print_setup()
    for name in chosen:
        parts[name]()


if __name__ == '__main__':
    main()
