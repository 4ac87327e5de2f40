"""Plots."""

from pymc_sphere.plots.maps import plot_map

__all__ = ["plot_map"]
