"""Blockwise passes over rasters: design, prediction, aggregation and comparison."""
