"""Fits that are passive."""
