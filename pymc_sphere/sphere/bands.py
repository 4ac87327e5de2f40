"""Replacing many sites by a few hundred rings, for sums whose weights depend on latitude alone.

Between its knots, a weight times a product of harmonics is analytic in latitude. Interpolation at
Gauss points then reproduces it to rounding error, so a sum over the sites equals a sum over those
points. The sites are read once.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pymc_sphere._batches import batches
from pymc_sphere.sphere.gram import lagrange_basis
from pymc_sphere.sphere.harmonics import fourier_table, gauss_rule
from pymc_sphere.sphere.sites import Array, Sites

_WIDEST_BAND = 30.0
# Points in a band beyond one for each radian of the fastest wave in half of it. They let the
# harmonics converge, and follow a weight that changes by a factor of 10^10.
_SPARE_POINTS = 48
_BLOCK = 2**21


def _bands(lat: Array, knots: Sequence[float]) -> Iterator[NDArray[np.intp]]:
    """Yield the sites of each band. None has a knot inside it."""
    edges = [
        edge
        for south, north in pairwise(np.unique([-90, *knots, 90]))
        for edge in np.linspace(south, north, int(np.ceil((north - south) / _WIDEST_BAND)), False)
    ]
    band = np.searchsorted(edges[1:], lat)
    for index in np.unique(band):
        yield np.flatnonzero(band == index)


def ring_spectra(
    sites: Sites, knots: Sequence[float], lmax: int, columns: Array
) -> tuple[Array, Array, Array]:
    """Return the rings' latitudes, and the Fourier sums on each ring of ones and of the `columns`.

    The first sums have shape (ring, order), to order 2 lmax. The others have shape (ring, order,
    column), to order lmax.
    """
    rings, of_ones, of_columns = [], [], []
    each = (2 * lmax + 1) * (columns.shape[1] + 2)
    for members in _bands(sites.lat, knots):
        distinct = np.unique(sites.lat[members])
        middle, half = (distinct[0] + distinct[-1]) / 2, (distinct[-1] - distinct[0]) / 2
        count = int(2 * lmax * np.radians(half)) + _SPARE_POINTS
        own = len(distinct) <= count
        rings.append(distinct if own else middle + half * gauss_rule(count)[0])
        of_ones.append(np.zeros((len(rings[-1]), 4 * lmax + 1)))
        of_columns.append(np.zeros((len(rings[-1]), 2 * lmax + 1, columns.shape[1])))
        for run in batches(len(members), each, _BLOCK):
            part = members[run]
            lat, fourier = sites.lat[part], fourier_table(sites.lon[part], 2 * lmax)
            shares = (
                (distinct[:, None] == lat) * 1.0
                if own
                else lagrange_basis(count, (lat - middle) / half)
            )
            of_ones[-1] += shares @ fourier
            terms = fourier[:, lmax : 3 * lmax + 1, None] * columns[part, None]
            of_columns[-1] += np.tensordot(shares, terms, 1)
    return np.concatenate(rings), np.concatenate(of_ones), np.concatenate(of_columns)
