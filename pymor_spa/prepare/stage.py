"""The steps of preparation, in order."""

from dataclasses import dataclass, replace
from typing import cast

from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel

from pymor_spa.prepare.boundary import condense
from pymor_spa.prepare.constraints import absorb_constraints
from pymor_spa.prepare.hidden import minimal_kept_part
from pymor_spa.prepare.spectrum import divide_spectrum
from pymor_spa.prepare.split import Split, equilibrate_pencil
from pymor_spa.prepare.zero_poles import without_debris
from pymor_spa.systems.matrices import Matrices, parallel, zero_system
from pymor_spa.systems.solves import MatrixSolves, Solves, solves_for
from pymor_spa.systems.triangular import Part

logger = getLogger('pymor.spa.prepare')


@dataclass(frozen=True)
class Prepared:
    """A model as the sum of a stable core and a part that is kept exactly."""

    #: The core. It is `None` if the model is used as given.
    split: Split | None
    #: Its bases are those of the user's states and equations.
    kept: Part
    #: Solves with the model after only those steps that round nothing, to check results against, ...
    reference: Solves
    #: ... and how that model sits in the user's.
    reference_split: Split | None
    #: What the reference has beside the core: the kept part, before its poles were put at 0 or found to be hidden.
    unstable: Matrices
    #: How many of its first poles lie at the steady state's point.
    zero_count: int = 0
    #: See `Kept`.
    hidden_count: int = 0
    zero_change: float = 0.0

    @property
    def core(self) -> Matrices:
        return cast(Split, self.split).core


def as_given(model: LTIModel) -> Prepared:
    """Leave a model alone whose operators or Gramians are the user's."""
    none = zero_system(model)
    return Prepared(None, Part.empty(none), solves_for(model), None, none)


def prepare_sparse(system: Matrices, *, rescales: bool) -> Prepared:
    """Return a core that is as sparse as the model. Whether it is stable shows in the next stage."""
    split = condense(Split.trivial(system))
    split = replace(split, core=split.core.sparsified())
    split = absorb_constraints(equilibrate_pencil(split) if rescales else split)
    return Prepared(split, Part.empty(system), MatrixSolves(split.core), split, system.stateless())


def prepare_dense(system: Matrices, *, margin: float | None, drops_growing: bool, careful: bool) -> Prepared:
    """Return a core in Schur form with E = I."""
    condensed = condense(Split.trivial(system))
    model = condensed.core.densified()
    model = without_debris(model) if margin is None else model
    logger.info(f'Computing the Schur form of order {model.order} ...')
    spectrum = divide_spectrum(model, margin, careful)
    kept = minimal_kept_part(model, spectrum, drops_growing=drops_growing)
    if kept.part.order:
        logger.info(f'{kept.part.order} poles are not stable. They are kept as they are.')
    stable = spectrum.stable
    reference = equilibrate_pencil(replace(condensed, core=model.compact()))
    return Prepared(
        condensed.transformed(replace(stable.system, D=spectrum.D), stable.right, stable.left, spectrum.feed),
        Part(kept.part.system, condensed.right @ kept.part.right, condensed.left @ kept.part.left),
        MatrixSolves(reference.core),
        reference,
        parallel(spectrum.zero.system, spectrum.unstable.system),
        spectrum.zero.order,
        kept.hidden_count,
        kept.zero_change,
    )
