"""Dividing a small model, by its Schur form."""
