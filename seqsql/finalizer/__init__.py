"""Moments to result rows, in NumPy or in SQL."""
