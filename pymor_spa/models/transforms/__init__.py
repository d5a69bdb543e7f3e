"""Changes of variables, of coordinates and of scale."""
