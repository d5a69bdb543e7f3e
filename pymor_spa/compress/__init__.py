"""Stage 2: from a large core to a dense intermediate model, its bases, and how far it may be off."""
