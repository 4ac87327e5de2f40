"""Summing thousands of harmonic series at once, as a map of posterior draws needs.

On a ring, each series is a Fourier series. Its sines and cosines of odd and even order make four
sums, which at the longitudes ±λ and 180° ± λ differ only in sign: four sites for the work of one.
"""

from collections.abc import Callable
from copy import copy
from itertools import pairwise
from math import isqrt
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pymc_sphere._compiled import compiled
from pymc_sphere._threads import share
from pymc_sphere.sphere.harmonics import fourier_table, harmonic_matrix, legendre_table, of_order
from pymc_sphere.sphere.sites import Array, Sites

# From this many sites to a latitude, it pays to sum over the degrees first.
_LONG_RING = 100


def _fold(lon: Array) -> tuple[Array, Array, Array]:
    """Reflect longitudes into [0, 90], and give the signs of their cosines and sines."""
    east = lon % 360
    half = np.minimum(east, 360 - east)
    # Mirror images, such as 0.1 and 179.9, must not be parted by rounding.
    folded = np.minimum(half, 180 - half).round(12)
    return folded, np.where(half > 90, -1.0, 1.0), np.where(east > 180, -1.0, 1.0)


def quickest_order(sites: Sites) -> NDArray[np.intp]:
    """Order sites ring by ring, with mirror images together."""
    return np.lexsort((_fold(sites.lon)[0], sites.lat))


@compiled
def _unfold(sums: Array, which: NDArray[np.intp], x: Array, y: Array, into: Array) -> None:
    for i in range(len(into)):
        j, p, q = which[i], x[i], y[i]
        for k in range(into.shape[1]):
            cosines, sines = sums[0, j, k] + p * sums[1, j, k], p * sums[2, j, k] + sums[3, j, k]
            into[i, k] = cosines + q * sines


class Syntheses:
    """Many series, as columns, to be summed at one lot of a few thousand sites after another."""

    def __init__(self, coefficients: Array) -> None:
        self._lmax = lmax = isqrt(len(coefficients)) - 1
        up = np.arange(lmax + 1)
        kinds = up[::2], up[1::2], -up[2::2], -up[1::2]
        self._orders = np.concatenate(kinds)
        self._kinds = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, kinds)]))]
        rows = [of_order(m, lmax) for m in self._orders]
        self._rows, self._edges = np.concatenate(rows), np.cumsum(list(map(len, rows)))[:-1]
        self._coefficients = coefficients[self._rows]

    def plus(self, coefficients: Array) -> Self | None:
        """Add other series, unless they reach a higher degree."""
        if len(coefficients) > len(self._rows):
            return None
        total = copy(self)
        total._coefficients = self._coefficients.copy()
        total._coefficients[np.argsort(self._rows)[: len(coefficients)]] += coefficients
        return total

    def _by_ring(self, lat: Array) -> Array:
        """Sum over the degrees, for the shape (ring, order, column)."""
        legendre = np.hsplit(legendre_table(lat, self._lmax)[:, self._rows], self._edges)
        series = np.split(self._coefficients, self._edges)
        found = np.empty((len(lat), len(series), self._coefficients.shape[1]))
        share(lambda m: np.matmul(legendre[m], series[m], out=found[:, m]), range(len(series)))
        return found

    def _waves(self, lon: Array) -> Callable[[slice], Array]:
        distinct, meridian = np.unique(lon, return_inverse=True)
        table = fourier_table(distinct, self._lmax).take(self._orders + self._lmax, axis=1)
        return lambda sites: table[meridian[sites]]

    def __call__(self, sites: Sites) -> Callable[[slice], Array]:
        """Prepare to sum at any run of these sites, with the shape (column, site).

        Each site's values lie side by side.
        """
        lat, ring = np.unique(sites.lat, return_inverse=True)
        if len(sites) < _LONG_RING * len(lat) or np.count_nonzero(np.diff(ring)) >= len(lat):
            return lambda run: (
                (harmonic_matrix(sites[run], self._lmax)[:, self._rows] @ self._coefficients).T
            )
        by_ring, (folded, x, y) = self._by_ring(lat), _fold(sites.lon)
        waves, folded_waves = self._waves(sites.lon), self._waves(folded)

        def fill(own: slice, into: Array) -> None:
            _, first, which = np.unique(folded[own], return_index=True, return_inverse=True)
            series = by_ring[ring[own.start]]
            if 2 * len(first) > len(into):
                np.matmul(waves(own), series, out=into)
                return
            few, sums = folded_waves(own)[first], np.empty((4, len(first), into.shape[1]))
            for kind, total in zip(self._kinds, sums, strict=True):
                np.matmul(few[:, kind], series[kind], out=total)
            _unfold(sums, which, x[own], y[own], into)

        def at(run: slice) -> Array:
            values = np.empty((len(rings := ring[run]), by_ring.shape[2]))
            for start, stop in pairwise([0, *np.flatnonzero(np.diff(rings)) + 1, len(rings)]):
                fill(slice(run.start + start, run.start + stop), values[start:stop])
            return values.T

        return at
