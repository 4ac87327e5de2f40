"""Gaussian algebra on arrays, in NumPy and Numba: whiten, condition and draw."""
