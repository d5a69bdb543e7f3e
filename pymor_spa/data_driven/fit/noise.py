"""The noise and the outliers that samples show, without a model.

A smooth response nearly agrees with the cubic through the four nearest other samples. The *pseudo-residual*

    dₖ = (Hₖ − Σ lⱼ Hⱼ) / √(1 + Σ lⱼ²),    with the Lagrange weights lⱼ,

therefore has the variance of the noise, except near sharp features. The noise of each entry is taken to have a
constant part and one that grows with the gain, σ² = a² (|H|² + floor²). The floor and a minimize the sum of
|log |d| − log σ|, which a minority of sharp features does not disturb. Where sweeps were repeated, their scatter
takes the place of d.

See Gasser, Sroka and Jennen-Steinmetz, "Residual variance and residual pattern in nonlinear regression", Biometrika 73
(1986).
"""

import numpy as np
from scipy.ndimage import median_filter

from pymor_spa.data_driven.pole_residue import ROUNDING
from pymor_spa.linalg.basics import EPS, Array, norm
from pymor_spa.models.samples import Response

#: The samples that predict another one. Four give a cubic.
_NEIGHBOURS = 4
#: With fewer samples, noise cannot be told from the response.
FEWEST = 12
#: The median modulus of complex normal noise over its RMS value.
_MEDIAN_MODULUS = np.sqrt(np.log(2))
#: The floors that are tried, from the least gain of an entry to its largest.
_FLOORS = 16
#: A floor has to show in the weakest samples, which are one in this many. Those of a simulation have none.
_WEAK_ONE_IN = 10
#: The local noise is the median over this many samples, of which an outlier disturbs five.
_WINDOW = 21
#: Such a median varies by this factor by chance.
_CHANCE = 1.3
#: The range of a local correction. A stretch that was smoothed or padded must not outweigh all others.
_CORRECTIONS = (1 / 3, 10)
#: At twice the spacing, the pseudo-residuals of noise grow by less than this factor, and those of a response by 16.
_WHITE = 2
#: An outlier is this many times the local noise. Normal noise never is.
_OUTLYING = 7
#: Without it, its neighbours are within the first multiple of the noise, and this fraction of its own pseudo-residual.
_QUIET, _ISOLATED = 4, 0.2


def pseudo_residuals(omega: Array, values: Array) -> Array:
    index = np.arange(len(omega))[:, None]
    others = (index - _NEIGHBOURS // 2).clip(0, len(omega) - _NEIGHBOURS - 1) + np.arange(_NEIGHBOURS)
    others += others >= index
    x, eye = omega[others] - omega[index], np.eye(_NEIGHBOURS, dtype=bool)
    lagrange = np.where(eye, 1, x[:, None, :] / (x[:, None, :] - x[:, :, None] + eye)).prod(axis=2)
    predicted = np.einsum('kj,kj...->k...', lagrange, values[others])
    return abs(values - predicted) / np.sqrt(1 + np.sum(lagrange**2, axis=1))[:, None, None]


def magnitudes(response: Response) -> Array:
    """Return |H|, where a single sample that noise has brought near 0 takes the value of a neighbour."""
    sizes = abs(response.values)
    return np.maximum(sizes, median_filter(sizes, (3, 1, 1), mode='nearest')).clip(EPS * (response.peak or 1))


def noise_levels(response: Response) -> Array:
    """Return σ for each entry of each sample. There must be `FEWEST` samples at least."""
    sizes = magnitudes(response)
    logs = np.log(np.maximum(_deviations(response), EPS * sizes))
    least, levels = np.full(response.shape, np.inf), sizes
    floors = np.geomspace(sizes.min(axis=0), sizes.max(axis=0), _FLOORS)
    weakest = np.argsort(sizes, axis=0)[: max(len(sizes) // _WEAK_ONE_IN, _NEIGHBOURS)]
    for shape in (sizes, *(np.hypot(sizes, floor) for floor in floors), np.ones_like(sizes)):
        deviations = logs - np.log(shape)
        scale = np.median(deviations, axis=0)
        spread = abs(deviations - scale).mean(axis=0)
        if shape is not sizes:
            at_weakest = np.median(np.take_along_axis(deviations, weakest, axis=0), axis=0)
            spread[at_weakest < scale - np.log(_QUIET)] = np.inf
        levels = np.where(spread < least, np.exp(scale) * shape / _MEDIAN_MODULUS, levels)
        least = np.minimum(least, spread)
    return levels


def local_noise_levels(response: Response) -> Array:
    """Return σ, corrected where the pseudo-residuals show clearly more or less noise for a stretch."""
    levels, window = noise_levels(response), (2 * _WINDOW - 1, 1, 1)
    if len(response.omega) < 2 * window[0]:
        return levels
    fine, coarse = (
        median_filter(part / levels, window, mode='mirror').clip(EPS) / _MEDIAN_MODULUS
        for part in _two_scales(response)
    )
    factors = (fine / fine.clip(1 / _CHANCE, _CHANCE)).clip(*_CORRECTIONS)
    return np.where(coarse < _WHITE * fine, factors, 1) * levels


def shows_noise(response: Response) -> Array:
    """Tell for each entry whether most pseudo-residuals are noise. If not, σ is only an upper limit."""
    fine, coarse = _two_scales(response)
    return np.mean((coarse <= _WHITE * fine) & (fine > ROUNDING * abs(response.values)), axis=0) > 1 / 2


def noise_share(response: Response) -> float:
    """Return the relative error that noise alone would leave, or 0 if the samples are too few to tell."""
    if len(response.omega) < FEWEST:
        return 0.0
    return float(np.linalg.norm(response.entry_weights * local_noise_levels(response))) / response.size


def sweep_mismatch(response: Response) -> float:
    """Return the relative standard error of averaged sweeps, or 0 unless it is far above their roughness."""
    if response.scatter is None or len(response.omega) < FEWEST:
        return 0.0
    repeated, size = response.scatter > 0, norm(response.scatter)
    scatter, roughness = response.scatter[repeated], pseudo_residuals(response.omega, response.values)[repeated]
    # Sharp resonances make the norm of the roughness large, and sweeps may differ in only a part of the band.
    is_smooth = size > 0 and any(measure(scatter) > _QUIET * measure(roughness) for measure in (norm, np.median))
    return size / norm(response.values[repeated]) if is_smooth else 0.0


def _is_repeated(response: Response) -> bool:
    return response.scatter is not None and bool(np.mean(response.scatter.any(axis=(1, 2))) > 1 / 2)


def _deviations(response: Response) -> Array:
    """Return one draw of the noise for each entry: the scatter of the sweeps, or else the pseudo-residual."""
    rough = pseudo_residuals(response.omega, response.values)
    return rough if response.scatter is None else np.where(response.scatter > 0, response.scatter, rough)


def _two_scales(response: Response) -> tuple[Array, Array]:
    """Return the deviations among all samples, and among every other one. Scatter knows of no spacing."""
    if _is_repeated(response):
        deviations = _deviations(response)
        return deviations, deviations
    coarse = np.empty(response.values.shape)
    for half in (slice(0, None, 2), slice(1, None, 2)):
        coarse[half] = pseudo_residuals(response.omega[half], response.values[half])
    return pseudo_residuals(response.omega, response.values), coarse


def outliers(response: Response) -> Array:
    """Return which samples stand out alone. A resonance, however narrow, also bends the samples next to it."""
    omega, found = response.omega, np.zeros(len(response.omega), bool)
    if len(omega) < _WINDOW:
        return found
    levels = noise_levels(response)
    scaled = pseudo_residuals(omega, response.values) / levels
    levels = levels * median_filter(scaled, (_WINDOW, 1, 1), mode='mirror').clip(1)
    scores = (pseudo_residuals(omega, response.values) / levels).max(axis=(1, 2))
    for k in sorted(np.flatnonzero(scores > _OUTLYING).tolist(), key=lambda k: -scores[k]):
        around = np.arange(max(k - 2 * _NEIGHBOURS, 0), min(k + 2 * _NEIGHBOURS + 1, len(omega)))
        if found[around[abs(around - k) <= _NEIGHBOURS // 2]].any():
            continue
        around = around[(around != k) & ~found[around]]
        without = (pseudo_residuals(omega[around], response.values[around]) / levels[around]).max(axis=(1, 2))
        left = without[np.argsort(abs(around - k))[:_NEIGHBOURS]].max()
        # At an end of the band, a resonance just beyond it would look the same.
        found[k] = 0 < k < len(omega) - 1 and left < min(_QUIET, _ISOLATED * scores[k])
    return found
