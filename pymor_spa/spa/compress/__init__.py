"""Stage 2: a large stable part becomes a dense model, with an estimate of its error."""
