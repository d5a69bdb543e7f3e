"""Solves with linear combinations of large matrices, direct or by multigrid, and the bases that they fill."""
