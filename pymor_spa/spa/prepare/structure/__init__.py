"""Dividing a second-order model, by its modes."""
