"""What a reductor has done to a structure before reducing it. A result remembers that, so that it can be judged."""

from typing import Any, NamedTuple

import numpy as np

from pymor_spa.models.convert.to_lti import as_lti, is_state_space
from pymor_spa.models.metadata import ADDED_DAMPING, metadata_of
from pymor_spa.models.second_order import SecondOrder, system_of
from pymor_spa.models.state_space import has_matrices
from pymor_spa.spa.verify.intermediate import Intermediate


class AddedDamping(NamedTuple):
    #: The `damping_size` of the structure as it was given, which tells it from one that the user has damped alike.
    own_damping: float
    damping_ratio: float
    alpha: float
    beta: float
    #: That option, or −1 if it was not given.
    rigid_modes: float

    @classmethod
    def of(cls, intermediate: Intermediate) -> 'AddedDamping | None':
        options, damping = intermediate.options, intermediate.options.damping
        is_free = intermediate.decomposition.modes is not None and intermediate.unstable_part.zero_count > 0
        if damping is None and options.rigid_modes is None and not is_free:
            return None
        added = (0.0, 0.0, 0.0) if damping is None else (damping.ratio, damping.alpha, damping.beta)
        return cls(intermediate.model.own_damping, *added, -1 if options.rigid_modes is None else options.rigid_modes)

    @classmethod
    def behind(cls, rom: Any, structure: SecondOrder) -> 'AddedDamping | None':
        """Return the treatment that a reduced model remembers, if it was given to this structure."""
        numbers = metadata_of(rom).get(ADDED_DAMPING, ())
        is_same = len(numbers) == len(cls._fields) and np.isclose(numbers[0], structure.damping_size, atol=0)
        return cls(*numbers) if is_same else None

    def keywords(self) -> dict[str, Any]:
        """Return the options with which a reductor does the same."""
        return {
            'damping_ratio': self.damping_ratio or None,
            'rayleigh': (self.alpha, self.beta) if self.alpha or self.beta else None,
            'rigid_modes': None if self.rigid_modes < 0 else int(self.rigid_modes),
        }


def structure_of(model: Any, mu: Any) -> SecondOrder | None:
    if not is_state_space(model) or not has_matrices(lti := as_lti(model, mu)):
        return None
    return system if isinstance(system := system_of(lti), SecondOrder) else None
