"""Generalised least squares with a variance function and spatial correlation."""
