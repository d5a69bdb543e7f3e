"""Judging a reduced model: figures and plots."""
