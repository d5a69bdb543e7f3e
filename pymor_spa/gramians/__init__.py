"""Gramian factors of a model."""
