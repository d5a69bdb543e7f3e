"""Frequency responses: sampling, quadrature rules and the data matrices."""
