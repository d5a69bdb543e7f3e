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

from pymor_spa.data_driven.pole_residue import ROUNDING_ERROR
from pymor_spa.linalg.basics import EPS, Array, norm
from pymor_spa.models.samples import Response

#: This many samples predict another one. Four give a cubic.
_NEIGHBOURS = 4
#: With fewer samples, noise cannot be told from the response.
MIN_SAMPLES_FOR_NOISE = 12
#: The median modulus of complex normal noise is this fraction of its RMS value.
_MEDIAN_TO_RMS = np.sqrt(np.log(2))
#: This many floors are tried, from the least gain of an entry to its largest.
_TRIAL_FLOORS = 16
#: A floor has to show in the weakest samples, which are one in this many. Those of a simulation have none.
_SAMPLES_PER_WEAK_SAMPLE = 10
#: The local noise is the median over this many samples, of which an outlier disturbs five.
_MEDIAN_WINDOW = 21
#: A local median varies by this factor by chance.
_CHANCE_FACTOR = 1.3
#: A local correction stays in this range. A stretch that was smoothed or padded must not outweigh all others.
_CORRECTION_RANGE = (1 / 3, 10)
#: At twice the spacing, the pseudo-residuals of noise grow by less than this factor, and those of a response by 16.
_MAX_NOISE_GROWTH = 2
#: A deviation within this factor of the noise level is put down to that noise.
_MAX_NOISE_RATIO = 4
#: An outlier is this many times the local noise. Normal noise never is.
_MIN_OUTLIER_SCORE = 7
#: Without an outlier, the pseudo-residuals of its neighbours are below this fraction of its own.
_MAX_NEIGHBOUR_FRACTION = 0.2


def pseudo_residuals(omega: Array, values: Array) -> Array:
    """Return |dₖ| for each entry of each sample."""
    index = np.arange(len(omega))[:, None]
    first = (index - _NEIGHBOURS // 2).clip(0, len(omega) - _NEIGHBOURS - 1)
    others = first + np.arange(_NEIGHBOURS)
    others += others >= index  # skips the sample itself
    x = omega[others] - omega[index]
    eye = np.eye(_NEIGHBOURS, dtype=bool)
    lagrange = np.where(eye, 1, x[:, None, :] / (x[:, None, :] - x[:, :, None] + eye)).prod(axis=2)
    predicted = np.einsum('kj,kj...->k...', lagrange, values[others])
    return abs(values - predicted) / np.sqrt(1 + np.sum(lagrange**2, axis=1))[:, None, None]


def magnitudes(response: Response) -> Array:
    """Return |H|, where a single sample that noise has brought near 0 takes the value of a neighbour."""
    sizes = abs(response.values)
    return np.maximum(sizes, median_filter(sizes, (3, 1, 1), mode='nearest')).clip(EPS * (response.peak or 1))


def noise_levels(response: Response) -> Array:
    """Return σ for each entry of each sample. There must be at least `MIN_SAMPLES_FOR_NOISE` samples."""
    sizes = magnitudes(response)
    logs = np.log(np.maximum(_deviations(response), EPS * sizes))
    floors = np.geomspace(sizes.min(axis=0), sizes.max(axis=0), _TRIAL_FLOORS)
    weakest = np.argsort(sizes, axis=0)[: max(len(sizes) // _SAMPLES_PER_WEAK_SAMPLE, _NEIGHBOURS)]
    # The candidates for σ/a go from purely relative noise to constant noise.
    profiles = [sizes, *(np.hypot(sizes, floor) for floor in floors), np.ones_like(sizes)]

    levels = sizes
    best_spread = np.full(response.shape, np.inf)
    for profile in profiles:
        log_ratios = logs - np.log(profile)
        log_scale = np.median(log_ratios, axis=0)
        spread = abs(log_ratios - log_scale).mean(axis=0)
        has_floor = profile is not sizes
        if has_floor:
            at_weakest = np.median(np.take_along_axis(log_ratios, weakest, axis=0), axis=0)
            spread[at_weakest < log_scale - np.log(_MAX_NOISE_RATIO)] = np.inf  # the floor does not show there
        levels = np.where(spread < best_spread, np.exp(log_scale) * profile / _MEDIAN_TO_RMS, levels)
        best_spread = np.minimum(best_spread, spread)
    return levels


def local_noise_levels(response: Response) -> Array:
    """Return σ, corrected where the pseudo-residuals show clearly more or less noise for a stretch."""
    levels = noise_levels(response)
    window = 2 * _MEDIAN_WINDOW - 1
    if len(response.omega) < 2 * window:
        return levels

    def local_ratios(deviations: Array) -> Array:
        return median_filter(deviations / levels, (window, 1, 1), mode='mirror').clip(EPS) / _MEDIAN_TO_RMS

    fine, coarse = _deviations_at_two_spacings(response)
    fine = local_ratios(fine)
    coarse = local_ratios(coarse)
    corrections = (fine / fine.clip(1 / _CHANCE_FACTOR, _CHANCE_FACTOR)).clip(*_CORRECTION_RANGE)
    is_noise = coarse < _MAX_NOISE_GROWTH * fine
    return np.where(is_noise, corrections, 1) * levels


def shows_noise(response: Response) -> Array:
    """Tell for each entry whether most pseudo-residuals are noise. If not, σ is only an upper limit."""
    fine, coarse = _deviations_at_two_spacings(response)
    is_noise = coarse <= _MAX_NOISE_GROWTH * fine
    is_above_rounding = fine > ROUNDING_ERROR * abs(response.values)
    return np.mean(is_noise & is_above_rounding, axis=0) > 1 / 2


def relative_noise(response: Response) -> float:
    """Return the relative error that noise alone would leave, or 0 if the samples are too few to tell."""
    if len(response.omega) < MIN_SAMPLES_FOR_NOISE:
        return 0.0
    return float(np.linalg.norm(response.entry_weights * local_noise_levels(response))) / response.size


def sweep_mismatch(response: Response) -> float:
    """Return the relative standard error of averaged sweeps, or 0 unless it is far above their roughness."""
    if response.standard_errors is None or len(response.omega) < MIN_SAMPLES_FOR_NOISE:
        return 0.0
    repeated = response.standard_errors > 0
    size = norm(response.standard_errors)
    scatter = response.standard_errors[repeated]
    roughness = pseudo_residuals(response.omega, response.values)[repeated]
    # Sharp resonances make the norm of the roughness large, and sweeps may differ in only a part of the band.
    measures = (norm, np.median)
    exceeds_noise = size > 0 and any(measure(scatter) > _MAX_NOISE_RATIO * measure(roughness) for measure in measures)
    return size / norm(response.values[repeated]) if exceeds_noise else 0.0


def _is_mostly_repeated(response: Response) -> bool:
    """Tell whether more than half of the samples are averages of sweeps."""
    return response.standard_errors is not None and bool(np.mean(response.standard_errors.any(axis=(1, 2))) > 1 / 2)


def _deviations(response: Response) -> Array:
    """Return one draw of the noise for each entry: the scatter of the sweeps, or else the pseudo-residual."""
    residuals = pseudo_residuals(response.omega, response.values)
    if response.standard_errors is None:
        return residuals
    return np.where(response.standard_errors > 0, response.standard_errors, residuals)


def _deviations_at_two_spacings(response: Response) -> tuple[Array, Array]:
    """Return the deviations among all samples, and among every other one. Scatter is the same at both spacings."""
    if _is_mostly_repeated(response):
        deviations = _deviations(response)
        return deviations, deviations
    coarse = np.empty(response.values.shape)
    for every_other in (slice(0, None, 2), slice(1, None, 2)):
        coarse[every_other] = pseudo_residuals(response.omega[every_other], response.values[every_other])
    return pseudo_residuals(response.omega, response.values), coarse


def outliers(response: Response) -> Array:
    """Return which samples stand out alone. A resonance, however narrow, also bends the samples next to it."""
    omega = response.omega
    is_outlier = np.zeros(len(omega), bool)
    if len(omega) < _MEDIAN_WINDOW:
        return is_outlier
    residuals = pseudo_residuals(omega, response.values)
    levels = noise_levels(response)
    levels = levels * median_filter(residuals / levels, (_MEDIAN_WINDOW, 1, 1), mode='mirror').clip(1)
    scores = (residuals / levels).max(axis=(1, 2))

    suspects = np.flatnonzero(scores > _MIN_OUTLIER_SCORE).tolist()
    for k in sorted(suspects, key=lambda k: -scores[k]):
        around = np.arange(max(k - 2 * _NEIGHBOURS, 0), min(k + 2 * _NEIGHBOURS + 1, len(omega)))
        predictors = around[abs(around - k) <= _NEIGHBOURS // 2]
        if is_outlier[predictors].any():
            continue
        others = around[(around != k) & ~is_outlier[around]]
        scores_without = (pseudo_residuals(omega[others], response.values[others]) / levels[others]).max(axis=(1, 2))
        neighbour_score = scores_without[np.argsort(abs(others - k))[:_NEIGHBOURS]].max()
        is_isolated = neighbour_score < min(_MAX_NOISE_RATIO, _MAX_NEIGHBOUR_FRACTION * scores[k])
        # At an end of the band, a resonance just beyond it would look the same.
        is_interior = 0 < k < len(omega) - 1
        is_outlier[k] = is_interior and is_isolated
    return is_outlier
