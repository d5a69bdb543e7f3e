"""Linear systems: checks, conversions and exact transformations."""
