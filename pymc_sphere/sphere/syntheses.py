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
        self._orders, self._sizes = np.concatenate(kinds), list(map(len, kinds))
        self._kinds = [slice(*ends) for ends in pairwise(np.cumsum([0, *self._sizes]))]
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
        lon, meridian = np.unique(folded, return_inverse=True)
        waves = fourier_table(lon, self._lmax).take(self._orders + self._lmax, axis=1)
        # Mirror images that follow each other are a family, and share their sums.
        starts = np.diff(meridian, prepend=-1) != 0
        family, meridians = np.cumsum(starts) - 1, meridian[starts]
        signs = np.array([x * x, x, x * y, y]).T
        edges = (np.flatnonzero(np.diff(ring)) + 1).tolist()

        def fill(own: slice, into: Array) -> None:
            series, first, last = by_ring[ring[own.start]], family[own.start], family[own.stop - 1]
            if 2 * (last + 1 - first) > len(into):
                np.matmul(waves[meridian[own]] * signs[own].repeat(self._sizes, 1), series, into)
                return
            few = waves[meridians[first : last + 1]]
            sums = np.empty((4, len(few), into.shape[1]))
            for kind, total in zip(self._kinds, sums, strict=True):
                np.matmul(few[:, kind], series[kind], out=total)
            _unfold(sums, family[own] - first, x[own], y[own], into)

        def at(run: slice) -> Array:
            first, last, _ = run.indices(len(ring))
            values = np.empty((last - first, by_ring.shape[2]))
            for start, stop in pairwise([first, *(k for k in edges if first < k < last), last]):
                fill(slice(start, stop), values[start - first : stop - first])
            return values.T

        return at
