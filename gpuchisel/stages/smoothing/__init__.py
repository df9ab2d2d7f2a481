"""Interpolating and smoothing small grids on the host, such as those with one value for each tile."""
