"""Stage 4: the reduced model from given bases, and the maps between full and reduced states."""
