"""Samples to fit, and measures of how good a fit is."""

import warnings

import numpy as np

from pymor_spa import fit, load_samples
from support.data import TEST_FILES
from support.responses import modal_response, poles, response

S = 1j * np.linspace(0.5, 12, 300)
THREE_RESONANCES = sum(w / (S**2 + 0.06 * w * S + w**2) for w in (2, 5, 9)) + 0.3


def noisy(values, seed, level=0.01):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *values.shape))
    return values * (1 + level * (real + 1j * imaginary) / np.sqrt(2))


def rms_error(rom, s, Hs):
    return np.linalg.norm(modal_response(rom, s).reshape(Hs.shape) - Hs) / np.linalg.norm(Hs)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter('ignore')
        return fit(*arguments, **options)


def channel(delay, count=240):
    s, Hs = 1j * np.linspace(0.05, 15, count), np.zeros((count, 2, 2), complex)
    through = np.exp(-delay * s - 0.3 * np.sqrt(s))
    Hs[:, 0, 1] = Hs[:, 1, 0] = through
    Hs[:, 0, 0] = Hs[:, 1, 1] = 0.02 * through**2
    return s, Hs


WIDE = 1j * np.geomspace(0.01, 100, 200)


def case(name):
    return load_samples(TEST_FILES / 'fit' / f'fit_{name}.csv')


def worst(rom, s, Hs):
    """The largest relative error. 0.035 is 0.3 dB."""
    return abs(response(rom, s).reshape(Hs.shape) / Hs - 1).max()


def swept_violation(rom, kind):
    p = poles(rom)
    around = abs(p.imag + np.outer(np.linspace(-5, 5, 41), p.real)).ravel()
    H = modal_response(
        rom, 1j * np.concatenate([[0], around, np.geomspace(abs(p).min() / 1e3, abs(p).max() * 1e3, 4000)])
    )
    if kind == 'scattering':
        return np.linalg.norm(H, 2, axis=(1, 2)).max() - 1
    return -np.linalg.eigvalsh(H + H.conj().swapaxes(1, 2)).min() / abs(H).max()
