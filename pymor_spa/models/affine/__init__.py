"""Models that depend affinely on parameters, and the ranges of those."""
