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
from pymor_spa.models.samples import Response, Samples, checked_band, distinct, response_of, unpack
from pymor_spa.progress import digits, progress
from pymor_spa.response.sampling import Sampler, sampler

#: The first grid has this many samples, or this many a decade, which is just enough to start interpolating.
_FIRST_SAMPLES, _FIRST_PER_DECADE = 8, 2
#: Among fewer samples a resonance hides too easily for the estimate to be trusted.
_FEWEST_SAMPLES = 30
#: The points of each gap at which the interpolants are compared, as fractions of it in log ω.
_CANDIDATES = np.arange(1, 8) / 8
#: A round adds one sample for this many known ones, so that the number of rounds grows only logarithmically.
_KNOWN_PER_NEW = 10
#: A preference for the middle of a gap, relative to the peak. It tells only where the two agree to rounding.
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
        count = min(max_samples, max(_FIRST_SAMPLES, int(_FIRST_PER_DECADE * np.log10(highest / lowest)) + 1))
        source.values(_new(source, np.geomspace(lowest, highest, count))[: max(0, max_samples - len(source.known))])
        estimate = np.inf
        while (room := max_samples - len(source.known)) > 0:
            batch = min(room, max(2, len(source.known) // _KNOWN_PER_NEW))
            estimate = _sample_disagreements(source, (lowest, highest), batch)
            logger.info(f'{len(source.known)} samples: {digits(estimate, tol)}')
            if estimate <= tol and len(source.known) >= _FEWEST_SAMPLES:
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
    s, Hs = ((), ()) if resume is None else unpack(resume, None)
    if len(s):
        response = response_of(s, Hs)
        source.known.update(zip(response.omega.tolist(), response.values, strict=True))
        if response.at_zero is not None:
            source.known[0.0] = response.at_zero


def _new(source: Sampler, omega: Array) -> Array:
    groups = distinct(np.append(omega, list(source.known)))[1]
    return omega[~np.isin(groups[: len(omega)], groups[len(omega) :])]


def _sample_disagreements(source: Sampler, band: tuple[float, float], count: int) -> float:
    """Add samples, and return how well they were predicted."""
    response = response_of(*source.samples())
    index = np.arange(len(response.omega))
    first = _modes(_data(response, index % 2 == 0))
    second = _modes(_data(response.reciprocal(), index % 4 % 3 == 0))
    edges = distinct(np.append(response.omega.clip(*band), band))[0][:, None]
    candidates = edges[:-1] * (edges[1:] / edges[:-1]) ** _CANDIDATES
    predictions = first(candidates.ravel()), second(1 / candidates.ravel()).conj()
    doubt = gains(predictions[0] - predictions[1]).reshape(candidates.shape)
    doubt += _TIE_BREAK * response.peak * np.sin(np.pi * _CANDIDATES)
    worst = doubt.max(axis=1)
    # The wider a gap, the taller the resonance that could hide there. All but the first two points allow for that.
    gaps = list(dict.fromkeys([*_ranked(worst)[:2], *_ranked(worst * np.diff(np.log(edges[:, 0])))]))[:count]
    chosen = np.array(gaps) * len(_CANDIDATES) + doubt[gaps].argmax(axis=1)
    values = source.values(candidates.ravel()[chosen])
    errors = np.minimum(*(gains(values - prediction[chosen]) for prediction in predictions))
    return float(errors.max() / (max(response.peak, gains(values).max()) or 1))


def _confirm_peaks(source: Sampler, room: int) -> float:
    """Sample the tall resonances that lie between samples, and return how well they were predicted."""
    response = response_of(*source.samples())
    data = _data(response, np.arange(len(response.omega)) % 2 == 0)
    modes = _modes(data)
    omega = unconfirmed_peaks(response, data, modes)[:room]
    if len(omega) == 0:
        return 0.0
    values = source.values(omega)
    return float(gains(values - modes(omega)).max() / max(response.peak, gains(values).max()))


def _ranked(doubt: Array) -> Array:
    """Order the gaps by doubt, local maxima first: their neighbours would tell the same."""
    padded = np.pad(doubt, 1)
    return np.lexsort([-doubt, doubt < np.maximum(padded[:-2], padded[2:])])


def _data(response: Response, is_row: Array) -> DataMatrices:
    rules = trapezoid_rule(response.omega[is_row]), trapezoid_rule(response.omega[~is_row])
    return DataMatrices(response, rules, value_at_infinity(response)[0])


def _modes(data: DataMatrices) -> Modes:
    return Modes.of(interpolant(data, knows_constant=False))
