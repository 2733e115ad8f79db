"""Rows in NumPy and SciPy."""
