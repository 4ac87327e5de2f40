"""Weighted Gram matrices of the harmonics, Y' diag(w) Y, without Y.

A product of two harmonics of degree at most L has degree at most 2L. So the weighted sites can be
replaced by weights on 2L + 2 Gauss-Legendre rings, where the sum separates into longitude and
latitude. Those weights are kept as *spectra*: their sums against the Fourier terms of each ring.
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from pymc_sphere._compiled import compiled, inner
from pymc_sphere._lanes import WIDTH, every, get, put
from pymc_sphere.sphere.harmonics import adjoint, degrees_and_orders, gauss_rule, legendre_table
from pymc_sphere.sphere.sites import Array, Sites


def lagrange_basis(count: int, x: Array) -> Array:
    """Return the polynomials that interpolate at `count` Gauss points, with shape (point, x)."""
    nodes, weights = gauss_rule(count)
    series = weights[:, None] * legvander(nodes, count - 1) * (np.arange(count) + 0.5)
    return series @ legvander(x, count - 1).T


@inner
def _fill(
    products: Array,
    legendre: Array,
    order: Array,
    parity: Array,
    rows: Array,
    lanes: Array,
    gram: Array,
) -> None:
    """Fill the first four of some rows, by sums over the rings."""
    count, (size, rings) = min(len(rows), WIDTH), legendre.shape
    for lane in range(count):
        for q in range(rings):
            lanes[0, q, lane] = legendre[rows[lane], q]
    for b in range(rows[0], size):
        p, n, row = np.uint64(parity[rows[0]] ^ parity[b]), np.uint64(order[b]), np.uint64(b)
        total = every(0.0)
        for q in range(rings):
            total = total + get(lanes, 0, q) * every(products[p, n, q] * legendre[row, q])
        put(lanes, 1, b, total)
    for lane in range(count):
        into, entries = gram[rows[lane], rows[lane] :], lanes[1, rows[lane] :]
        for b in range(len(into)):
            into[b] = entries[b, lane]


@compiled
def _assemble(spectra: Array, legendre: Array, order: Array, parity: Array) -> Array:
    """Fill an upper triangle, from spectra (parity, order, northern ring)."""
    (size, rings), zero = legendre.shape, spectra.shape[1] // 2
    lmax = zero // 2
    gram = np.zeros((size, size))
    lanes, rows = np.zeros((2, size + rings, WIDTH)), np.zeros(size, np.intp)
    products = np.zeros((2, 2 * lmax + 1, rings))
    for m in range(-lmax, lmax + 1):
        for n in range(-lmax, lmax + 1):
            # A product of sines and cosines is half the sum of two others.
            total, gap = abs(m) + abs(n), abs(m) - abs(n)
            if (m < 0) == (n < 0):
                first, second, sign = abs(gap), total, -1 if m < 0 else 1
            else:
                first, second, sign = -total, -abs(gap), np.sign(gap if m < 0 else -gap)
            for p in range(2):
                for q in range(rings):
                    pair = spectra[p, zero + first, q] + sign * spectra[p, zero + second, q]
                    products[p, n + lmax, q] = pair / 2
        for own in range(2):
            # Harmonics of one order and parity share their products, and so take a lane each.
            count = 0
            for a in range(size):
                if order[a] == m + lmax and parity[a] == own:
                    rows[count], count = a, count + 1
            for first in range(0, count, WIDTH):
                _fill(products, legendre, order, parity, rows[first:count], lanes, gram)
    return gram


class RingGram:
    """The map from spectra (ring, order) to the Gram matrix of degrees `lmin` to `lmax`.

    Each harmonic may be multiplied by a `factor`.
    """

    def __init__(self, lmax: int, lmin: int, factor: Array | float = 1.0) -> None:
        self.lmax = lmax
        self.heights, self.weights = gauss_rule(2 * lmax + 2)
        self.lat = np.degrees(np.arcsin(self.heights))
        degree, order = (index[lmin**2 :] for index in degrees_and_orders(lmax))
        northern = legendre_table(self.lat[lmax + 1 :], lmax)[:, lmin**2 :] * factor
        self._tables = np.ascontiguousarray(northern.T), order + lmax, (degree + order) % 2

    def __call__(self, spectra: Array) -> Array:
        """Return the lower triangle, in Fortran order."""
        # Each harmonic is even or odd about the equator, so one hemisphere will do.
        north, south = spectra[self.lmax + 1 :].T, spectra[self.lmax :: -1].T
        return _assemble(np.array([north + south, north - south], order="C"), *self._tables).T


class FixedRings:
    """Gram matrices when the weights scale fixed `spectra` at the latitudes `lat`.

    A ring may be a single site, whose spectrum is its row of the `fourier_table`.
    """

    def __init__(self, gram: RingGram, lat: Array, spectra: Array) -> None:
        self._gram = gram
        # In latitude, a term of even order is a polynomial in the height. One of odd order has the
        # ring's radius as a further factor.
        even = lagrange_basis(len(gram.lat), np.sin(np.radians(lat)))
        odd = even * np.cos(np.radians(lat)) / np.cos(np.radians(gram.lat))[:, None]
        self._parts = (even, spectra[:, ::2].copy()), (odd, spectra[:, 1::2].copy())

    def __call__(self, weights: Array) -> Array:
        """Return the lower triangle, in Fortran order."""
        moved = np.empty((len(self._gram.lat), 4 * self._gram.lmax + 1))
        for parity, (interpolation, spectra) in enumerate(self._parts):
            moved[:, parity::2] = (interpolation * weights) @ spectra
        return self._gram(moved)


class HarmonicGram:
    """Gram matrices for any weights at fixed sites, by one adjoint transform each."""

    def __init__(self, sites: Sites, lmax: int, lmin: int) -> None:
        self._sites, self._gram = sites, RingGram(lmax, lmin)
        order = degrees_and_orders(2 * lmax)[1]
        self._by_order = (order[:, None] == np.arange(-2 * lmax, 2 * lmax + 1)) * np.pi
        self._by_order[:, 2 * lmax] *= 2
        self._legendre = legendre_table(self._gram.lat, 2 * lmax) * self._gram.weights[:, None]

    def lower(self, weights: Array) -> Array:
        """Return the lower triangle, in Fortran order."""
        series = adjoint(weights, self._sites, 2 * self._gram.lmax)
        return self._gram((self._legendre * series) @ self._by_order)

    def __call__(self, weights: Array) -> Array:
        """Return Y' diag(weights) Y."""
        lower = self.lower(weights)
        return lower + np.tril(lower, -1).T
