"""Stage 3: Hankel singular values and balancing bases, and the choice of the order."""
