"""LRSPAReductor beside pyMOR's BTReductor on Rail, and beside control.balred on ISS12A (which needs slycot)."""

import argparse
from functools import partial
from importlib.util import find_spec

import numpy as np
from harness import distance, header, isolated, load, print_setup, row, side_by_side
from pymor.reductors.bt import BTReductor
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers

from pymor_spa import FastLyapunovSolver, LRSPAReductor, to_control


def load_dense(name):
    return to_control(load(name))


def ours(r, fom):
    LRSPAReductor(fom).reduce(r)


def results(r, fom):
    """Return the model as the first call gives it, the same after `hsv`, the Hankel values and the bound."""
    reductor = LRSPAReductor(fom)
    first, values = reductor.reduce(r), reductor.hsv()
    return first, reductor.reduce(r), values, reductor.error_bounds()[r - 1]


def all_values(fom):
    LRSPAReductor(fom).hsv()


def balanced_truncation(r, fom):
    BTReductor(fom).reduce(r)


def fast_balanced_truncation(r, fom):
    balanced_truncation(r, fom.with_(matrix_equation_solvers=MatrixEquationSolvers(lyapunov_lr=FastLyapunovSolver())))


def wachspress_values(fom):
    solver = ADILyapunovSolver(adi_shifts='wachspress_shifts')
    return fom.with_(matrix_equation_solvers=MatrixEquationSolvers(lyapunov_lr=solver)).hsv()


def balred(r, system):
    import control

    control.balred(system, r, 'matchdc')


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('models', nargs='*', default=['rail_79841'])
    names = parser.parse_args().models
    print_setup()
    seconds = 'ours, s', 'peak, GB', 'BTReductor, s', 'ratio', 'with FastLyapunovSolver, s', 'ratio', 'hsv(), s'
    header('Model', *seconds, 'Hankel values 1-36 differ by', 'error', 'bound', 'from the finished model / bound')
    for name in names:
        prepare = partial(load, name)
        times = side_by_side((prepare, partial(ours, 12)), (prepare, partial(balanced_truncation, 12)), 3)
        fast = isolated(prepare, partial(fast_balanced_truncation, 12), repeats=3)[0]
        times = *times, fast, times[2] / fast, isolated(prepare, all_values, repeats=3)[0]
        first, finished, values, bound = results(12, prepare())
        deviation = abs(values[:36] / isolated(prepare, wachspress_values)[2][:36] - 1).max()
        omega = np.geomspace(1e-5, 1e3, 17)
        row(name, *times, deviation, distance(prepare(), first, omega), bound, distance(first, finished, omega) / bound)
    if find_spec('slycot'):
        header('ISS12A', 'ours, s', 'peak, GB', 'control.balred, s', 'ratio')
        peer = partial(load_dense, 'iss12a'), partial(balred, 100)
        row('r = 100', *side_by_side((partial(load, 'iss12a'), partial(ours, 100)), peer, 3))


if __name__ == '__main__':
    main()
