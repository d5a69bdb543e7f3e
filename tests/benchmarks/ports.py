"""Power grids with 100 inputs and 100 outputs at r = 200."""

from functools import partial

from harness import header, isolated, print_setup, row
from pymor.models.iosys import LTIModel

from pymor_spa import LRSPAReductor


def grid(points):
    from support.cases import power_grid

    return LTIModel.from_matrices(*power_grid(points, 100))


def reduce(fom):
    LRSPAReductor(fom).reduce(200)


def main():
    print_setup()
    header('n', 'ours, s', 'peak, GB')
    for points in (100, 200):
        row(points**2, *isolated(partial(grid, points), reduce, 3)[:2])


if __name__ == '__main__':
    main()
