"""How far a Galerkin model can be from a dissipative original, told by its residuals alone.

With the residuals R = B − (sE − A) X and S = Cᵀ − (sE − A)ᵀY of the projected states X and adjoint states Y,

    H(s) − Hᵣ(s) = Sᵀ (sE − A)⁻¹ R.

On the imaginary axis, the Hermitian part of sE − A is D = −(A + Aᵀ) / 2. So the error is at most ‖S‖ ‖R‖ in the norm
of D⁻¹, which takes one factorization for all frequencies. A few random sums over the ports and the frequencies
estimate the sums of the squared norms, and those exceed the largest.

Feng and Benner, "A new error estimator for reduced-order modeling of linear parametric systems", IEEE Transactions on
Microwave Theory and Techniques 67, 2019.
"""

from dataclasses import replace

import numpy as np

from pymor_spa.compress.projected_space import Combinations
from pymor_spa.linalg.basics import Array, random_block
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import in_threads
from pymor_spa.systems.cayley import pencil_weights
from pymor_spa.systems.matrices import Matrices
from pymor_spa.systems.triangular import triangular_states

#: The mean of so many squares falls below a tenth of its expectation in one case of sixty, if one term is all there is.
_SUMS = 4


def residual_bound(
    core: Matrices, dissipation: Factorization, system: Matrices, V: Combinations, W: Combinations, points: Array
) -> float:
    """Estimate the bound for `system`, the projection of `core`, at these points on the boundary of stability."""
    # Reversing the order of the states makes the transpose quasi-triangular again.
    adjoint = replace(system, A=system.A.T[::-1, ::-1], B=system.C.T[::-1])
    sides = [
        (core.A, core.mass, core.B, system, V),
        (core.A.T, core.mass.T, core.C.T, adjoint, replace(W, coefficients=W.coefficients[:, ::-1])),
    ]
    weights = 1 / np.sqrt(abs(np.broadcast_to(pencil_weights(points, core.discrete)[0], points.shape)))

    def residual_norm(side: tuple) -> float:
        A, E, B, small, basis = side
        shape = len(points), B.shape[1], _SUMS
        inputs = weights[:, None, None] * random_block(np.prod(shape), 2).view(complex).reshape(shape)
        states = triangular_states(small, points) @ inputs
        sums = np.hstack([states.sum(axis=0).real, np.tensordot(points, states, 1).real])
        X, rates = np.hsplit(basis.lincomb(sums).to_numpy(), 2)
        R = B @ inputs.sum(axis=0).real + A @ X - E @ rates
        return float(np.sqrt(abs(np.vdot(R, dissipation.solve(R))) / _SUMS))

    return float(np.prod(in_threads(residual_norm, sides)))
