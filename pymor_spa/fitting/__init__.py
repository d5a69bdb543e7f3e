"""Stable rational models of samples, in modal form."""
