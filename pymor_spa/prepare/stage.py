"""The steps of preparation, in order."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import scipy.linalg as spla
from pymor.core.logger import getLogger
from pymor.models.iosys import LTIModel

from pymor_spa.linalg.basics import Array
from pymor_spa.linalg.machine import in_threads
from pymor_spa.linalg.pencil import Pencil, Precedent
from pymor_spa.prepare.boundary import condense
from pymor_spa.prepare.constraints import absorb_constraints, eliminate_constraints
from pymor_spa.prepare.deflation import DeflatedPencil, Deflation
from pymor_spa.prepare.hidden import Kept, minimal_kept_part
from pymor_spa.prepare.polynomial import without_polynomial_part
from pymor_spa.prepare.spectrum import Spectrum, divide_spectrum
from pymor_spa.prepare.split import Split, equilibrate_pencil
from pymor_spa.prepare.zero_poles import without_debris
from pymor_spa.systems.cayley import continuous_pencil
from pymor_spa.systems.matrices import Matrices, parallel, zero_system
from pymor_spa.systems.second_order import QuadraticPencil, SecondOrder, second_order
from pymor_spa.systems.solves import MatrixSolves, Solves, StructureSolves, solves_for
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
    #: Closer to a pole at 0, the rounding errors in the matrices outweigh what is to be checked.
    blurred_below: float = 0.0
    #: The factor of s in the transfer function, which is kept exactly too.
    slope: Array | None = None

    @property
    def core(self) -> Matrices:
        return cast(Split, self.split).core


def as_given(model: LTIModel) -> Prepared:
    """Leave a model alone whose operators or Gramians are the user's."""
    none = zero_system(model)
    return Prepared(None, Part.empty(none), solves_for(model), None, none)


def prepare_sparse(
    system: Matrices, *, rescales: bool, scales: tuple[Array, Array] | None = None, like: Precedent | None = None
) -> Prepared:
    """Return a core that is as sparse as the model. Its unstable poles show in the next stage, and go then.

    The `scales` of the equations and states, and the work on the pencil, may come from a similar model.
    """
    split = condense(Split.trivial(system))
    split = replace(split, core=split.core.sparsified())
    if scales is not None and len(scales[0]) == split.core.order:
        split = split.rescaled(*scales)
    split = absorb_constraints(equilibrate_pencil(split) if rescales else split)
    reference, finite = MatrixSolves(split.core, continuous_pencil(split.core, like)), split
    if split.constraints is None and split.core.E is not None:
        pencil = Pencil(split.core.A, split.core.E) if system.discrete else reference.pencil
        # The next stage needs the factorization of A, and it costs nothing beside that of E.
        if in_threads(partial(getattr, pencil), ['E_factorization', 'A_factorization'])[0] is None:
            finite = without_polynomial_part(split, pencil)
    return Prepared(finite, Part.empty(system), reference, split, system.stateless(), slope=finite.slope)


def prepare_structure(system: Matrices) -> Prepared:
    """Return a second-order core, which is never factorized in its first-order form."""
    split = condense(Split.trivial(system))
    core = split.core
    solves = StructureSolves(core, QuadraticPencil(core.A, core.mass, cast(SecondOrder, second_order(core))))
    return Prepared(split, Part.empty(system), solves, split, system.stateless())


def with_kept(prepared: Prepared, kept: Kept, spectrum: Spectrum) -> Prepared:
    """Add a kept part whose bases are those of the core."""
    split = cast(Split, prepared.split)
    return replace(
        prepared,
        kept=Part(kept.part.system, split.right @ kept.part.right, split.left @ kept.part.left),
        unstable=parallel(spectrum.zero.system, spectrum.unstable.system),
        zero_count=spectrum.zero.order,
        hidden_count=kept.hidden_count,
        zero_change=kept.zero_change,
    )


def stable_core(core: Matrices, pencil: Pencil) -> Matrices:
    """Take the share of the deflated poles, if there are any, out of B and C."""
    if not isinstance(pencil, DeflatedPencil):
        return core
    return replace(core, B=pencil.projected(core.B), C=pencil.projected(core.C.T, transposed=True).T)


def with_deflated_poles(prepared: Prepared, deflation: Deflation, stable: Matrices) -> Prepared:
    """Add the deflated poles of a sparse core as the kept part. `stable` stands for the rest, as a measure of gain."""
    core, parts = prepared.core, []
    for columns in (slice(deflation.zero_count), slice(deflation.zero_count, None)):
        X, Y = deflation.X[:, columns], deflation.Y[:, columns]
        if X.size == 0:
            parts.append(Part.empty(core))
            continue
        Y = np.linalg.solve(Y.T @ (core.mass @ X), Y.T).T
        T, Q = spla.schur(Y.T @ (core.A @ X))
        X, Y = X @ Q, Y @ Q
        parts.append(Part(replace(core.stateless(), A=T, B=Y.T @ core.B, C=core.C @ X), X, Y))
    rest = replace(Part.empty(core), system=stable)
    spectrum = Spectrum(rest, parts[0], parts[1], core.D, None, deflation.slowest)
    return with_kept(prepared, minimal_kept_part(core, spectrum, drops_growing=False), spectrum)


def prepare_dense(system: Matrices, *, margin: float | None, drops_growing: bool, careful: bool) -> Prepared:
    """Return a core in Schur form with E = I."""
    condensed = whole = condense(Split.trivial(system))
    if system.sparse and (absorbed := absorb_constraints(whole)).constraints is not None:
        condensed = eliminate_constraints(absorbed)  # with sparse solves, so that only the dynamic states count
    model = condensed.core.densified()
    model = without_debris(model) if margin is None else model
    logger.info(f'Computing the Schur form of order {model.order} ...')
    spectrum = divide_spectrum(model, margin, careful)
    kept = minimal_kept_part(model, spectrum, drops_growing=drops_growing)
    if kept.part.order:
        logger.info(f'{kept.part.order} poles are not stable. They are kept as they are.')
    stable = spectrum.stable
    reference = equilibrate_pencil(replace(whole, core=(model if condensed is whole else whole.core).compact()))
    prepared = Prepared(condensed, Part.empty(system), MatrixSolves(reference.core), reference, system.stateless())
    core = condensed.transformed(replace(stable.system, D=spectrum.D), stable.right, stable.left, spectrum.feed)
    return replace(with_kept(prepared, kept, spectrum), split=core, slope=spectrum.slope)
