"""The damping and the rigid-body modes that a reductor has given a structure.

A result remembers them, so that `compare` and the plots can hold it against the structure that was really reduced.
"""

from typing import Any, NamedTuple

import numpy as np

from pymor_spa.models.convert.to_lti import as_lti, is_state_space
from pymor_spa.models.metadata import ADDED_DAMPING, metadata_of
from pymor_spa.models.second_order import SecondOrder, system_of
from pymor_spa.models.state_space import has_matrices
from pymor_spa.spa.verify.intermediate import Intermediate


class AddedDamping(NamedTuple):
    """The reductor's options that change a structure, as plain numbers, which a model's metadata can hold."""

    #: The `damping_size` of the structure as it was given, which tells it from one that the user has damped alike.
    own_damping: float
    damping_ratio: float
    #: The coefficients of Rayleigh damping, αM + βK.
    alpha: float
    beta: float
    #: The option `rigid_modes`, or −1 if it was not given.
    rigid_modes: float

    @classmethod
    def of(cls, intermediate: Intermediate) -> 'AddedDamping | None':
        """Return what was done to the structure behind an intermediate model, or `None` if it was left as it is."""
        options = intermediate.options
        damping = options.damping
        has_rigid_modes = intermediate.decomposition.modes is not None and intermediate.unstable_part.zero_count > 0
        if damping is None and options.rigid_modes is None and not has_rigid_modes:
            return None
        own_damping = intermediate.model.own_damping
        rigid_modes = -1 if options.rigid_modes is None else options.rigid_modes
        if damping is None:
            return cls(own_damping, 0.0, 0.0, 0.0, rigid_modes)
        return cls(own_damping, damping.ratio, damping.alpha, damping.beta, rigid_modes)

    @classmethod
    def remembered_by(cls, rom: Any, structure: SecondOrder) -> 'AddedDamping | None':
        """Return the added damping that a reduced model remembers, if it was added to this structure."""
        numbers = metadata_of(rom).get(ADDED_DAMPING, ())
        if len(numbers) != len(cls._fields):
            return None
        added = cls(*numbers)
        is_same_structure = np.isclose(added.own_damping, structure.damping_size, atol=0)
        return added if is_same_structure else None

    def keywords(self) -> dict[str, Any]:
        """Return the options with which a reductor does the same."""
        return {
            'damping_ratio': self.damping_ratio or None,
            'rayleigh': (self.alpha, self.beta) if self.alpha or self.beta else None,
            'rigid_modes': None if self.rigid_modes < 0 else int(self.rigid_modes),
        }


def structure_of(model: Any, mu: Any) -> SecondOrder | None:
    """Return the second-order matrices of a user's model, or `None` if it has none."""
    if not is_state_space(model):
        return None
    lti = as_lti(model, mu)
    if not has_matrices(lti):
        return None
    system = system_of(lti)
    return system if isinstance(system, SecondOrder) else None
