"""Error against sample count beside pyMOR's Loewner and AAA reductors, and fit beside vector fitting."""

import argparse
import warnings

import numpy as np
from harness import data_file, header, load, print_setup, row, timed
from pymor.reductors.aaa import PAAAReductor
from pymor.reductors.loewner import LoewnerReductor
from support import modal_response, peak, peak_grid, relative_error

from pymor_spa import (
    LRSPAReductor,
    QuadSPAReductor,
    compare,
    fit,
    load_samples,
    sample,
    sample_adaptively,
)

MEASURED = ('Agilent_E5071B.s4p', '190ghz_tx_measured.S2P', 'cst_example_4ports.s4p', 'LFCN-2352+_Plus25degC.s2p')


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


def vector_fitting():
    import skrf
    from skrf.vectorFitting import VectorFitting

    header('File', 'states', 'VF error', 'VF, s', 'fit error', 'fit, s', 'order at the VF error', 'its time, s')
    for name in MEASURED:
        s, Hs = samples = load_samples(data_file(f'measured/{name}'))
        hertz, ports = s.imag / (2 * np.pi), Hs.shape[1]
        peer = VectorFitting(skrf.Network(frequency=skrf.Frequency.from_f(hertz, unit='Hz'), s=Hs))
        peer_seconds = timed(peer.auto_fit)[0]
        values = np.array([[peer.get_model_response(i, j, hertz) for j in range(ports)] for i in range(ports)])
        peer_error = float(np.linalg.norm(np.moveaxis(values, 2, 0) - Hs) / np.linalg.norm(Hs))
        states = int(peer.get_model_order(peer.poles)) * ports
        seconds, rom = timed(fit, s, Hs, states)
        search_seconds, small = timed(fit, s, Hs, None, peer_error)
        row(
            name,
            states,
            peer_error,
            peer_seconds,
            compare(samples, rom).rms_error,
            seconds,
            small.order,
            search_seconds,
        )


def main():
    parts = {'count': error_against_count, 'adaptive': adaptive_defaults, 'noise': noise, 'measured': vector_fitting}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('parts', nargs='*', default=list(parts), help=', '.join(parts))
    chosen = parser.parse_args().parts
    warnings.simplefilter('ignore')  # too few samples and unstable models are part of the comparison
    print_setup()
    for name in chosen:
        parts[name]()


if __name__ == '__main__':
    main()
