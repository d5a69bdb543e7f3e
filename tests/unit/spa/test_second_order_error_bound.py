"""The error bound of a projected structure, and the enclosure of its response."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sps
from pymor.models.iosys import SecondOrderModel
from support.responses import peak
from support.structures import bar, modal_sum

from pymor_spa import LRSPAReductor
from pymor_spa.examples import cantilever_model
from pymor_spa.spa.compress.second_order.enclosure import EnclosingSolves
from pymor_spa.spa.compress.second_order.space import StructureSpace
from pymor_spa.spa.prepare.structure.stability import PreparedStructure

pytestmark = pytest.mark.usefixtures('large')


@pytest.mark.parametrize('options', [{'damping_ratio': 0.002}, {'rayleigh': (0, 1e-5)}])
def test_bound_of_a_small_basis_covers_a_resonance_that_it_lacks(options):
    omega, b, K = np.array([1.0, 5]), np.array([[1], [0.1]]), sps.diags([1.0, 25], format='csc')
    fom = SecondOrderModel.from_matrices(sps.identity(2, format='csc'), 0 * K, K, b, b.T)
    modes, bound = StructureSpace(PreparedStructure(LRSPAReductor(fom, **options)._driver.model)).in_modes()
    damping = 2 * options.get('damping_ratio', 0) * omega + options.get('rayleigh', (0, 0))[1] * omega**2
    error = peak(modal_sum(omega, damping, b, b.T, [5j]) - modes.form.response(5j))
    assert len(modes.form.mass) == 1 and error == pytest.approx(np.interp(5, *bound.errors()[:2]), rel=0.02)


@pytest.mark.parametrize('fault', [0, 0.01])
def test_enclosure_holds_the_true_value_whatever_the_projection_is(fault):
    (B, omega, shapes), (alpha, beta) = bar()[2:], (5, 1e-6)
    core = PreparedStructure(LRSPAReductor(cantilever_model(1), rayleigh=(alpha, beta))._driver.model)
    space = StructureSpace(core)
    space.extend(8)
    modes = space.in_modes()[0]
    modes = replace(modes, coordinates=(1 + fault) * modes.coordinates)
    for s in omega[[0, 3, 9]] * (0.005 + 1j):
        exact = modal_sum(omega, alpha + beta * omega**2, shapes.T @ B, B.T @ shapes, [s])[0]
        enclosed = EnclosingSolves(core.solves, modes, (alpha, beta), np.inf).measure(s, np.eye(2))
        assert np.all(abs(enclosed.value - exact) <= enclosed.uncertainty + 1e-7 * abs(exact).max())
    assert abs(enclosed.value - exact).max() > 1e-3 * abs(exact).max()
    factorized = EnclosingSolves(core.solves, modes, (alpha, beta), 1e-6 * abs(exact).max()).measure(s, np.eye(2))
    np.testing.assert_allclose(factorized.value, exact, atol=1e-7 * abs(exact).max())
