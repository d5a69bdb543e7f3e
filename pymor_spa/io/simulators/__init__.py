"""SPICE subcircuits and functional mock-up units, both from one block-diagonal form."""
