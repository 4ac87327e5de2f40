"""The axially symmetric term, and its fast solver for grids."""
