"""Galerkin projection, for dissipative models such as those of heat."""
