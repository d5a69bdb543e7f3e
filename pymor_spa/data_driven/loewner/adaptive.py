"""Choosing the frequencies to sample: greedily, where two interpolants disagree.

H₁ is the Loewner interpolant of the samples in s. H₂ is that in 1/s, with the samples dealt out differently. Both
match all samples, so ‖H₁(iω) − H₂(iω)‖ shows where these leave H open. Each round samples at its largest values, and

    estimate = max over the new ω of  min(‖H − H₁‖, ‖H − H₂‖) / peak gain.

This is a heuristic: a resonance that leaves no trace in any sample goes unnoticed.
"""

from numbers import Integral, Real
from typing import Any

import numpy as np
from pymor.core.logger import getLogger
from pymor.parallel.interface import WorkerPool

from pymor_spa.data_driven.loewner.interpolant import interpolant, unconfirmed_peaks
from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.data_driven.quadrature.data_matrices import DataMatrices
from pymor_spa.data_driven.quadrature.limits import value_at_infinity
from pymor_spa.data_driven.quadrature.rules import trapezoid_rule
from pymor_spa.errors import InputError, warn
from pymor_spa.linalg.basics import Array, gains
from pymor_spa.models.samples import Response, Samples, checked_band, distinct_frequencies, response_of, unpack_samples
from pymor_spa.progress import describe_digits, progress
from pymor_spa.response.sampling import Sampler, sampler

#: The first grid has at least this many samples, which is just enough to start interpolating.
_MIN_FIRST_SAMPLES = 8
#: On a wide band, the first grid has this many samples a decade.
_FIRST_SAMPLES_PER_DECADE = 2
#: Among fewer samples a resonance hides too easily for the estimate to be trusted.
_MIN_SAMPLES = 30
#: The interpolants are compared at these fractions of each gap, in log ω.
_CANDIDATE_POSITIONS = np.arange(1, 8) / 8
#: A round adds one sample for this many known ones, so that the number of rounds grows only logarithmically.
_KNOWN_SAMPLES_PER_NEW = 10
#: The middle of a gap is preferred by this fraction of the peak. That matters only where the two agree to rounding.
_TIE_BREAK = 1e-12

logger = getLogger('pymor.spa.sample')


@progress('Sampling')
def sample_adaptively(
    model: Any,
    band: tuple[float, float],
    *,
    tol: float = 1e-2,
    max_samples: int = 500,
    mu: Any = None,
    pool: WorkerPool | None = None,
    resume: Any = None,
) -> Samples:
    """Sample a transfer function where it is least predictable, for use with `gramians='interpolant'`.

    Each round builds two interpolants of the samples, and evaluates the model where they disagree most.
    Their error at those points is the error estimate. The points do not depend on the pool.

    Parameters
    ----------
    model
        Anything that `sample` can evaluate.
    band
        The lowest and the highest frequency in rad/s, both above 0.
    tol
        The error estimate at which to stop, as a fraction of the peak gain. Choose it below the relative error
        that the reduced model is to have.
    max_samples
        The budget, including those in `resume`.
    mu
        Parameter values, if the model is parametric.
    pool
        A pyMOR `WorkerPool`. Each round's batch is a tenth of the samples so far, and at least 2.
    resume
        Samples of the same model to continue from. An exception or a `KeyboardInterrupt` that ends this function
        holds them in its attribute `samples`.

    Warns
    -----
    SPAWarning
        If the budget ends before the estimate meets `tol`.

    Examples
    --------
    >>> from pymor_spa import QuadSPAReductor, sample_adaptively
    >>> samples = sample_adaptively(lambda s: 1 / (s**2 + 0.01 * s + 1) + 1 / (s + 5), (0.01, 100))
    >>> QuadSPAReductor(*samples, dc_gain=1.2, gramians='interpolant').hsv().round(2)
    array([50.25, 49.75,  0.1 ])
    """
    lowest, highest = checked_band(band)
    if not (isinstance(tol, Real) and 0 < float(tol) < np.inf):
        raise InputError(f'tol must be a positive finite number, not {tol!r}.')
    if not isinstance(max_samples, Integral) or max_samples < 4:
        raise InputError(f'max_samples must be an integer of at least 4, not {max_samples!r}.')
    with sampler(model, mu, pool) as source:
        _restore(source, resume)
        _sample_first_grid(source, (lowest, highest), max_samples)
        estimate = np.inf
        while len(source.known) < max_samples:
            known = len(source.known)
            batch = min(max_samples - known, max(2, known // _KNOWN_SAMPLES_PER_NEW))
            estimate = _sample_disagreements(source, (lowest, highest), batch)
            logger.info(f'{len(source.known)} samples: {describe_digits(estimate, tol)}')
            if estimate <= tol and len(source.known) >= _MIN_SAMPLES:
                estimate = max(estimate, _confirm_peaks(source, max_samples - len(source.known)))
                if estimate <= tol:
                    break
        if not estimate <= tol:
            warn(
                f'The budget of {max_samples} samples ended with the error estimate at {estimate:.1e}, above '
                f'tol = {tol:g}. To continue, raise max_samples and pass these samples as resume.'
            )
        return source.samples()


def _restore(source: Sampler, resume: Any) -> None:
    """Enter the samples of an earlier run as known."""
    if resume is None:
        return
    s, Hs = unpack_samples(resume, None)
    if len(s):
        response = response_of(s, Hs)
        source.known.update(zip(response.omega.tolist(), response.values, strict=True))
        if response.at_zero is not None:
            source.known[0.0] = response.at_zero


def _sample_first_grid(source: Sampler, band: tuple[float, float], max_samples: int) -> None:
    """Sample a logarithmic grid where it is not known yet, as far as the budget allows."""
    lowest, highest = band
    by_decades = int(_FIRST_SAMPLES_PER_DECADE * np.log10(highest / lowest)) + 1
    count = min(max_samples, max(_MIN_FIRST_SAMPLES, by_decades))
    grid = np.geomspace(lowest, highest, count)
    groups = distinct_frequencies(np.append(grid, list(source.known)))[1]
    is_known = np.isin(groups[:count], groups[count:])
    budget = max(0, max_samples - len(source.known))
    source.values(grid[~is_known][:budget])


def _sample_disagreements(source: Sampler, band: tuple[float, float], count: int) -> float:
    """Add `count` samples where H₁ and H₂ differ most, and return how well they were predicted."""
    response = response_of(*source.samples())
    index = np.arange(len(response.omega))
    first = _interpolant_modes(_data_matrices(response, is_row=index % 2 == 0))
    second = _interpolant_modes(_data_matrices(response.reciprocal(), is_row=np.isin(index % 4, (0, 3))))

    # The candidates have one row for each gap between samples.
    edges = distinct_frequencies(np.append(response.omega.clip(*band), band))[0][:, None]
    candidates = edges[:-1] * (edges[1:] / edges[:-1]) ** _CANDIDATE_POSITIONS
    omega = candidates.ravel()
    by_first = first(omega)
    by_second = second(1 / omega).conj()
    disagreement = gains(by_first - by_second).reshape(candidates.shape)
    disagreement += _TIE_BREAK * response.peak * np.sin(np.pi * _CANDIDATE_POSITIONS)

    gaps = _gaps_to_sample(disagreement.max(axis=1), np.diff(np.log(edges[:, 0])))[:count]
    chosen = np.array(gaps) * len(_CANDIDATE_POSITIONS) + disagreement[gaps].argmax(axis=1)
    values = source.values(omega[chosen])
    errors = np.minimum(gains(values - by_first[chosen]), gains(values - by_second[chosen]))
    peak = max(response.peak, gains(values).max()) or 1
    return float(errors.max() / peak)


def _gaps_to_sample(disagreement: Array, log_widths: Array) -> list[int]:
    """Return the indices of all gaps, the most urgent first.

    The wider a gap, the taller the resonance that could hide there. All but the first two places allow for that.
    """
    with_repeats = [*_ranked(disagreement)[:2], *_ranked(disagreement * log_widths)]
    return list(dict.fromkeys(with_repeats))


def _ranked(scores: Array) -> Array:
    """Order the gaps by descending score, but local maxima first: their neighbours would tell the same."""
    padded = np.pad(scores, 1)
    is_below_neighbour = scores < np.maximum(padded[:-2], padded[2:])
    return np.lexsort([-scores, is_below_neighbour])


def _confirm_peaks(source: Sampler, budget: int) -> float:
    """Sample the tall resonances that lie between samples, and return how well they were predicted."""
    response = response_of(*source.samples())
    data = _data_matrices(response, is_row=np.arange(len(response.omega)) % 2 == 0)
    modes = _interpolant_modes(data)
    omega = unconfirmed_peaks(response, data, modes)[:budget]
    if len(omega) == 0:
        return 0.0
    values = source.values(omega)
    return float(gains(values - modes(omega)).max() / max(response.peak, gains(values).max()))


def _data_matrices(response: Response, is_row: Array) -> DataMatrices:
    """Return the Loewner matrices with the marked samples in the rows, and the others in the columns."""
    rules = (trapezoid_rule(response.omega[is_row]), trapezoid_rule(response.omega[~is_row]))
    return DataMatrices(response, rules, value_at_infinity(response)[0])


def _interpolant_modes(data: DataMatrices) -> Modes:
    return Modes.of(interpolant(data, knows_constant=False))
