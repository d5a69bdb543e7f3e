"""Every model of the benchmark folder with default options, beside pyMOR's BTReductor or FDBTReductor."""

import argparse
import warnings
from functools import partial

import numpy as np
from harness import DATA, header, isolated, limited, print_setup, row
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor, FDBTReductor

from pymor_spa import LRSPAReductor, SPAError, compare, load_model
from pymor_spa.analysis.response import ModelResponse


def load(name):
    if name == 'stokes_300':
        from support.cases import stokes

        return LTIModel.from_matrices(*stokes(300))
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')  # the circuits have no C
        return load_model(DATA / f'models/{name}.mat', sampling_time=1 if name == 'heat-disc' else None)


def ours(fom):
    """Keep what has to be kept, and 20 more states, or as many as the Hankel values resolve."""
    reductor = LRSPAReductor(fom)
    values = reductor.hsv()
    kept = int(np.isinf(values).sum())
    r = min(kept + 20, int(np.sum(values > 1e-7 * values[kept])))
    r += values[r] > (1 - 1e-6) * values[r - 1]
    rom = reductor.reduce(r)
    return rom.to_matrices(), reductor.error_bounds()[r - 1], values[kept]


def peer(r, is_stable, fom):
    (BTReductor if is_stable else FDBTReductor)(fom).reduce(r)


def figures(fom, rom, bound, largest):
    """Solve directly at 0, at the reduced model's resonances, across its range, and where `compare` finds the peak."""
    original, reduced = ModelResponse(fom), ModelResponse(rom)
    rates = reduced.s_plane_poles[reduced.s_plane_poles != 0]
    top = np.pi if fom.sampling_time else 10 * abs(rates).max()
    omega = np.concatenate([[0], rates.imag[rates.imag > 0], np.geomspace(abs(rates).min() / 10, top, 10)])
    worst = compare(fom, rom).worst_frequency
    omega = np.append(omega, worst if np.isfinite(worst) else top)
    errors = np.linalg.norm(np.nan_to_num(original(omega) - reduced(omega)), 2, axis=(1, 2))
    return float(errors.max() / bound), float(errors[0] / largest), reduced.s_plane_poles.real.max() < 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('models', nargs='*', default=[*sorted(p.stem for p in DATA.glob('models/*.mat')), 'stokes_300'])
    parser.add_argument('--limit', type=float, default=60, help='seconds for the peer; 0 leaves it out')
    arguments = parser.parse_args()
    print_setup()
    header('Model', 'n', 'r', 'seconds', 'peak, GB', 'error / bound', 'DC error / σ₁', 'pyMOR')
    for name in arguments.models:
        fom = load(name)
        try:
            seconds, memory, (matrices, bound, largest) = isolated(partial(load, name), ours)
        except SPAError as error:
            row(name, fom.order, type(error).__name__)
            continue
        rom = LTIModel.from_matrices(*matrices, sampling_time=fom.sampling_time)
        *errors, is_stable = figures(fom, rom, bound, largest)
        outcome = arguments.limit and limited(partial(load, name), partial(peer, rom.order, is_stable), arguments.limit)
        row(name, fom.order, rom.order, seconds, memory, *errors, outcome or '')


if __name__ == '__main__':
    main()
