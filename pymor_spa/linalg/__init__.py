"""Matrix routines that know nothing of systems."""
