"""Stage 1: from the user's model to a stable core, and a part that is kept exactly."""
