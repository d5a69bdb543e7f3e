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
from pymor_spa.spa.prepare.zero_poles import nilpotent, noise_in

#: The blocks have the model's response to this share of its gain, or there is a warning.
_ACCURACY = 1e-9
#: A split may magnify errors by this factor: rounding, but also the simulator's own, which are far larger.
_MOST_COUPLING = 100
#: The rounding errors in the model's own response count so many times before the blocks are blamed.
_ROUNDINGS = 1000
#: The points of the check lie in this direction, which is clear of resonances and avoids round numbers.
_DIRECTION = 0.13 + 0.97j


@dataclass(frozen=True)
class BlockForm:
    #: Each has E = I and D = 0.
    blocks: tuple[StateSpace, ...]
    #: The system without states that holds D.
    static: StateSpace
    #: The factor M of s.
    polynomial: Array
    #: The initial states of all blocks, one after the other.
    start: Array = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def system(self) -> StateSpace:
        """All but the term in s."""
        return parallel(self.static, *self.blocks)

    @cached_property
    def rates(self) -> Array:
        """How fast each block is. One with nothing but poles at 0 goes with the slowest other."""
        rates = np.array([abs(block.poles() - block.steady_point).max() for block in self.blocks])
        return np.where(rates > 0, rates, rates[rates > 0].min() if rates.any() else 1.0)

    def evaluate(self, s: complex) -> tuple[Array, Array]:
        """Return H(s), and how large its entries would be if no blocks cancelled."""
        value = self.static.D + s * self.polynomial
        gross = abs(value)
        for block in self.blocks:
            try:
                factorization = with_lapack(s * block.mass - block.A)
            except SingularModelError:
                return np.full(value.shape, np.inf), gross
            term = evaluate(block, s, np.eye(value.shape[1]), factorization, refine=False).value - block.D
            value = value + term
            gross = gross + abs(term)
        return value, gross

    def transformed(self, outputs: Array, inputs: Array) -> 'BlockForm':
        """Return the form of `outputs` @ H @ `inputs`."""
        static, *blocks = (
            replace(each, B=each.B @ inputs, C=outputs @ each.C, D=outputs @ each.D @ inputs)
            for each in (self.static, *self.blocks)
        )
        return BlockForm(tuple(blocks), static, outputs @ self.polynomial @ inputs, self.start)

    def balanced(self) -> 'BlockForm':
        """Scale each block so that its B and its C carry equal shares of its gain.

        The states of a block of median gain are then as large as the inputs, whatever the units of time and gain.
        """
        reach = np.array([norm(block.B) for block in self.blocks]) / self.rates
        sight = np.array([norm(block.C) for block in self.blocks])
        gain = reach * sight
        if not gain.any():
            return self
        scales = np.sqrt(np.median(gain[gain > 0]) * np.where(gain > 0, reach, 1) / np.where(gain > 0, sight, 1))
        scales = power_of_two(np.where(gain > 0, scales, 1))
        blocks = (replace(each, B=each.B / d, C=each.C * d) for each, d in zip(self.blocks, scales, strict=True))
        start = self.start / np.repeat(scales, [block.order for block in self.blocks])
        return replace(self, blocks=tuple(blocks), start=start)


def check_order(model: LTIModel) -> None:
    if model.order > SMALL_ORDER:
        raise InputError(
            f'A model for a simulator has at most {SMALL_ORDER} states, not {model.order}. Reduce it first.'
        )


def block_form(model: LTIModel) -> BlockForm:
    check_order(model)
    system, m = matrices_of(model).densified(), model.dim_input
    x0 = initial_state_of(model, None)
    with serial_blas():  # so that the digits do not depend on the number of threads
        impulse = np.zeros((system.order, 1)) if x0 is None else system.mass @ x0.to_numpy()
        weight = (norm(system.B) or 1) / (norm(impulse) or 1)
        system = replace(system, B=np.hstack([system.B, weight * impulse]), D=np.pad(system.D, [(0, 0), (0, 1)]))
        forms = [_decoupled(group) for group in _groups(system)]
    form = BlockForm(
        tuple(_evened(block) for form in forms for block in form.blocks),
        parallel(replace(system.stateless(), D=system.D), *(form.static for form in forms)),
        sum((form.polynomial for form in forms), 0 * system.D),
    )
    form = replace(form, start=form.system.B[:, m] / weight)
    return form.transformed(np.eye(model.dim_output), np.eye(m + 1, m)).balanced()


def _groups(system: StateSpace) -> Iterator[StateSpace]:
    """Yield the sets of states that interact. Taking them one by one keeps exact poles exact."""
    count, labels = connected_components((system.A != 0) | (system.mass != 0), directed=False)
    for states in (np.flatnonzero(labels == label) for label in range(count)):
        A, E = (matrix[np.ix_(states, states)] for matrix in (system.A, system.mass))
        E = None if np.array_equal(E, np.eye(len(E))) else E
        yield StateSpace(A, system.B[states], system.C[:, states], 0 * system.D, E, system.sampling_time)


def _decoupled(system: StateSpace) -> BlockForm:
    """Return the blocks, or else the system's own states if they are sparser or more accurate.

    A chain of equal stages cannot be split, and its Schur form would fill in.
    """
    spectrum, origin = divide_spectrum(system, None, careful=False), system.steady_point
    zero = spectrum.zero.shifted(-origin)
    zero = nilpotent(zero, noise_in(zero, system, spectrum.slowest)).shifted(origin)
    form = BlockForm(
        tuple(block for part in (spectrum.stable, spectrum.unstable, zero) for block in _split(part.system)),
        replace(system.stateless(), D=spectrum.D),
        0 * system.D if spectrum.polynomial is None else spectrum.polynomial,
    )
    forms = [form]
    if form.system.order == system.order:
        forms.append(replace(form, blocks=(system.standard(),)))
    errors = [max(error, _ACCURACY) for error in _errors(forms, system)]
    best = min(range(len(forms)), key=lambda k: (errors[k], np.count_nonzero(forms[k].system.A)))
    if errors[best] > _ACCURACY:
        warn(
            f'A part of the exported model is off by {errors[best]:.1e} of its gain, since its poles are very '
            'sensitive to rounding. Export a result of LRSPAReductor, which is balanced.'
        )
    return forms[best]


def _split(form: StateSpace) -> Iterator[StateSpace]:
    """Yield the blocks of a system whose A is quasi-triangular."""
    while form.order:
        poles = block_eigenvalues(form.A)
        poles = poles.real + 1j * abs(poles.imag)  # a pair goes together
        chosen = np.arange(form.order) < 1 + form.A[1:2, 0].any()
        while True:
            with suppress(ConvergenceError), np.errstate(all='ignore'):
                T, V, W, count = block_diagonalize(form.A, chosen)
                if abs(W[:, :count]).max() <= _MOST_COUPLING:
                    break
            distances = np.where(chosen, np.inf, abs(poles[:, None] - poles[chosen]).min(axis=1))
            chosen |= distances == distances.min()
        block, form = (
            replace(form, A=T[k, k], B=W[:, k].T @ form.B, C=form.C @ V[:, k])
            for k in (slice(count), slice(count, None))
        )
        yield block


def _evened(block: StateSpace) -> StateSpace:
    """Give the states of a block like sizes, as a position and a velocity have not."""
    A, (d, _) = spla.matrix_balance(block.A, permute=False, separate=True)
    return replace(block, A=A, B=block.B / d[:, None], C=block.C * d)


def _errors(forms: list[BlockForm], system: StateSpace) -> list[float]:
    """Compare with accurate solves in the steady state, and once in each decade that has a pole.

    An error counts beside the terms at its own point, so that a huge DC gain hides none, but beside the peak at most.
    """
    rates, solves, exact = abs(forms[0].system.poles() - system.steady_point), MatrixSolves(system), {}
    for s in system.steady_point + np.append([0] * bool(rates.all()), decades_of(rates) * _DIRECTION):
        with suppress(SingularModelError):
            exact[s] = solves.evaluate(s, np.eye(system.D.shape[1]))
    values = np.array([each.value for each in exact.values()])
    noise = _ROUNDINGS * np.array([each.uncertainty for each in exact.values()])

    def error(form: BlockForm) -> float:
        found, gross = np.swapaxes([form.evaluate(s) for s in exact], 0, 1)
        sizes = np.minimum(gross.real, abs(values).max(axis=0))
        sizes[0] = sizes[:2].max(axis=0)  # a velocity has no DC gain
        sizes = np.minimum(sizes.max(axis=1, keepdims=True), sizes.max(axis=2, keepdims=True))  # ports have own units
        return float(np.max((abs(found - values) - noise) / sizes.clip(TINY)))

    return list(map(error, forms))


def decades_of(rates: Array) -> Array:
    """Return the powers of 10 that are nearest to the positive rates, or else 1."""
    return 10 ** np.unique(np.round(np.log10(rates[rates > 0] if rates.any() else [1])))
