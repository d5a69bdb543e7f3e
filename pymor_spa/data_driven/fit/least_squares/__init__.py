"""The best model of a given order for noisy samples."""
