"""Least squares fits of noisy samples."""
