"""The original that a reduced model is held against. A structure gets the damping that the reductor added to it."""

import warnings
from typing import Any, cast

import numpy as np
from pymor.core.logger import log_levels
from pymor.models.iosys import SecondOrderModel

from pymor_spa.analysis.response import ModelResponse, as_model_list, as_samples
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


def original_response(original: Any, roms: Any, mu: Any, reductor: Any = None) -> Samples | ModelResponse:
    """Return the original as samples, or as a model in the form in which it was reduced to the `roms`.

    A caller that has the `reductor` at hand spares a second reduction.
    """
    if isinstance(original, ModelResponse):
        return original
    samples = as_samples(original)
    if samples is not None:
        return samples

    roms = as_model_list(roms)
    if not _is_parametric(original) and any(map(_is_parametric, roms)):
        mu = None  # it is meant for the reduced models
    remembers_damping = any(ADDED_DAMPING in metadata_of(rom) for rom in roms)
    structure = structure_of(original, mu) if remembers_damping or isinstance(original, SecondOrderModel) else None
    added_damping = None if structure is None else _added_damping(structure, roms)
    if added_damping is None:
        if structure is not None and structure.is_undamped and any(map(_is_damped, roms)):
            warn(
                'The original has no damping, but the reduced model has. If the reductor added that, pass the model '
                'that it returned, which remembers it. Convert that model only afterwards.'
            )
        return ModelResponse(original, mu, reductor)

    with warnings.catch_warnings(), log_levels({'pymor': 'ERROR'}):
        warnings.simplefilter('ignore')  # the user has heard all that
        return _damped_response(reductor or LRSPAReductor(original, mu, **added_damping.keywords()))


def _is_parametric(model: Any) -> bool:
    return getattr(model, 'parametric', False)


def _added_damping(structure: SecondOrder, roms: list[Any]) -> AddedDamping | None:
    """Return the damping that the reduced models remember to have been added to this structure, if any."""
    remembered = {AddedDamping.remembered_by(rom, structure) for rom in roms} - {None}
    if len(remembered) > 1:
        raise InputError('The reduced models were given different damping or rigid-body modes. Plot them one by one.')
    return remembered.pop() if remembered else None


def _is_damped(rom: Any) -> bool:
    """Tell whether a model has poles, and all but those at 0 are damped."""
    if not is_state_space(rom):
        return False
    response = ModelResponse(rom)
    if not response.has_poles:
        return False
    poles = response.s_plane_poles
    return not is_undamped(poles[poles != 0]).any()


def _damped_response(reductor: LRSPAReductor) -> ModelResponse:
    """Return the response of a reductor's structure, with the added damping and with exact rigid-body modes."""
    intermediate, ports = intermediate_of(reductor)
    original = as_lti(reductor.fom, reductor.mu)
    structure = cast(SecondOrder, intermediate.model.structure)
    unstable_part = intermediate.unstable_part
    modes = intermediate.decomposition.modes

    # Modal damping and poles that are exactly at 0 are in the modal form only, and not in the sparse matrices.
    needs_modal_form = modes is not None and bool(structure.damping_ratio or unstable_part.zero_count)
    if needs_modal_form:
        whole = unstable_part.added_to(cast(StateSpace, intermediate.compressed.system))
    else:
        whole = structure.first_order
    response = ModelResponse(with_metadata(ports.unscaled(whole).to_model(), metadata_of(original)), None, reductor)
    response.order = original.order

    if modes is not None and needs_modal_form and intermediate.is_compressed:
        # That modal form is only a projection, so solves with the matrices correct its values.
        solves = ModalSolves(cast(Any, intermediate.decomposition.original), modes)
        inputs = np.eye(original.dim_input + ports.initial_state_count)

        def value(s: complex) -> Array:
            solves_are_unreliable = abs(s) < unstable_part.unreliable_below
            with np.errstate(all='ignore'):
                H = modes.form.response(s) if solves_are_unreliable else solves.evaluate(s, inputs).value
            static_gain = StateSpace(H[:0, :0], H[:0], H[:, :0], H)
            return ports.unscaled(static_gain).D

        response.evaluator = FunctionEvaluator(value)
        response.is_projection = True
    return response
