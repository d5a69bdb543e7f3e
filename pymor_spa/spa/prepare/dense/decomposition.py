"""The stable part of a dense model, in Schur form."""

from dataclasses import replace

from pymor.core.logger import getLogger

from pymor_spa.models.transforms.equilibration import equilibrate_pencil
from pymor_spa.response.solves import MatrixSolves
from pymor_spa.spa.prepare.constraints import absorb_constraints, eliminate_constraints
from pymor_spa.spa.prepare.decomposition import Decomposition
from pymor_spa.spa.prepare.dense.spectrum import divide_spectrum
from pymor_spa.spa.prepare.minimal_realization import minimal_unstable_part
from pymor_spa.spa.prepare.model import PreparedModel
from pymor_spa.spa.prepare.zero_poles import without_rounding_errors

logger = getLogger('pymor.spa.prepare')


def decompose_dense(model: PreparedModel, *, careful: bool = False) -> Decomposition:
    """Return the decomposition whose stable part is in Schur form with E = I. For `careful`, see `divide_spectrum`."""
    whole = model.first_order
    margin = model.options.stability_margin
    dynamic = whole
    if whole.system.sparse:
        absorbed, algebraic = absorb_constraints(whole)
        if algebraic is not None:  # with sparse solves, so that only the dynamic states count
            dynamic = eliminate_constraints(absorbed, algebraic)
    system = dynamic.system.densified()
    if margin is None:
        system = without_rounding_errors(system)

    logger.info(f'Computing the Schur form of order {system.order} ...')
    spectrum = divide_spectrum(system, margin, careful)
    unstable_part = minimal_unstable_part(system, spectrum, drops_growing=model.options.is_realization)
    if unstable_part.projection.order:
        logger.info(f'{unstable_part.projection.order} poles are not stable. They are kept as they are.')
    unstable_part = replace(unstable_part, projection=unstable_part.projection.embedded(dynamic.V, dynamic.W))
    stable = replace(spectrum.stable, system=replace(spectrum.stable.system, D=spectrum.D), lifting=spectrum.lifting)

    # Eliminating the constraints rounds, so the solves for the check keep them.
    unrounded = system if dynamic is whole else whole.system
    solved = equilibrate_pencil(replace(whole, system=unrounded.compact()))
    return Decomposition(stable.within(dynamic), unstable_part, MatrixSolves(solved.system), solved)
