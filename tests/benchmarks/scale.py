"""Large, three-dimensional and nonsymmetric models at r = 12: time, memory, where the time goes, and the peer."""

import argparse
import time
from functools import partial
from unittest.mock import patch

import numpy as np
import scipy.sparse as sps
from harness import header, isolated, load, print_setup, row, side_by_side
from make_rail import refined_rail
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor

from pymor_spa import LRSPAReductor
from pymor_spa.examples import convection_diffusion_model, heat_model
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.pencils.pencil import Pattern


def detuned_space_stations():
    A, B, C, *_ = load('iss12a').to_matrices()
    copies = 1 + 0.013 * np.arange(10)
    return LTIModel.from_matrices(sps.block_diag([k * A for k in copies], 'csc'), np.tile(B, (10, 1)), np.tile(C, 10))


def with_dense_ports():
    A, rng = convection_diffusion_model(170).A.matrix, np.random.default_rng(0)
    return LTIModel.from_matrices(A, rng.standard_normal((A.shape[0], 2)), rng.standard_normal((3, A.shape[0])))


def recording(function, spans):
    def recorded(*arguments, **options):
        start = time.perf_counter()
        result = function(*arguments, **options)
        spans.append((start, time.perf_counter()))
        return result

    return recorded


def covered(spans):
    """Return the time during which at least one thread was inside a span."""
    total = reached = 0
    for start, end in sorted(spans):
        total, reached = total + max(0, end - max(start, reached)), max(reached, end)
    return total


def ours(fom):
    factorizations, solves, start = [], [], time.perf_counter()
    with (
        patch.object(Pattern, '__init__', recording(Pattern.__init__, factorizations)),
        patch.object(Pattern, 'factorize', recording(Pattern.factorize, factorizations)),
        patch.object(Factorization, 'solve', recording(Factorization.solve, solves)),
    ):
        LRSPAReductor(fom).reduce(12)
    total, first, both = time.perf_counter() - start, covered(factorizations), covered(factorizations + solves)
    return fom.order, [f'{part / total:.0%}' for part in (first, both - first, total - both)]


def balanced_truncation(fom):
    BTReductor(fom).reduce(12)


def hundred_states(fom):
    reductor = LRSPAReductor(fom)
    reductor.reduce(100)
    return f'σ₁₀₁ / σ₁ = {reductor.hsv()[100] / reductor.hsv()[0]:.2g}'


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('levels', nargs='*', type=int, default=[5, 6], help='of refinement; 7 has 1.27 million states')
    rails = [partial(load, 'rail_79841'), *(partial(refined_rail, level) for level in parser.parse_args().levels)]
    print_setup()
    header('Model', 'n', 'ours, s', 'peak, GB', 'factorizations', 'solves', 'rest', 'BTReductor, s', 'ratio')
    for build in rails:
        seconds, memory, (order, shares) = isolated(build, ours, 3)
        row('Rail', order, seconds, memory, *shares, '', '')
    for name, build, rounds in (
        ('Convection-diffusion', partial(convection_diffusion_model, 200), 3),
        ('Convection-diffusion, dense ports', with_dense_ports, 3),
        ('anemometer', partial(load, 'anemometer'), 3),
        ('3D heat', partial(heat_model, 31, dimension=3), 1),
    ):
        seconds, memory, *peer = side_by_side((build, ours), (build, balanced_truncation), rounds)
        order, shares = isolated(build, ours)[2]
        row(name, order, seconds, memory, *shares, *peer)
    seconds, memory, outcome = isolated(detuned_space_stations, hundred_states)
    print(f'\nTen detuned copies of ISS12A, after {seconds:.1f} s and at {memory:.2f} GB: {outcome}')


if __name__ == '__main__':
    main()
