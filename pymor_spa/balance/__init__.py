"""Stage 3: from a model to its characteristic values and balancing bases."""
