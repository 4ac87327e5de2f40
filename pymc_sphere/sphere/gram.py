"""Weighted Gram matrices of the harmonics, Y' diag(w) Y, at a cost linear in the sites.

A product of two harmonics of degree at most L has degree at most 2L. So the weights matter only
through their harmonic coefficients up to 2L, and the sum over the sites equals a sum over a small
Gauss-Legendre grid, where it separates into longitude and latitude.
"""

import numpy as np

from pymc_sphere.sphere.harmonics import (
    adjoint,
    degrees_and_orders,
    fourier_table,
    gauss_legendre_grid,
    legendre_table,
)
from pymc_sphere.sphere.sites import Array, Sites


class HarmonicGram:
    """The map from weights at fixed sites to the Gram matrix of degrees `lmin` to `lmax`."""

    def __init__(self, sites: Sites, lmax: int, lmin: int) -> None:
        self.sites, self.lmax = sites, lmax
        lat, lon, ring_weight = gauss_legendre_grid(4 * lmax)
        self._wide_legendre = legendre_table(lat, 2 * lmax) * ring_weight[:, None]
        wide_order = degrees_and_orders(2 * lmax)[1] + 2 * lmax
        self._wide_fourier = np.ascontiguousarray(fourier_table(lon, 2 * lmax)[:, wide_order].T)
        self._fourier = fourier_table(lon, lmax)
        self._legendre = np.ascontiguousarray(legendre_table(lat, lmax)[:, lmin**2 :].T)
        self._order = degrees_and_orders(lmax)[1][lmin**2 :] + lmax
        self._rows = [np.flatnonzero(self._order == m) for m in range(2 * lmax + 1)]

    def __call__(self, weights: Array) -> Array:
        """Return Y' diag(weights) Y."""
        series = adjoint(weights, self.sites, 2 * self.lmax)
        on_grid = (self._wide_legendre * series) @ self._wide_fourier
        gram = np.empty((len(self._order),) * 2)
        for m, rows in enumerate(self._rows):
            by_order = self._fourier.T @ (on_grid * self._fourier[:, m]).T
            gram[rows] = self._legendre[rows] @ (by_order[self._order] * self._legendre).T
        return gram
