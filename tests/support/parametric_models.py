"""Parametric heat models, and the true error of a parametric result."""

import numpy as np
import scipy.sparse as sps
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional

from pymor_spa.examples import convection_diffusion_model, heat_model
from pymor_spa.models.convert.to_lti import as_lti
from support.models import crank_nicolson
from support.responses import axis, is_stable, peak, response


def parametric(kind, k=16):
    """Return a model with A = A₀ + μ A₁, or for 'capacity' with E = I + μ E₁."""
    plain, half = heat_model(k), sps.diags(1.0 * (np.arange(k * k) < k * k // 2))
    A, flow = plain.A.matrix, convection_diffusion_model(k, velocity=10).A.matrix
    part = {'cooling': -sps.identity(k * k), 'flow': flow - A, 'conductivity': half @ A @ half, 'capacity': half}
    term = NumpyMatrixOperator(sps.csc_matrix(part.get(kind, part['flow']))) * ProjectionParameterFunctional('mu')
    if kind == 'capacity':
        return plain.with_(E=NumpyMatrixOperator(sps.identity(k * k, format='csc')) + term)
    if kind == 'discrete':
        discrete = crank_nicolson(plain, 1e-2)
        return discrete.with_(A=discrete.A + 5e-3 * term, E=discrete.E - 5e-3 * term)
    return plain.with_(A=plain.A + term)


def true_errors(fom, rom, mu):
    exact, small = as_lti(fom, mu), as_lti(rom, mu)
    assert is_stable(small)
    points = np.append(float(fom.sampling_time > 0), axis(small, 25))
    values = response(exact, points)
    errors = values - response(small, points)
    return peak(errors) / peak(values), peak(errors[:1]) / peak(values)


def assert_meets(fom, rom, values, tol):
    error, dc_error = np.max([true_errors(fom, rom, mu) for mu in values], axis=0)
    assert error <= tol and dc_error <= tol / 10
