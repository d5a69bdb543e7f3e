"""Stage 5: the reduced model against the original."""
