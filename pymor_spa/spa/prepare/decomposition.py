"""What the first stage makes of every model."""

from dataclasses import dataclass

from pymor_spa.models.normal_modes import NormalModes
from pymor_spa.models.projection import Projection
from pymor_spa.models.state_space import StateSpace, zero_system
from pymor_spa.pencils.shift_cache import ShiftCache
from pymor_spa.response.solves import Solves, solves_for
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.unstable_part import UnstablePart


@dataclass(frozen=True)
class Decomposition:
    """A model as the sum of its stable part, and an unstable and polynomial part that is kept exactly.

    All bases are those of the user's model.
    """

    #: The stable part, or `None` if the user's model is used as it is given.
    stable: Projection | None
    unstable_part: UnstablePart
    #: Solves with the whole model, after only those steps that round nothing.
    original: Solves
    #: The model that those solves belong to, if they are not those of the prepared model or the user's own.
    solved: Projection | None = None
    #: The factorizations that compression keeps alive.
    shift_cache: ShiftCache | None = None
    #: The modes of a structure, if the stable part comes from them.
    modes: NormalModes | None = None

    @property
    def system(self) -> StateSpace | None:
        """The matrices of the stable part."""
        return None if self.stable is None else self.stable.system


def leave_as_given(model: PreparedModel) -> Decomposition:
    """Leave a model alone whose operators or Gramians are the user's."""
    return Decomposition(None, UnstablePart.none(zero_system(model.operators)), solves_for(model.operators))
