"""The reductors."""
