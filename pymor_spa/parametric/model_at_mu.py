"""An affine model at one value of its parameters, and the proof that it is dissipative there."""

from dataclasses import replace

from pymor.parameters.base import Mu

from pymor_spa.linalg.machine import in_parallel
from pymor_spa.linalg.precision import DOUBLE
from pymor_spa.models.affine.system import AffineSystem
from pymor_spa.models.projection import Projection
from pymor_spa.models.transforms.cayley import continuous_pencil
from pymor_spa.pencils.galerkin_space import GalerkinSpace
from pymor_spa.pencils.inertia import Dissipation
from pymor_spa.pencils.pencil import Pattern, ReusableAnalysis
from pymor_spa.spa.compress.galerkin.model import dissipative_schur_form, stacked_ports, with_projected_ports

#: The symbolic factorizations that the next value can reuse: that of the pencil, and that of its symmetric part.
ReusableAnalyses = tuple[ReusableAnalysis | None, Pattern | None]


class ModelAtMu:
    """The matrices and the pencil at one value μ."""

    def __init__(
        self, affine: AffineSystem, mu: Mu, precision: float = DOUBLE, reused: ReusableAnalyses = (None, None)
    ) -> None:
        self._affine = affine
        self.mu = mu
        self.system = replace(affine.at(mu), precision=precision)
        pencil_analysis, symmetric_pattern = reused
        pencil = continuous_pencil(self.system, pencil_analysis)
        self.pencil = pencil
        if pencil.symmetric:  # then the proof is the factorization of A
            proof = Dissipation(pencil)
        else:
            proof, _ = in_parallel(lambda: Dissipation(pencil, symmetric_pattern), lambda: pencil.A_factorization)
        #: A factorization of the symmetric part of A, or `None` unless the model is strictly dissipative.
        self.dissipation = None if pencil.A_factorization is None else proof.factorization
        self.reusable_analyses: ReusableAnalyses = (pencil.reusable_analysis(), proof.pattern)

    def projection(self, space: GalerkinSpace) -> Projection:
        """Return the Galerkin model in Schur form, on a space from `AffineSystem.empty_space`."""
        A, E = self._affine.projected_pencil(space)
        projected = with_projected_ports(self.system, stacked_ports(self.system), space.basis)
        projected = replace(projected, A=A.at(self.mu), E=E.at(self.mu))
        return dissipative_schur_form(projected, self.pencil.symmetric).lazy().embedded(space.basis, space.basis)
