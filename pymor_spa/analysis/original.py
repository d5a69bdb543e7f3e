"""The original that a reduced model is held against. A structure gets the treatment that the reductor gave it."""

import warnings
from typing import Any, cast

import numpy as np
from pymor.core.logger import log_levels
from pymor.models.iosys import SecondOrderModel

from pymor_spa.analysis.response import ModelResponse, as_samples, listed
from pymor_spa.errors import InputError, warn
from pymor_spa.linalg.basics import Array
from pymor_spa.models.convert.to_lti import as_lti, is_state_space
from pymor_spa.models.metadata import ADDED_DAMPING, metadata_of, with_metadata
from pymor_spa.models.samples import Samples
from pymor_spa.models.second_order import SecondOrder
from pymor_spa.models.state_space import StateSpace
from pymor_spa.models.transforms.s_plane import is_undamped
from pymor_spa.reductors.lrspa import LRSPAReductor, intermediate_of
from pymor_spa.response.evaluators import FunctionEvaluator
from pymor_spa.spa.added_damping import AddedDamping, structure_of
from pymor_spa.spa.prepare.structure.decomposition import ModalSolves


def source_of(original: Any, roms: Any, mu: Any, reductor: Any = None) -> Samples | ModelResponse:
    """A caller that has the `reductor` at hand spares a second reduction."""
    if isinstance(original, ModelResponse):
        return original
    if (samples := as_samples(original)) is not None:
        return samples
    roms = listed(roms)
    if not getattr(original, 'parametric', False) and any(getattr(rom, 'parametric', False) for rom in roms):
        mu = None  # it is meant for those
    is_treated = any(ADDED_DAMPING in metadata_of(rom) for rom in roms)
    structure = structure_of(original, mu) if is_treated or isinstance(original, SecondOrderModel) else None
    treatments = {AddedDamping.behind(rom, structure) for rom in roms} - {None} if structure else set()
    if len(treatments) > 1:
        raise InputError('The reduced models were given different damping or rigid-body modes. Plot them one by one.')
    if not treatments:
        if structure is not None and structure.is_undamped and any(map(_is_damped, roms)):
            warn(
                'The original has no damping, but the reduced model has. If the reductor added that, pass the model '
                'that it returned, which remembers it. Convert that model only afterwards.'
            )
        return ModelResponse(original, mu, reductor)
    with warnings.catch_warnings(), log_levels({'pymor': 'ERROR'}):
        warnings.simplefilter('ignore')  # the user has heard all that
        reductor = reductor or LRSPAReductor(original, mu, **cast(AddedDamping, treatments.pop()).keywords())
        return _treated(reductor)


def _is_damped(rom: Any) -> bool:
    if not is_state_space(rom) or not (response := ModelResponse(rom)).has_poles:
        return False
    return not is_undamped(response.s_plane_poles[response.s_plane_poles != 0]).any()


def _treated(reductor: LRSPAReductor) -> ModelResponse:
    intermediate, ports = intermediate_of(reductor)
    original, modes = as_lti(reductor.fom, reductor.mu), intermediate.decomposition.modes
    structure = cast(SecondOrder, intermediate.model.structure)
    is_modal = modes is not None and (structure.damping_ratio or intermediate.unstable_part.zero_count)
    whole = (
        intermediate.unstable_part.added_to(cast(StateSpace, intermediate.compressed.system))
        if is_modal
        else structure.first_order
    )
    response = ModelResponse(with_metadata(ports.unscaled(whole).to_model(), metadata_of(original)), None, reductor)
    response.order = original.order
    if modes is not None and is_modal and intermediate.is_compressed:
        solves, inputs = (
            ModalSolves(cast(Any, intermediate.decomposition.original), modes),
            np.eye(original.dim_input + ports.initial_state_count),
        )

        def value(s: complex) -> Array:
            with np.errstate(all='ignore'):
                is_blurred = abs(s) < intermediate.unstable_part.unreliable_below
                H = modes.form.response(s) if is_blurred else solves.evaluate(s, inputs).value
            return ports.unscaled(StateSpace(H[:0, :0], H[:0], H[:, :0], H)).D

        response.evaluator, response.is_projection = FunctionEvaluator(value), True
    return response
