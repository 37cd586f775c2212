"""Rasters, whatever their format, as layers that any task can read."""
