"""A small model as a sum of independent blocks, which a simulator steps in a time linear in the order:

    H(s) = D + s M + Σ Cₖ (sI − Aₖ)⁻¹ Bₖ.

A block is one real pole or one pair, as a rule. It is split off the Schur form by a Sylvester equation. Where the
solution is large, the terms would cancel, so the nearest pole joins the block and the split is tried again. An initial
state goes along as one more input E x₀, whose impulse response is the free response.

Bavely and Stewart, "An algorithm for computing reducing subspaces by block diagonalization", SIAM Journal on Numerical
Analysis 16, 1979.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg as spla
from pymor.models.iosys import LTIModel
from scipy.sparse.csgraph import connected_components

from pymor_spa.errors import ConvergenceError, InputError, SingularModelError, warn
from pymor_spa.limits import SMALL_ORDER
from pymor_spa.linalg.basics import TINY, Array, norm
from pymor_spa.linalg.factorization import with_lapack
from pymor_spa.linalg.machine import serial_blas
from pymor_spa.linalg.scaling import power_of_two
from pymor_spa.linalg.schur import block_diagonalize, block_eigenvalues
from pymor_spa.models.initial_state import initial_state_of
from pymor_spa.models.state_space import StateSpace, matrices_of, parallel
from pymor_spa.response.solves import MatrixSolves, evaluate
from pymor_spa.spa.prepare.dense.spectrum import divide_spectrum
from pymor_spa.spa.prepare.zero_poles import made_nilpotent, perturbation_bound

#: The blocks have the model's response to this fraction of its gain, or there is a warning.
_RESPONSE_TOLERANCE = 1e-9
#: A split may magnify errors by this factor: rounding, but also the simulator's own, which are far larger.
_MAX_COUPLING = 100
#: The rounding errors in the model's own response count so many times before the blocks are blamed.
_ROUNDING_SAFETY_FACTOR = 1000
#: The points of the check lie in this direction, which is clear of resonances and avoids round numbers.
_CHECK_DIRECTION = 0.13 + 0.97j


@dataclass(frozen=True)
class BlockForm:
    """A model as D + s M plus a sum of small, independent systems."""

    #: Each has E = I and D = 0.
    blocks: tuple[StateSpace, ...]
    #: The system without states that holds D.
    static: StateSpace
    #: The factor M of s.
    polynomial: Array
    #: The initial states of all blocks, one after the other.
    initial_state: Array = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def system(self) -> StateSpace:
        """The sum of D and all blocks, without the term in s."""
        return parallel(self.static, *self.blocks)

    @cached_property
    def pole_magnitudes(self) -> Array:
        """The largest magnitude of a pole in each block. One whose poles are all 0 gets the smallest of the others."""
        magnitudes = np.array([abs(block.poles() - block.steady_point).max() for block in self.blocks])
        slowest = magnitudes[magnitudes > 0].min() if magnitudes.any() else 1.0
        return np.where(magnitudes > 0, magnitudes, slowest)

    def evaluate(self, s: complex) -> tuple[Array, Array]:
        """Return H(s), and the sum of the absolute values of its terms."""
        value = self.static.D + s * self.polynomial
        absolute_sum = abs(value)
        for block in self.blocks:
            try:
                factorization = with_lapack(s * block.mass - block.A)
            except SingularModelError:
                return np.full(value.shape, np.inf), absolute_sum
            term = evaluate(block, s, np.eye(value.shape[1]), factorization, refine=False).value - block.D
            value = value + term
            absolute_sum = absolute_sum + abs(term)
        return value, absolute_sum

    def transformed(self, outputs: Array, inputs: Array) -> 'BlockForm':
        """Return the form of `outputs` @ H @ `inputs`."""
        static, *blocks = (
            replace(each, B=each.B @ inputs, C=outputs @ each.C, D=outputs @ each.D @ inputs)
            for each in (self.static, *self.blocks)
        )
        return BlockForm(tuple(blocks), static, outputs @ self.polynomial @ inputs, self.initial_state)

    def balanced(self) -> 'BlockForm':
        """Scale each block so that its B and its C contribute equally to its gain.

        The states of a block of median gain are then as large as the inputs, whatever the units of time and gain.
        """
        controllability = np.array([norm(block.B) for block in self.blocks]) / self.pole_magnitudes
        observability = np.array([norm(block.C) for block in self.blocks])
        gains = controllability * observability
        if not gains.any():
            return self
        has_gain = gains > 0
        controllability = np.where(has_gain, controllability, 1)
        observability = np.where(has_gain, observability, 1)
        scales = np.sqrt(np.median(gains[has_gain]) * controllability / observability)
        scales = power_of_two(np.where(has_gain, scales, 1))
        blocks = (replace(each, B=each.B / d, C=each.C * d) for each, d in zip(self.blocks, scales, strict=True))
        initial_state = self.initial_state / np.repeat(scales, [block.order for block in self.blocks])
        return replace(self, blocks=tuple(blocks), initial_state=initial_state)


def check_order(model: LTIModel) -> None:
    """Raise if a model is too large for a simulator."""
    if model.order > SMALL_ORDER:
        raise InputError(
            f'A model for a simulator has at most {SMALL_ORDER} states, not {model.order}. Reduce it first.'
        )


def block_form(model: LTIModel) -> BlockForm:
    """Return the balanced block form of a model, with its initial state."""
    check_order(model)
    system = matrices_of(model).densified()
    m = model.dim_input
    x0 = initial_state_of(model, None)
    with serial_blas():  # so that the digits do not depend on the number of threads
        # The initial state becomes the last input, scaled to the size of the others.
        impulse = np.zeros((system.order, 1)) if x0 is None else system.mass @ x0.to_numpy()
        weight = (norm(system.B) or 1) / (norm(impulse) or 1)
        system = replace(system, B=np.hstack([system.B, weight * impulse]), D=np.pad(system.D, [(0, 0), (0, 1)]))
        parts = [_decoupled(subsystem) for subsystem in _independent_subsystems(system)]
    form = BlockForm(
        blocks=tuple(_equilibrated(block) for part in parts for block in part.blocks),
        static=parallel(replace(system.stateless(), D=system.D), *(part.static for part in parts)),
        polynomial=sum((part.polynomial for part in parts), 0 * system.D),
    )
    form = replace(form, initial_state=form.system.B[:, m] / weight)
    without_last_input = np.eye(m + 1, m)
    return form.transformed(np.eye(model.dim_output), without_last_input).balanced()


def _independent_subsystems(system: StateSpace) -> Iterator[StateSpace]:
    """Yield a system with D = 0 for each set of states that interact. Taking them singly keeps exact poles exact."""
    count, labels = connected_components((system.A != 0) | (system.mass != 0), directed=False)
    for label in range(count):
        states = np.flatnonzero(labels == label)
        A = system.A[np.ix_(states, states)]
        mass = system.mass[np.ix_(states, states)]
        E = None if np.array_equal(mass, np.eye(len(mass))) else mass
        yield StateSpace(A, system.B[states], system.C[:, states], 0 * system.D, E, system.sampling_time)


def _decoupled(system: StateSpace) -> BlockForm:
    """Return the blocks, or else the system's own states if they are sparser or more accurate.

    A chain of equal stages cannot be split, and its Schur form would fill in.
    """
    spectrum = divide_spectrum(system, None, careful=False)
    # The poles at s = 0, or at z = 1, are made exact.
    origin = system.steady_point
    integrators = spectrum.zero.shifted(-origin)
    integrators = made_nilpotent(integrators, perturbation_bound(integrators, system, spectrum.slowest)).shifted(origin)
    parts = (spectrum.stable, spectrum.unstable, integrators)
    form = BlockForm(
        blocks=tuple(block for part in parts for block in _diagonal_blocks(part.system)),
        static=replace(system.stateless(), D=spectrum.D),
        polynomial=0 * system.D if spectrum.polynomial is None else spectrum.polynomial,
    )
    forms = [form]
    if form.system.order == system.order:
        forms.append(replace(form, blocks=(system.standard(),)))
    errors = [max(error, _RESPONSE_TOLERANCE) for error in _response_errors(forms, system)]
    best = min(range(len(forms)), key=lambda k: (errors[k], np.count_nonzero(forms[k].system.A)))
    if errors[best] > _RESPONSE_TOLERANCE:
        warn(
            f'A part of the exported model is off by {errors[best]:.1e} of its gain, since its poles are very '
            'sensitive to rounding. Export a result of LRSPAReductor, which is balanced.'
        )
    return forms[best]


def _diagonal_blocks(system: StateSpace) -> Iterator[StateSpace]:
    """Yield the blocks of a system whose A is quasi-triangular."""
    while system.order:
        block, system = _split_off_first_block(system)
        yield block


def _split_off_first_block(system: StateSpace) -> tuple[StateSpace, StateSpace]:
    """Return a block with the first pole, and the rest. Near poles join it until the split is well conditioned."""
    poles = block_eigenvalues(system.A)
    poles = poles.real + 1j * abs(poles.imag)  # a pair goes together
    begins_with_pair = system.A[1:2, 0].any()
    chosen = np.arange(system.order) < (2 if begins_with_pair else 1)
    while True:
        with suppress(ConvergenceError), np.errstate(all='ignore'):
            T, V, W, count = block_diagonalize(system.A, chosen)
            if abs(W[:, :count]).max() <= _MAX_COUPLING:
                break
        distances = np.where(chosen, np.inf, abs(poles[:, None] - poles[chosen]).min(axis=1))
        chosen |= distances == distances.min()

    def part(states: slice) -> StateSpace:
        return replace(system, A=T[states, states], B=W[:, states].T @ system.B, C=system.C @ V[:, states])

    return part(slice(count)), part(slice(count, None))


def _equilibrated(block: StateSpace) -> StateSpace:
    """Scale the states of a block to similar sizes, which a position and a velocity do not have."""
    A, (d, _) = spla.matrix_balance(block.A, permute=False, separate=True)
    return replace(block, A=A, B=block.B / d[:, None], C=block.C * d)


def _response_errors(forms: list[BlockForm], system: StateSpace) -> list[float]:
    """Return the relative error of each form, in the steady state and once in each decade that has a pole.

    The reference is an accurate solve with the system. An error is relative to the terms at its own point, so that a
    huge DC gain hides none, but to the peak at most.
    """
    magnitudes = abs(forms[0].system.poles() - system.steady_point)
    solves = MatrixSolves(system)
    offsets = decades_of(magnitudes) * _CHECK_DIRECTION
    has_steady_state = magnitudes.all()
    if has_steady_state:
        offsets = np.append(0, offsets)
    exact = {}
    for s in system.steady_point + offsets:
        with suppress(SingularModelError):
            exact[s] = solves.evaluate(s, np.eye(system.D.shape[1]))
    values = np.array([each.value for each in exact.values()])
    rounding_errors = _ROUNDING_SAFETY_FACTOR * np.array([each.uncertainty for each in exact.values()])

    def error(form: BlockForm) -> float:
        found, absolute_sums = np.swapaxes([form.evaluate(s) for s in exact], 0, 1)
        sizes = np.minimum(absolute_sums.real, abs(values).max(axis=0))
        sizes[0] = sizes[:2].max(axis=0)  # a velocity has no DC gain
        sizes = np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=2, keepdims=True))  # ports have own units
        return float(np.max((abs(found - values) - rounding_errors) / sizes.clip(TINY)))

    return list(map(error, forms))


def decades_of(magnitudes: Array) -> Array:
    """Return the powers of 10 that are nearest to the positive magnitudes, or else 1."""
    positive = magnitudes[magnitudes > 0] if magnitudes.any() else [1]
    return 10 ** np.unique(np.round(np.log10(positive)))
