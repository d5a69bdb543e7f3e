"""Stage 1: a model becomes the sum of a stable part, and a part that is kept exactly."""
