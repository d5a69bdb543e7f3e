"""Twenty values of a parameter through `at`, beside one new reductor, at r = 12."""

import argparse

import numpy as np
import scipy.sparse as sps
from harness import distance, header, isolated, load, print_setup, row, timed
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

from pymor_spa import LRSPAReductor
from pymor_spa.examples import convection_diffusion_model, heat_model

POINTS = 250


def affine(model, constant, term):
    constant, term = (NumpyMatrixOperator(sps.csc_matrix(matrix)) for matrix in (constant, term))
    return model.with_(A=constant + term * ProjectionParameterFunctional('mu'))


def cooling():
    model = heat_model(POINTS)
    return affine(model, model.A.matrix, -sps.identity(model.order)), np.geomspace(1, 100, 20)


def conductivity():
    """The edges of the grid in one half of the square conduct μ times as well."""
    model, inside = heat_model(POINTS), sps.diags(1.0 * (np.arange(POINTS**2) < POINTS**2 // 2))
    edges = inside @ (model.A.matrix - sps.diags(model.A.matrix.diagonal())) @ inside
    half = edges - sps.diags(edges @ np.ones(model.order))
    return affine(model, model.A.matrix - half, half), np.geomspace(0.3, 3, 20)


def heat_transfer():
    """Conduction leaves a uniform temperature alone, so the row sums of A are the lumped loss at the surface."""
    model = load('rail_79841')
    loss = model.A.matrix @ np.ones(model.order)
    loss = sps.diags(np.where(abs(loss) > 1e-3 * abs(loss).max(), loss, 0))
    return affine(model, model.A.matrix - loss, loss), np.geomspace(0.3, 3, 20)


def velocity():
    model = convection_diffusion_model(200, velocity=1)
    A = model.A.matrix
    return affine(model, (A + A.T) / 2, (A - A.T) / 2), np.linspace(50, 150, 20)


CASES = {case.__name__: case for case in (cooling, heat_transfer, velocity, conductivity)}


def one(case):
    fom, values = case
    LRSPAReductor(fom, values[len(values) // 2]).reduce(12)


def twenty(case):
    fom, values = case
    reductor = LRSPAReductor(fom, values[0])
    return [reductor.at(mu).reduce(12) for mu in values]


def checked(case):
    """Return the seconds for all values, and how far the last result is from a finished one, over its bound."""
    seconds, roms = timed(twenty, case)
    reductor = LRSPAReductor(case[0], case[1][-1])
    bound = reductor.error_bounds()[11]
    return seconds, distance(roms[-1], reductor.reduce(12), np.geomspace(1e-6, 1e7, 131)) / bound


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('cases', nargs='*', default=list(CASES), help=', '.join(CASES))
    names = parser.parse_args().cases
    print_setup()
    header('Parameter', 'one value, s', '20 values, s', 'ratio', 'from the finished model / bound')
    for name in names:
        single = isolated(CASES[name], one, 3)[0]
        seconds, deviation = isolated(CASES[name], checked)[2]
        row(name, single, seconds, seconds / single, deviation)


if __name__ == '__main__':
    main()
