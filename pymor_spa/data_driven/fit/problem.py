"""What a fit minimizes: the weighted error at the samples, and a faint penalty on the gain beyond them.

    cost = Σ ‖W ∘ (Hₖ − H(iωₖ))‖² + f E² Σ ‖H(iω_p)‖² / S(ω_p)² + ridge

E is the norm of the present misfit, so the penalty fades as the fit becomes exact. The *penalty points* ω_p lie below
and above the band. The *envelope* S is the largest gain of the samples near that end of the band. Where the samples
rise towards the end like a power of ω, as those of an integrator or an inductor do, S goes on rising like that power.

This is Tikhonov regularization; see Hansen, "Rank-Deficient and Discrete Ill-Posed Problems" (1998).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymor_spa.data_driven.fit.noise import relative_noise
from pymor_spa.data_driven.pole_residue import ROUNDING_ERROR, Modes
from pymor_spa.linalg.basics import TINY, Array, gains
from pymor_spa.models.samples import Response

#: This is f. A penalty point at the gain S adds this fraction to the cost, so that all of them together add under 1%.
_PENALTY_FRACTION = 1e-4
#: Neighbouring penalty points differ by this ratio in their distance from the band. No visible resonance fits between.
_PENALTY_SPACING = 1.6
#: The penalty points are that dense up to this factor beyond the band.
_DENSE_PENALTY_RANGE = 1e2
#: Further penalty points, these factors beyond the band, limit what poles farther out could do.
_FAR_PENALTY_POINTS = (1e3, 1e4, 1e6, 1e9)
#: From one penalty point to the next, the gain is checked at this many points.
_CHECKS_PER_INTERVAL = 4
#: Samples within this factor of an end of the band are near it.
_NEAR_END_RATIO = 2
#: This many samples count as near an end in any case.
_MIN_NEAR_SAMPLES = 5
#: A gain this many times the RMS error is lost in that error, so the envelope is never smaller.
_MIN_ENVELOPE_TO_ERROR = 3
#: A slope of log gain against log ω up to this counts as a power. Steeper ones are the flanks of resonances.
MAX_SLOPE = 4.5
#: A slope is rounded up to the next power, unless it is within this much of the last.
_SLOPE_SLACK = 0.3
#: A power law explains all but this fraction of the variation in log gain.
_MAX_POWER_LAW_RESIDUAL = 0.3
#: The ridge is this fraction of the RMS error. Modes may then cancel to six digits, as those of a multiple pole must.
_RELATIVE_RIDGE = 1e-6
#: The penalties are weighted for a relative error of at most this, so that they do not pull a poor initial guess to 0.
_MAX_PENALIZED_ERROR = 0.1
#: Noise explains an error up to this many times its own estimated size.
_MAX_ERROR_TO_NOISE = 1.5

#: This is the index of the low end of the band, in all that comes in pairs.
LOW = 0
#: This is the index of the high end.
HIGH = 1
_ENDS = (LOW, HIGH)


@dataclass(frozen=True)
class Problem:
    """Weighted samples, and what is asked of their model."""

    response: Response
    stable: bool = True
    #: The powers with which the envelope rises beyond the low and the high end of the band.
    slopes: tuple[float, ...] = (0, 0)
    #: Factors on the weights of the penalty points: one for all, or one for each.
    penalty_weights: Array | float = 1.0
    #: A model that the penalty pulls towards, in place of 0.
    penalty_target: Modes | None = None
    #: The samples by which a tolerance is judged, if some were left out of `response`.
    all_samples: Response | None = None

    def with_trends(self) -> 'Problem':
        """Let the envelope rise at each end where the samples do."""
        return replace(self, slopes=tuple(self._trend(end) for end in _ENDS))

    def error(self, modes: Modes) -> float:
        """Return the relative RMS error at the samples that are fitted."""
        return modes.error(self.response)

    def meets(self, modes: Modes, tol: float) -> bool:
        """Tell whether the relative RMS error is within `tol`, at all samples including the outliers."""
        return modes.error(self.all_samples or self.response) <= tol

    def is_noise(self, error: float) -> bool:
        """Tell whether the noise that the samples show explains a relative error."""
        return error <= _MAX_ERROR_TO_NOISE * relative_noise(self.response)

    def ridge(self, error: float) -> float:
        """Return the ridge ρ of `LinearFit`, for a model with the given relative error."""
        response = self.response
        return _RELATIVE_RIDGE * _clipped(error) * response.size / np.sqrt(response.values.size) / (response.peak or 1)

    def with_penalty_points(self, error: float) -> Response:
        """Return the samples with the penalty points appended, for a model with the given relative error."""
        response = self.response
        omega = np.concatenate(self._penalty_points)
        target = self.penalty_target
        values = np.zeros((len(omega), *response.shape)) if target is None else target(omega)

        strength = np.sqrt(_PENALTY_FRACTION) * _clipped(error) * response.size
        by_end = [strength / self._envelope(end, self._penalty_points[end], error) for end in _ENDS]
        factors = self.penalty_weights * np.concatenate(by_end)
        weights = np.broadcast_to(factors[:, None, None], (len(omega), *response.entry_weights.shape[1:]))
        return Response(
            np.append(response.omega, omega),
            np.concatenate([response.values, values]),
            at_infinity=response.at_infinity,
            weights=np.concatenate([response.entry_weights, weights]),
        )

    def gain_to_envelope(self, modes: Modes) -> Array:
        """Return the largest ratio of the model's gain to the envelope, beyond each end of the band."""
        return np.array([ratios.max() for _, ratios in self._gain_ratios(modes)])

    def gains_beyond_band(self, modes: Modes) -> list[float]:
        """Return the model's largest gain beyond each end of the band."""
        return [float(gains(modes(omega)).max()) for omega, _ in self._gain_ratios(modes)]

    def rises_for_a_decade(self, end: int) -> bool:
        """Tell whether the samples rise like a power of the frequency over the whole last decade of the band."""
        distances = self._distances(end, self.response.omega)
        in_last_decade = distances >= 1 / 10
        covers_a_decade = distances.min() <= 1 / 10 and np.sum(in_last_decade) > 2
        if not covers_a_decade:
            return False
        return self._slope(end, self.response.select(in_last_decade)) > 0

    def penalty_points_exceeding(self, modes: Modes, max_ratio: float) -> Array:
        """Return a mask of the penalty points that are the nearest to a gain above `max_ratio` times the envelope."""
        masks = []
        for points, (omega, ratios) in zip(self._penalty_points, self._gain_ratios(modes), strict=True):
            nearest = np.argmin(abs(np.log(omega[ratios > max_ratio, None] / points)), axis=1)
            mask = np.zeros(len(points), bool)
            mask[nearest] = True
            masks.append(mask)
        return np.concatenate(masks)

    def _gain_ratios(self, modes: Modes) -> Iterator[tuple[Array, Array]]:
        """Yield for each end the frequencies at which the gain is checked, and its ratios to the envelope there."""
        error = self.error(modes)
        resonances = modes.poles.imag
        for end, points in enumerate(self._penalty_points):
            nodes = np.sort(np.append(points, self._edge(end)))
            positions = np.arange(_CHECKS_PER_INTERVAL * len(nodes)) / _CHECKS_PER_INTERVAL
            grid = np.interp(positions, np.arange(len(nodes)), nodes)
            omega = np.append(grid, resonances[(nodes[0] < resonances) & (resonances < nodes[-1])])
            yield omega, gains(modes(omega)) / self._envelope(end, omega, error)

    def _edge(self, end: int) -> float:
        """Return the frequency at an end of the band."""
        return float(self.response.omega[-1 if end == HIGH else 0])

    def _distances(self, end: int, omega: Array) -> Array:
        """Return the factors by which the frequencies lie beyond an end of the band."""
        return omega / self._edge(end) if end == HIGH else self._edge(end) / omega

    @cached_property
    def _penalty_points(self) -> list[Array]:
        """The frequencies ω_p beyond each end. They begin as densely as the samples end there."""
        omega = self.response.omega
        last_gaps = {LOW: omega[1] / omega[0] - 1, HIGH: omega[-1] / omega[-2] - 1}
        points = []
        for end in _ENDS:
            gap = min(last_gaps[end], _PENALTY_SPACING - 1)
            steps = np.arange(np.log(_DENSE_PENALTY_RANGE / gap) / np.log(_PENALTY_SPACING))
            factors = np.append(1 + gap * _PENALTY_SPACING**steps, _FAR_PENALTY_POINTS)
            points.append(self._edge(end) * (factors if end == HIGH else 1 / factors))
        return points

    @cached_property
    def _near_samples(self) -> list[Response]:
        """The samples near each end of the band."""
        near = []
        for end in _ENDS:
            distances = self._distances(end, self.response.omega)
            threshold = min(1 / _NEAR_END_RATIO, np.sort(distances)[-_MIN_NEAR_SAMPLES:][0])
            near.append(self.response.select(distances >= threshold))
        return near

    def _envelope(self, end: int, omega: Array, error: float) -> Array:
        """Return S(ω) beyond an end of the band, for a model with the given relative error."""
        response = self.response
        near = self._near_samples[end]
        typical_weight = np.median(near.entry_weights.max((1, 2)))
        absolute_error = min(error, 1) * response.size / np.sqrt(len(response.omega)) / typical_weight
        floor = min(_MIN_ENVELOPE_TO_ERROR * absolute_error, response.peak)
        level = max(near.peak, floor) or 1
        if end == HIGH and response.at_infinity is not None:
            level = max(level, float(np.linalg.norm(response.at_infinity, 2)))
        return level * self._distances(end, omega) ** self.slopes[end]

    def _trend(self, end: int) -> float:
        """Return the power with which the samples suggest that the gain goes on rising beyond an end, or 0."""
        near = self._near_samples[end]
        limit = self.response.at_infinity if end == HIGH else None
        if limit is not None and np.linalg.norm(limit, 2) <= near.peak:
            return 0  # the gain has to come back to a known limit
        return self._slope(end, near)

    def _slope(self, end: int, near: Response) -> float:
        """Return the power with which these samples rise towards the end, or 0."""
        log_distances = np.log(self._distances(end, near.omega))
        log_gains = np.log(gains(near.values).clip(TINY))
        x = log_distances - log_distances.mean()
        y = log_gains - log_gains.mean()
        slope = x @ y / (x @ x)
        is_plausible = _SLOPE_SLACK < slope < MAX_SLOPE
        is_power = is_plausible and np.std(y - slope * x) <= _MAX_POWER_LAW_RESIDUAL * np.std(y)
        return float(np.ceil(slope - _SLOPE_SLACK)) if is_power else 0


def _clipped(error: float) -> float:
    """Return the relative error for which the penalties are weighted."""
    return min(max(error, ROUNDING_ERROR), _MAX_PENALIZED_ERROR)
