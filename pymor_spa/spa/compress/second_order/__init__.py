"""Projection of a structure onto a basis of displacements."""
