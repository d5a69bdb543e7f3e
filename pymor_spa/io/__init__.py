"""Model files and sample files."""
