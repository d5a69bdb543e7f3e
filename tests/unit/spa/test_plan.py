"""Which method of compression a model gets."""

import pytest
import scipy.sparse as sps
from support import cases
from support.models import lti, rod_mass

from pymor_spa.spa.compress.methods import DENSE, RATIONAL_KRYLOV
from pymor_spa.spa.compress.plan import plan_for
from pymor_spa.spa.prepare.model import Options, prepare
from pymor_spa.spa.prepare.sparse.decomposition import SparseDecomposition

pytestmark = pytest.mark.threaded


@pytest.mark.parametrize(('cells', 'reach', 'is_dense'), [(82, 20, True), (300, 1, True), (340, 1, False)])
def test_circuit_of_up_to_4000_states_goes_to_the_dense_method_first(cells, reach, is_dense):
    methods = plan_for(prepare(lti(cases.coupled_lines(4, cells, reach)), Options())).try_in_turn
    assert (DENSE in methods[: methods.index(RATIONAL_KRYLOV)]) == is_dense


@pytest.mark.parametrize('fault', [None, 'indefinite mass', 'nonsymmetric mass', 'energy source', 'slow pole'])
@pytest.mark.parametrize('n', [400, 5001])
def test_galerkin_method_is_for_strictly_dissipative_models(n, fault):
    pytest.importorskip('rslab', reason='SuperLU does not tell the inertia.')
    A, E = sps.diags([1.3, -2.1, 0.7], [-1, 0, 1], (n, n), format='lil'), rod_mass(n)
    if fault == 'energy source':
        A[7, 8] = 2.5
    elif fault == 'slow pole':  # it is deflated, and the rest need not be dissipative
        A[0, 1], A[1, 0], A[0, 0] = 1e-13, -1e-13, -1e-10
    elif fault:
        E[7, 8], E[8, 7] = (3.99, 3.99) if fault == 'indefinite mass' else (1.1, 1)
    fom = lti((A.tocsc(), cases.unit(n, 3), cases.unit(n, 5).T, None, E.tocsc()))
    assert SparseDecomposition(prepare(fom, Options())).is_strictly_dissipative == (fault is None)
