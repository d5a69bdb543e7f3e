"""The intermediate model, and how it follows from low-rank factors of the Gramians.

It is their balanced truncation at the numerical rank. Algorithm 2 could use the factors directly, but the reciprocal
system weights fast modes down, so small errors in the factors would misplace those modes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pymor.models.iosys import LTIModel
from pymor.vectorarrays.interface import VectorArray

from pymor_spa.balance.square_root import DENSE_RESOLUTION, Balancing
from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.residualize.algorithm import truncate
from pymor_spa.systems.matrices import Matrices
from pymor_spa.systems.time_scales import stable_schur_form


class Effort(NamedTuple):
    """What a projection may leave out, as a share of the peak gain, and the order at which it may give up."""

    accuracy: float
    most_states: int


@dataclass
class Draft:
    """The state of a compression that has paused, since the request may need no more."""

    #: The balancing of a model on a slightly different basis, and the draft's error in units of their distance.
    neighbour: Balancing
    share_left: float
    #: Where on the boundary of stability to measure changes.
    points: Array
    #: Goes on for another round. It is `None` if compression has to start over.
    finer: Callable[[], 'Intermediate'] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), 'finer': None}  # factorizations cannot be copied


@dataclass(frozen=True)
class Intermediate:
    """A stable dense model with E = I and a quasi-triangular A that stands in for the core."""

    #: It is `None` if the user's model is balanced as it is given.
    system: Matrices | None
    #: The core's states and equations for its own, each with a method `lincomb`. `None` if it is the core itself.
    V: Any = None
    W: Any = None
    #: Its Hankel values are those of the core down to this fraction of the largest.
    resolution: float = DENSE_RESOLUTION
    #: What compression is estimated to have left out, as a largest gain.
    error: float = 0.0
    #: Its Lyapunov balancing, if compression had to compute that, or the user brought the Gramians along.
    balancing: Balancing | None = None
    #: How it can be improved. It is `None` if compression has finished.
    draft: Draft | None = None
    #: The factorizations of A + p·E by p that compression keeps alive. The check uses them up, which frees them.
    spare: dict[complex, Factorization] = field(default_factory=dict)


def finished(intermediate: Intermediate) -> Intermediate:
    """Take a new draft to the end."""
    while intermediate.draft and intermediate.draft.finer:
        intermediate = intermediate.draft.finer()
    return intermediate


def from_factors(model: LTIModel, U: VectorArray, L: VectorArray, resolution: float) -> Intermediate:
    balancing = Balancing(model, U, L, resolution)
    truncation = truncate(model, *balancing.bases(balancing.rank))
    rom, error = truncation.rom, 2 * (balancing.values[balancing.rank :].sum() + balancing.noise)
    # The last states are as inexact as they are weak, and may be unstable. The check shows if they mattered.
    stable = stable_schur_form(rom)
    V, W = truncation.V.lincomb(stable.right), truncation.W.lincomb(stable.left)
    return Intermediate(replace(stable.system, D=rom.D), V, W, resolution, error)
