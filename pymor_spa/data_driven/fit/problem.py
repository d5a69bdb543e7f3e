"""What a fit minimizes: the weighted error at the samples, and a faint penalty on the gain beyond them.

    cost = Σ ‖W ∘ (Hₖ − H(iωₖ))‖² + f E² Σ ‖H(iω_g)‖² / S(ω_g)² + ridge

E is the norm of the present misfit, so the penalty fades as the fit becomes exact. The *guards* ω_g lie below and
above the band. The *support* S is the largest gain of the samples near that end of the band. Where the samples rise
towards the end like a power of ω, as those of an integrator or an inductor do, S goes on rising like that power.

This is Tikhonov regularization; see Hansen, "Rank-Deficient and Discrete Ill-Posed Problems" (1998).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymor_spa.data_driven.fit.noise import noise_share
from pymor_spa.data_driven.pole_residue import ROUNDING, Modes
from pymor_spa.linalg.basics import TINY, Array, gains
from pymor_spa.models.samples import Response

#: f: a guard at the gain S adds this fraction to the cost, so that all of them together add under 1%.
_GUARD_SHARE = 1e-4
#: The ratio of neighbouring guards' distances from the band. No visible resonance fits between two of them.
_GUARD_SPACING = 1.6
#: The guards are that dense up to this factor beyond the band. The far ones hold what poles farther out could do.
_GUARD_REACH, _FAR_GUARDS = 1e2, (1e3, 1e4, 1e6, 1e9)
#: Samples within this factor of an end of the band are near it, and so are this many in any case.
_NEAR, _LEAST_NEAR = 2, 5
#: A gain this many times the RMS error is lost in that error, so the support is never smaller.
_ERROR_SUPPORT = 3
#: A slope of log gain against log ω up to this counts as a power. Steeper ones are the flanks of resonances.
STEEPEST = 4.5
#: A slope is rounded up to the next power, unless it is within this much of the last.
_SLOPE_SLACK = 0.3
#: A power law explains all but this fraction of the variation in log gain.
_STRAIGHT = 0.3
#: The ridge over the RMS error. Modes may cancel to six digits, as those that stand for a multiple pole have to.
_RIDGE = 1e-6
#: The penalties are weighted for a relative error of at most this, so that they do not pull a poor start to 0.
_MOST_ERROR = 0.1
#: Noise explains an error up to this many times its own estimated size.
_NOISE_EXPLAINS = 1.5
#: Points between two guards at which the gain is checked.
_CHECKS = 4

LOW, HIGH = ENDS = (0, 1)


@dataclass(frozen=True)
class Problem:
    """Weighted samples, and what is asked of their model. The pairs are for the low and the high end of the band."""

    response: Response
    stable: bool = True
    #: The powers with which the support rises.
    slopes: tuple[float, ...] = (0, 0)
    #: Factors on the guards' weights: one for all, or one for each.
    firmness: Array | float = 1.0
    #: A model that the guards pull towards, in place of 0.
    anchor: Modes | None = None
    #: The samples by which a tolerance is judged, if some were left out of `response`.
    all_samples: Response | None = None

    def with_trends(self) -> 'Problem':
        """Let the support rise at each end where the samples do."""
        return replace(self, slopes=tuple(self._trend(end) for end in ENDS))

    def error(self, modes: Modes) -> float:
        return modes.error(self.response)

    def meets(self, modes: Modes, tol: float) -> bool:
        return modes.error(self.all_samples or self.response) <= tol

    def is_noise(self, error: float) -> bool:
        """Tell whether the noise that the samples show explains a relative error."""
        return error <= _NOISE_EXPLAINS * noise_share(self.response)

    def ridge(self, error: float) -> float:
        response = self.response
        return _RIDGE * _clipped(error) * response.size / np.sqrt(response.values.size) / (response.peak or 1)

    def guarded(self, error: float) -> Response:
        """Return the samples with the guards appended, for a model with the given relative error."""
        response, strength = self.response, np.sqrt(_GUARD_SHARE) * _clipped(error) * self.response.size
        factors = [strength / self._support(end, self._guards[end], error) for end in ENDS]
        omega, weights = np.concatenate(self._guards), response.entry_weights
        added = np.broadcast_to(
            (self.firmness * np.concatenate(factors))[:, None, None], (len(omega), *weights.shape[1:])
        )
        targets = np.zeros((len(omega), *response.shape)) if self.anchor is None else self.anchor(omega)
        return Response(
            np.append(response.omega, omega),
            np.concatenate([response.values, targets]),
            at_infinity=response.at_infinity,
            weights=np.concatenate([weights, added]),
        )

    def excess(self, modes: Modes) -> Array:
        """Return the largest ratio of the model's gain to the support, beyond each end of the band."""
        return np.array([ratios.max() for _, ratios in self._ratios(modes)])

    def gains_beyond(self, modes: Modes) -> list[float]:
        """Return the model's largest gain beyond each end of the band."""
        return [float(gains(modes(omega)).max()) for omega, _ in self._ratios(modes)]

    def rises_for_a_decade(self, end: int) -> bool:
        """Tell whether the samples rise like a power of the frequency over the whole last decade of the band."""
        distances = self._distances(end, self.response.omega)
        is_wide = distances.min() <= 1 / 10 and np.sum(distances >= 1 / 10) > 2
        return bool(is_wide and self._slope(end, self.response.select(distances >= 1 / 10)))

    def guards_near_excess(self, modes: Modes, most: float) -> Array:
        """Return which guards are the nearest to a point at which the gain is above `most` times the support."""
        flags = [np.zeros(len(guards), bool) for guards in self._guards]
        for flag, guards, (omega, ratios) in zip(flags, self._guards, self._ratios(modes), strict=True):
            flag[np.argmin(abs(np.log(omega[ratios > most, None] / guards)), axis=1)] = True
        return np.concatenate(flags)

    def _ratios(self, modes: Modes) -> Iterator[tuple[Array, Array]]:
        error, at = self.error(modes), modes.poles.imag
        for end, guards in enumerate(self._guards):
            nodes = np.sort(np.append(guards, self._edge(end)))
            between = np.interp(np.arange(_CHECKS * len(nodes)) / _CHECKS, np.arange(len(nodes)), nodes)
            omega = np.append(between, at[(nodes[0] < at) & (at < nodes[-1])])
            yield omega, gains(modes(omega)) / self._support(end, omega, error)

    def _edge(self, end: int) -> float:
        return float(self.response.omega[-1 if end == HIGH else 0])

    def _distances(self, end: int, omega: Array) -> Array:
        """Return the factors by which the frequencies lie beyond an end of the band."""
        return omega / self._edge(end) if end == HIGH else self._edge(end) / omega

    @cached_property
    def _guards(self) -> list[Array]:
        omega, guards = self.response.omega, []
        for end, gap in ((LOW, omega[1] / omega[0] - 1), (HIGH, omega[-1] / omega[-2] - 1)):
            gap = min(gap, _GUARD_SPACING - 1)
            steps = np.arange(np.log(_GUARD_REACH / gap) / np.log(_GUARD_SPACING))
            factors = np.append(1 + gap * _GUARD_SPACING**steps, _FAR_GUARDS)
            guards.append(self._edge(end) * (factors if end == HIGH else 1 / factors))
        return guards

    @cached_property
    def _near(self) -> list[Response]:
        distances = (self._distances(end, self.response.omega) for end in ENDS)
        return [self.response.select(d >= min(1 / _NEAR, np.sort(d)[-_LEAST_NEAR:][0])) for d in distances]

    def _support(self, end: int, omega: Array, error: float) -> Array:
        response, near = self.response, self._near[end]
        blur = min(error, 1) * response.size / np.sqrt(len(response.omega)) / np.median(near.entry_weights.max((1, 2)))
        level = max(near.peak, min(_ERROR_SUPPORT * blur, response.peak)) or 1
        if end == HIGH and response.at_infinity is not None:
            level = max(level, float(np.linalg.norm(response.at_infinity, 2)))
        return level * self._distances(end, omega) ** self.slopes[end]

    def _trend(self, end: int) -> float:
        near, limit = self._near[end], self.response.at_infinity
        if end == HIGH and limit is not None and np.linalg.norm(limit, 2) <= near.peak:
            return 0  # the gain has to come back to a known limit
        return self._slope(end, near)

    def _slope(self, end: int, near: Response) -> float:
        """Return the power with which these samples rise towards the end, or 0."""
        x, y = np.log(self._distances(end, near.omega)), np.log(gains(near.values).clip(TINY))
        x, y = x - x.mean(), y - y.mean()
        slope = x @ y / (x @ x)
        is_power = _SLOPE_SLACK < slope < STEEPEST and np.std(y - slope * x) <= _STRAIGHT * np.std(y)
        return float(np.ceil(slope - _SLOPE_SLACK)) if is_power else 0


def _clipped(error: float) -> float:
    return min(max(error, ROUNDING), _MOST_ERROR)
