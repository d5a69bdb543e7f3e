"""Stage 1: a model becomes the sum of its stable part, and an unstable and polynomial part that is kept exactly."""
