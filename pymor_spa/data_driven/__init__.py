"""Models from frequency samples alone."""
