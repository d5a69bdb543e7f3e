"""A stable Loewner interpolant of samples, and the adaptive choice of their frequencies."""
