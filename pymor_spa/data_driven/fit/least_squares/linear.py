"""The best outputs for given poles and inputs: linear least squares with a ridge.

A pole λ has the two real partial fractions φ = 1/(s − λ) + 1/(s − λ̄) and ψ = i/(s − λ) − i/(s − λ̄). An entry of its
term is linear in the real and imaginary part of the output c:

    c b/(s − λ) + c̄ b̄/(s − λ̄) = (φ Re b + ψ Im b) Re c + (ψ Re b − φ Im b) Im c.                 (1)

Let Φ hold the first bracket of all modes and then the second of the pairs, with a row for each input, frequency, and
real or imaginary part. Let X hold the rows Re cᵀ, then Im cᵀ. Let Y hold the samples, less H(∞) if that is known. If
not, Φ gains identity columns, and X gains the constant, which the ridge ρ spares. With weighted rows, the cost is

    ‖Y − Φ X‖² + ρ² ‖X‖².

Its minimum needs the triangular R with RᵀR = ΦᵀΦ + ρ²I. By (1), ΦᵀΦ follows from the inner products of the scalar
functions φ and ψ, so Φ need not be formed. That squares the condition number, so an ill-conditioned Φ is formed after
all, for a QR decomposition. Outputs with the same weights share Φ.

See Björck, "Numerical Methods for Least Squares Problems" (1996).
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as spla

from pymor_spa.data_driven.pole_residue import Modes
from pymor_spa.linalg.basics import TINY, Array, norm
from pymor_spa.models.samples import Response

#: Up to this condition number of Φ with unit columns, the normal equations keep three digits, and refinement adds more.
_MAX_CHOLESKY_CONDITION = 3e6
#: A relative residual above this many squared condition numbers is far above rounding, and needs no refinement.
_REFINEMENT_THRESHOLD = 1e-14


def partial_fractions(omega: Array, poles: Array, constant: bool) -> Array:
    """Return φ of all poles, ψ of the pairs, and the function 1 if `constant` is set, one function a row."""
    a = poles.real[:, None]
    b = poles.imag[:, None]
    # Both functions have the factor 2 / ((s − λ)(s − λ̄)), which is computed in place.
    common = np.empty((len(poles), len(omega)), complex)
    common.real = a * a + (b - omega) * (b + omega)
    common.imag = -2 * a * omega
    np.divide(2, common, out=common)

    paired = poles.imag != 0
    order = len(poles) + paired.sum()
    functions = np.ones((order + 1 if constant else order, len(omega)), complex)
    np.multiply(1j * omega - a, common, out=functions[: len(poles)])
    np.multiply(-b[paired], common[paired], out=functions[len(poles) : order])
    return functions


def partners(paired: Array) -> Array:
    """Return the row of ψ for each φ, and of φ for each ψ. A real pole is its own partner."""
    phi_rows = np.arange(len(paired))
    psi_rows = len(paired) + np.cumsum(paired) - 1
    return np.concatenate([np.where(paired, psi_rows, phi_rows), phi_rows[paired]])


def coefficients(z: Array, paired: Array) -> tuple[Array, Array]:
    """Return the factors in the brackets of (1) on each function itself and on its partner, for b = z."""
    return np.vstack([z.real, z[paired].real]), np.vstack([z.imag, -z[paired].imag])


def inner_products(functions: Array, weights: Array) -> list[Array]:
    """Return the real inner products of the rows, for each column of `weights`."""
    parts = (functions.view(float) * np.repeat(column, 2) for column in weights.T)
    return [part @ part.T for part in parts]


class DesignMatrix:
    """The matrix Φ and its factor R, for the outputs that share `weights`.

    `functions` holds the partial fractions, and then the function 1 if the constant is free. `weights` has one column,
    or one for each input.
    """

    def __init__(self, functions: Array, modes: Modes, weights: Array, ridge: float) -> None:
        self.functions = functions
        self.weights = weights
        self.inputs = range(modes.inputs.shape[1])
        self._order = modes.order
        self._partner = partners(modes.paired)
        self._factors = coefficients(modes.inputs, modes.paired)
        constant_is_free = len(functions) > modes.order
        constants = len(self.inputs) if constant_is_free else 0
        #: The ridge on each row of X.
        self._ridges = np.append(np.full(modes.order, ridge), np.zeros(constants))

        by_column = inner_products(functions, weights)
        #: For each input, the inner products of the functions.
        self.products = [by_column[j % len(by_column)] for j in self.inputs]
        #: The rows of the orthonormal basis that belong to the samples, if Φ had to be formed.
        self.basis: Array | None = None
        R = self._cholesky_factor()
        if R is None:
            self.basis, R = self._qr_factors()
        self.R: Array = R

    def weighted(self, j: int, functions: Array) -> Array:
        """Return the functions with the weights of input j, as real rows."""
        return functions.view(float) * np.repeat(self.weights[:, j % self.weights.shape[1]], 2)

    def combined(self, j: int, rows: Array) -> Array:
        """Combine the rows as the brackets of (1) combine the partial fractions, for input j."""
        u, v = self._factors
        return u[:, j, None] * rows[: self._order] + v[:, j, None] * rows[self._partner]

    def columns(self, j: int, rows: Array) -> Array:
        """Return Φᵀ at input j if the rows are `functions`. Being linear, it applies to their inner products too."""
        constants = np.zeros((len(self._ridges) - self._order, rows.shape[1]), rows.dtype)
        if len(constants):
            constants[j] = rows[self._order]
        return np.vstack([self.combined(j, rows), constants])

    def correlations(self, functions: Array, residual: Array) -> Array:
        """Return the inner products of weighted functions with a residual, indexed by input, function and output."""
        weighted = np.ascontiguousarray(residual * self.weights.T[:, None, :]).view(float)
        products = weighted.reshape(-1, weighted.shape[2]) @ functions.view(float).T
        return products.reshape(*residual.shape[:2], len(functions)).swapaxes(1, 2)

    def solve(self, values: Array) -> tuple[Array, Array]:
        """Return X and the weighted residual. `values` and the residual are indexed by input, output and frequency."""
        if self.basis is not None:
            return self._solve_by_qr(self.basis, values)
        return self._solve_by_cholesky(values)

    def _solve_by_qr(self, Q: Array, values: Array) -> tuple[Array, Array]:
        weighted = np.ascontiguousarray(self.weights.T[:, None, :] * values)
        Y = weighted.view(float).swapaxes(1, 2).reshape(len(Q), -1)
        Z = Q.T @ Y
        # Y − Φ X would carry the rounding of large terms that cancel, and that would spoil the cost's gradient.
        residual = (Y - Q @ Z).reshape(len(values), -1, values.shape[1]).swapaxes(1, 2)
        return spla.solve_triangular(self.R, Z, check_finite=False), np.ascontiguousarray(residual).view(complex)

    def _solve_by_cholesky(self, values: Array) -> tuple[Array, Array]:
        weights = self.weights.T[:, None, :]
        X = np.zeros((len(self.R), values.shape[1]))
        residual = np.ascontiguousarray(weights * values)
        size = norm(residual)
        for _ in range(2):  # the second pass is iterative refinement
            products = self.correlations(self.functions, residual)
            rhs = sum(self.columns(j, products[j]) for j in self.inputs) - self._ridges[:, None] ** 2 * X
            X = X + spla.cho_solve((self.R, False), rhs, check_finite=False)
            residual = np.ascontiguousarray(weights * (values - self._values(X)))
            if norm(residual) > _REFINEMENT_THRESHOLD * self._condition**2 * size:
                break
        return X, residual

    def _values(self, X: Array) -> Array:
        """Return Φ X without the weights, indexed by input, output and frequency."""
        on_own, on_partner = self._factors
        u = on_own.T[:, None, :] * X[: self._order].T
        v = on_partner.T[:, None, :] * X[: self._order].T
        amplitudes = u + v[:, :, self._partner]
        if len(X) > self._order:
            amplitudes = np.concatenate([amplitudes, X[self._order :, :, None]], axis=2)
        values = amplitudes.reshape(len(u) * X.shape[1], len(self.functions)) @ self.functions.view(float)
        return values.view(complex).reshape(len(u), X.shape[1], -1)

    def _cholesky_factor(self) -> Array | None:
        """Return R from the normal equations, or None if they are too ill-conditioned."""
        gram = sum(self.columns(j, self.columns(j, self.products[j]).T) for j in self.inputs) + np.diag(self._ridges**2)
        if len(gram) == 0:
            return None
        sizes = np.sqrt(gram.diagonal().clip(TINY))
        R, failed = spla.lapack.dpotrf(gram / sizes / sizes[:, None])
        self._condition = np.inf if failed else 1 / max(spla.lapack.dtrcon(R)[0], TINY)
        return R * sizes if self._condition <= _MAX_CHOLESKY_CONDITION else None

    def _qr_factors(self) -> tuple[Array, Array]:
        """Form Φ with the ridge below it, and return the rows of Q that belong to the samples, and R."""
        Phi = np.hstack([self.columns(j, self.weighted(j, self.functions)) for j in self.inputs]).T
        with_ridge = np.vstack([Phi, np.diag(self._ridges)])
        Q, R = spla.qr(with_ridge, mode='economic', overwrite_a=True, check_finite=False)
        return Q[: len(Phi)], R


class LinearFit:
    """The best `modes` with the given poles and inputs, their weighted `residual`, and their `cost`.

    The residual is indexed by input, output and frequency. `designs` pairs each Φ with the outputs that it serves.
    """

    def __init__(self, response: Response, modes: Modes, ridge: float) -> None:
        constant = response.at_infinity
        functions = partial_fractions(response.omega, modes.poles, constant=constant is None)
        values = response.values.T if constant is None else (response.values - constant).T
        weights = response.entry_weights
        outputs_share_weights = weights.shape[1] == 1
        groups = [slice(None)] if outputs_share_weights else [slice(i, i + 1) for i in range(weights.shape[1])]
        self.designs = [(DesignMatrix(functions, modes, weights[:, i], ridge), group) for i, group in enumerate(groups)]

        solutions, residuals = zip(*(design.solve(values[:, group]) for design, group in self.designs), strict=True)
        self.solution: Array = np.hstack(solutions)
        self.residual: Array = np.concatenate(residuals, axis=1)
        self.cost = norm(self.residual) ** 2 + (ridge * norm(self.solution[: modes.order])) ** 2
        self.modes = modes if constant is None else replace(modes, constant=constant)
        self.modes = self.modes_at(self.solution)

    def modes_at(self, X: Array) -> Modes:
        """Return the modes with the outputs in X, and with its constant if that is free."""
        modes = self.modes
        r = modes.order
        outputs = X[: len(modes.poles)].astype(complex)
        outputs[modes.paired] += 1j * X[len(modes.poles) : r]
        return replace(modes, outputs=outputs, constant=X[r:].T if len(X) > r else modes.constant)
