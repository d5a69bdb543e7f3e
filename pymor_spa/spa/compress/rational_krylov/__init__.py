"""Rational Krylov projection, for lightly damped models."""
