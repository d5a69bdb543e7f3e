"""SLICOT's weighted reductions through the ctrlsys package, and a measure of in-band errors. Both are independent."""

import numpy as np
import pytest
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from scipy import signal

from support.responses import abcd, eigensystem, is_stable, modal_response, peak


def slicot():
    return pytest.importorskip('ctrlsys', reason='The comparison with SLICOT needs the ctrlsys package.')


def fortran(*matrices):
    return [np.array(matrix, float, order='F') for matrix in matrices]


def band_pass(band, order, channels):
    """Return a Butterworth band-pass for each channel, from a prototype of this order."""
    centre, width = np.sqrt(band[0] * band[1]), band[1] - band[0]
    a, b, c, d = signal.zpk2ss(*signal.buttap(order))
    A = np.block([[width * a, centre * np.eye(order)], [-centre * np.eye(order), 0 * a]])
    matrices = A, np.vstack([width * b, 0 * b]), np.hstack([c, 0 * c]), d
    return [spla.block_diag(*[matrix] * channels) for matrix in matrices]


def ab09id_models(model, band, r):
    """Return the stable results of weighted SPA, with and without enforced stability on each side.

    'Fourth-order band-pass' can mean four poles or eight, so both are tried.
    """
    system, found = abcd(model), []
    (p, m), n = system[3].shape, model.order
    for order in (2, 4):
        left, right = band_pass(band, order, p), band_pass(band, order, m)
        for sides in ('SS', 'SE', 'ES', 'EE'):
            sizes = n, m, p, len(left[0]), p, len(right[0]), m, r
            A, B, C, D, *_, k, _, info = slicot().ab09id(
                'C', *sides, 'S', 'B', 'S', 'F', *sizes, 0.0, 0.0, 0.0, *fortran(*system, *left, *right), 0.0, 0.0
            )
            if info == 0 and 0 < k <= r:
                found.append(LTIModel.from_matrices(A[:k, :k], B[:k], C[:, :k], D))
    return [rom for rom in found if is_stable(rom)]


def sb16ad_controllers(controller, plant, r):
    """Return SLICOT's controllers for every weighting, by SPA and by truncation. Its feedback is positive."""
    import control

    found = []
    for method in 'SB':
        for weight in 'OIP':
            for sides in ('SS', 'EE'):
                sizes = plant.nstates, plant.ninputs, plant.noutputs, controller.nstates, r
                matrices = fortran(*control.ssdata(plant), *control.ssdata(-controller))
                A, B, C, D, k, *_, info = slicot().sb16ad(
                    'C', *sides, method, weight, 'S', 'F', *sizes, 0.0, *matrices, 0.0, 0.0
                )
                if info == 0 and k == r:
                    found.append(-control.ss(A[:k, :k], B[:k], C[:, :k], D))
    return found


def band_grid(band, *models):
    """Return frequencies in the band that catch the models' resonances."""
    poles = np.concatenate([eigensystem(model)[0] for model in models])
    around = (poles.imag[:, None] + poles.real[:, None] * np.linspace(-2, 2, 41)).ravel()
    omega = np.append(np.geomspace(band[0] or band[1] * 1e-6, band[1], 3000), around)
    return omega[(omega >= band[0]) & (omega <= band[1]) & (omega > 0)]


def band_error(model, rom, band):
    points = 1j * band_grid(band, model, rom)
    return peak(modal_response(model, points) - modal_response(rom, points))
