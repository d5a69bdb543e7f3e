"""Gramians through pyMOR's interface for Lyapunov solvers."""
