"""Stage 4: from bases and a matching point to the reduced model."""
