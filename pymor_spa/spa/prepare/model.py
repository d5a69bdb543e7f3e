"""What is done to a model once, whichever method then reduces it."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, cast

import numpy as np
import scipy.sparse as sps
from pymor.models.iosys import LTIModel

from pymor_spa.errors import InputError
from pymor_spa.linalg.basics import Matrix
from pymor_spa.linalg.precision import DOUBLE, precision_of
from pymor_spa.models.convert.mistakes import is_order
from pymor_spa.models.convert.to_lti import check_positive
from pymor_spa.models.projection import Projection
from pymor_spa.models.second_order import SecondOrder, system_of
from pymor_spa.models.state_space import has_matrices
from pymor_spa.spa.prepare.boundary import condense, condense_structure
from pymor_spa.spa.prepare.damping import Damping, not_a_structure, with_rayleigh_coefficients
from pymor_spa.spa.prepare.triangular_matrices import warn_of_triangular_storage

#: These are the values that the option `balancing` may have.
BALANCINGS = ('lyapunov', 'positive_real', 'bounded_real', 'lqg', 'relative')


@dataclass(frozen=True)
class Options:
    """What the user asked of the reductor."""

    balancing: str = 'lyapunov'
    #: The bound on the gain, for bounded-real balancing.
    gamma: float = 1.0
    memory_budget: float | None = None
    stability_margin: float | None = None
    #: The damping to add to a structure.
    damping: Damping | None = None
    #: Whether the states come from realizing a transfer function, and so mean nothing to the user.
    is_realization: bool = False
    #: The number of rigid-body modes, if the user has given it.
    rigid_modes: int | None = None
    #: Whether the result is to consist of modes.
    needs_modes: bool = False
    #: Whether the whole state counts, beside the outputs.
    field: bool = False

    @classmethod
    def checked(
        cls,
        *,
        balancing: Any,
        gamma: Any,
        memory_budget: Any,
        stability_margin: Any,
        rigid_modes: Any,
        field: Any,
        **rest: Any,
    ) -> 'Options':
        """Take the user's keywords, or say what is wrong with one."""
        if balancing not in BALANCINGS:
            raise InputError(f'balancing must be one of {BALANCINGS}, not {balancing!r}.')
        if gamma is not None and balancing != 'bounded_real':
            raise InputError(f"gamma has no effect with balancing={balancing!r}. Pass balancing='bounded_real'.")
        check_positive('gamma', gamma)
        check_positive('memory_budget', memory_budget)
        if stability_margin is not None and not _is_margin(stability_margin):
            raise InputError(f'stability_margin must be 0 or a positive finite number, not {stability_margin!r}.')
        if rigid_modes is not None and not (is_order(rigid_modes) and rigid_modes >= 0):
            raise InputError(f'rigid_modes must be 0 or a positive integer, not {rigid_modes!r}.')
        if not isinstance(field, bool | np.bool_):
            raise InputError(f'field must be True or False, not {field!r}.')
        return cls(
            balancing='lyapunov' if balancing == 'relative' else balancing,  # a relative error is a weighting of that
            gamma=gamma or 1.0,
            memory_budget=memory_budget,
            stability_margin=stability_margin,
            rigid_modes=rigid_modes,
            field=bool(field),
            **rest,
        )

    @property
    def allows_unconverged_models(self) -> bool:
        """Whether an intermediate model may be used before it has converged.

        Such an iterate may lack a pole within the margin, and says nothing of any other Gramians.
        """
        return self.balancing == 'lyapunov' and not self.stability_margin and not self.field


@dataclass(frozen=True)
class PreparedModel:
    """A model whose matrices are checked, know their precision, have the added damping, and lack the fixed unknowns."""

    #: The user's operators, with scaled ports but without added damping.
    operators: LTIModel
    options: Options
    #: The matrices of a first-order model. They are `None` for a structure, and for operators without matrices.
    matrices: Projection | None = None
    #: The matrices of a second-order model.
    structure: SecondOrder | None = None
    #: The columns of the identity for those first-order states of a structure that are not fixed.
    free_states: Matrix = None
    #: The `damping_size` of a structure as the user gave it.
    own_damping: float = 0.0

    @property
    def has_matrices(self) -> bool:
        return self.matrices is not None or self.structure is not None

    @cached_property
    def first_order(self) -> Projection:
        """The matrices for the methods that make no use of a second-order form."""
        if self.structure is None:
            return cast(Projection, self.matrices)
        return Projection(self.structure.first_order, self.free_states, self.free_states)


def prepare(model: LTIModel, options: Options) -> PreparedModel:
    """Check a model's matrices, add the requested damping, and remove the fixed unknowns."""
    system = system_of(model) if has_matrices(model) else None
    if isinstance(system, SecondOrder):
        own_damping = system.damping_size
        system = replace(system, precision=precision_of(system.M, system.D, system.K))
        system = with_rayleigh_coefficients(_symmetrized(system))
    elif options.needs_modes:
        raise not_a_structure('reduce_to_modes needs')
    elif options.rigid_modes is not None:
        raise not_a_structure('rigid_modes needs')
    if options.damping is not None:
        system = options.damping.added_to(system)
    if system is None:
        return PreparedModel(model, options)

    warn_of_triangular_storage(system)
    if isinstance(system, SecondOrder):
        structure, free_states = condense_structure(system)
        return PreparedModel(model, options, structure=structure, free_states=free_states, own_damping=own_damping)
    system = replace(system, precision=precision_of(system.A, system.E))
    return PreparedModel(model, options, matrices=condense(system))


def _is_margin(value: Any) -> bool:
    return isinstance(value, Real) and 0 <= float(value) < np.inf


def _symmetrized(structure: SecondOrder) -> SecondOrder:
    """Make M and K exactly symmetric, if printing may have rounded their two triangles differently."""
    if structure.precision == DOUBLE or not structure.has_real_modes:
        return structure
    M = sps.csr_matrix(structure.M + structure.M.T) / 2
    K = sps.csr_matrix(structure.K + structure.K.T) / 2
    return replace(structure, M=M, K=K)
