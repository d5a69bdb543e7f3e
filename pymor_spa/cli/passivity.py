"""Whether the model of a passive network is passive too."""

from typing import Any

import numpy as np

from pymor_spa.linalg.basics import gains
from pymor_spa.models.state_space import matrices_of

#: The samples of a lossless network, printed with six digits, exceed the limit by this much.
_SAMPLE_TOLERANCE = 1e-5


def passivity_kind(samples: Any) -> str | None:
    """Return the sense in which a Touchstone file's parameters can be passive."""
    network = getattr(samples, 'network', None)
    return None if network is None else network.passivity


def passivity_verdict(samples: Any, rom: Any, requested: str | None) -> bool | None:
    """Return whether the model is passive, or `None` if that was not requested and the samples are not."""
    kind = requested or passivity_kind(samples)
    if kind is None:
        return None
    if not requested and not _are_passive(samples.Hs, kind):
        return None
    from pymor_spa.response.passivity import is_passive

    return bool(is_passive(matrices_of(rom), kind))


def _are_passive(Hs: Any, kind: str) -> bool:
    if kind == 'scattering':
        return bool(gains(Hs).max() <= 1 + _SAMPLE_TOLERANCE)
    lowest_eigenvalues = np.linalg.eigvalsh(Hs + Hs.conj().swapaxes(1, 2))[:, 0]
    return bool(np.all(lowest_eigenvalues >= -_SAMPLE_TOLERANCE * gains(Hs)))
