"""Dividing a large model, by deflating the few poles that have to go."""
