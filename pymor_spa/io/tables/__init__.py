"""Frequency responses in text tables and workbooks."""
