"""A request for a structure's dominant modes, in the place of balanced states."""
