"""The stable core of a model that is dense, or that is used as it is given."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from pymor.core.logger import getLogger

from pymor_spa.prepare.constraints import absorb_constraints, eliminate_constraints
from pymor_spa.prepare.hidden import minimal_kept_part
from pymor_spa.prepare.kept import KeptPart
from pymor_spa.prepare.model import PreparedModel
from pymor_spa.prepare.spectrum import divide_spectrum
from pymor_spa.prepare.split import equilibrate_pencil
from pymor_spa.prepare.zero_poles import without_debris
from pymor_spa.systems.projection import Projection
from pymor_spa.systems.shift_cache import ShiftCache
from pymor_spa.systems.solves import MatrixSolves, Solves, solves_for
from pymor_spa.systems.state_space import StateSpace, zero_system

if TYPE_CHECKING:
    from pymor_spa.prepare.modal_core import NormalModes

logger = getLogger('pymor.spa.prepare')


@dataclass(frozen=True)
class Core:
    """A model as the sum of a stable core and a part that is kept exactly. All bases are those of the user's model."""

    #: It is `None` if the user's model is used as it is given.
    stable: Projection | None
    kept: KeptPart
    #: Solves with the whole model, after only those steps that round nothing.
    original: Solves
    #: The model that those solves belong to, if they are not those of the prepared model or the user's own.
    solved: Projection | None = None
    #: The factorizations that compression keeps alive.
    shifts: ShiftCache | None = None
    #: Those of a structure, if the core comes from them.
    modes: 'NormalModes | None' = None

    @property
    def system(self) -> StateSpace | None:
        return None if self.stable is None else self.stable.system


def core_as_given(model: PreparedModel) -> Core:
    """Leave a model alone whose operators or Gramians are the user's."""
    return Core(None, KeptPart.none(zero_system(model.operators)), solves_for(model.operators))


def dense_core(model: PreparedModel, *, careful: bool = False) -> Core:
    """Return a core in Schur form with E = I."""
    whole = dynamic = model.first_order
    margin = model.options.stability_margin
    if whole.system.sparse:
        absorbed, algebraic = absorb_constraints(whole)
        if algebraic is not None:  # with sparse solves, so that only the dynamic states count
            dynamic = eliminate_constraints(absorbed, algebraic)
    system = dynamic.system.densified()
    system = without_debris(system) if margin is None else system
    logger.info(f'Computing the Schur form of order {system.order} ...')
    spectrum = divide_spectrum(system, margin, careful)
    kept = minimal_kept_part(system, spectrum, drops_growing=model.options.is_realization)
    if kept.part.order:
        logger.info(f'{kept.part.order} poles are not stable. They are kept as they are.')
    kept = replace(kept, part=kept.part.embedded(dynamic.V, dynamic.W))
    stable = replace(spectrum.stable, system=replace(spectrum.stable.system, D=spectrum.D), lifting=spectrum.lifting)
    solved = replace(whole, system=(system if dynamic is whole else whole.system).compact())
    solved = equilibrate_pencil(solved)
    return Core(stable.within(dynamic), kept, MatrixSolves(solved.system), solved)
