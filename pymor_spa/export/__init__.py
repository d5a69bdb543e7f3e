"""Models for simulators: SPICE subcircuits and functional mock-up units."""
