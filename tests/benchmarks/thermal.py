"""A chip package in three dimensions at r = 12, and one model of it for three film coefficients from 1 to 1e4."""

import argparse
from functools import partial

from harness import header, isolated, print_setup, row, timed
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

import pymor_spa


def cooled(cells):
    from make_package import cooled, package

    return LTIModel.from_matrices(*cooled(package(cells)))


def parametric(cells):
    from make_package import package

    parts = {name: NumpyMatrixOperator(matrix) for name, matrix in package(cells).items()}
    A = -parts['K']
    for face in ('top', 'bottom', 'side'):
        A -= ProjectionParameterFunctional(face) * parts[f'K_{face}']
    return LTIModel(A, parts['B'], parts['B'].H, E=parts['M'])


def reduce(fom):
    pymor_spa.LRSPAReductor(fom).reduce(12)


def reduce_for_all(fom):
    reductor = pymor_spa.ParametricReductor(fom, fom.parameters.space(1, 1e4))
    rom = reductor.reduce(tol=1e-3)
    tiny = min(timed(lambda: pymor_spa.LRSPAReductor(rom, [20, 10, 2000]).reduce(12))[0] for _ in range(3))
    return rom.order, reductor.check.error, reductor.check.dc_error, tiny


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('cells', nargs='*', type=int, default=[64, 126], help='216 takes five million states')
    arguments = parser.parse_args()
    print_setup()
    first, times = arguments.cells[0], []
    seconds, memory, result = isolated(partial(parametric, first), reduce_for_all)
    header('n', 'ours, s', 'peak, GB')
    for cells in arguments.cells:
        ours = isolated(partial(cooled, cells), reduce, 3 if cells == first else 1)[:2]
        row(cells**3 // 2, *ours)
        times.append(ours[0])
    header('parametric, s', 'peak, GB', 'plain reductions', 'states', 'error', 'DC error', 'r = 12 from that, s')
    row(seconds, memory, seconds / times[0], *result)


if __name__ == '__main__':
    main()
