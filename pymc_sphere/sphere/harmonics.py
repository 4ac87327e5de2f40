"""Real spherical harmonics, under the one convention that the package uses.

The harmonics are orthonormal over the unit sphere and have no Condon-Shortley phase. Order m > 0
goes with cos(m lon) and m < 0 with sin(|m| lon). The harmonic (l, m) has index l² + l + m.
"""

from functools import cache
from math import isqrt

import ducc0
import numpy as np
from numpy.typing import NDArray
from scipy.special import sph_legendre_p_all

from pymc_sphere._batches import batches
from pymc_sphere.sphere.sites import Array, Sites

# The finest accuracy that ducc0 offers at scattered sites.
_EPSILON = 3e-13
# SciPy's Legendre functions overflow not far beyond this degree.
_SCIPY_DEGREE = 600


@cache
def degrees_and_orders(lmax: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the degree and the order of each harmonic up to degree `lmax`."""
    degree = np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)
    return degree, np.arange(degree.size) - degree * (degree + 1)


def of_order(order: int, lmax: int) -> NDArray[np.intp]:
    """Return the indices of the harmonics of one order, by rising degree."""
    degree = np.arange(abs(order), lmax + 1)
    return degree * (degree + 1) + order


def legendre_table(lat: Array, lmax: int) -> Array:
    """Return the latitude factor of each harmonic, with shape (latitude, harmonic)."""
    degree, order = degrees_and_orders(lmax)
    lat, row = np.unique(lat, return_inverse=True)
    m, table = np.abs(order), np.empty((len(lat), len(degree)))
    if lmax > _SCIPY_DEGREE:
        from pyshtools.legendre import PlmON  # Takes seconds to import.

        table = np.array([PlmON(lmax, height) for height in np.sin(np.radians(lat))])
        return table[:, degree * (degree + 1) // 2 + m][row]
    for part in batches(len(lat), 2 * len(degree), 2**20):
        table[part] = sph_legendre_p_all(lmax, lmax, np.radians(90 - lat[part]))[0, degree, m].T
    return (table * np.where(m, (-1) ** m * np.sqrt(2), 1))[row]


def fourier_table(lon: Array, lmax: int) -> Array:
    """Return the longitude factor of the orders -lmax to lmax, with shape (longitude, order)."""
    angle = np.radians(lon % 360)[:, None] * np.arange(lmax + 1)
    return np.hstack([np.sin(angle[:, :0:-1]), np.cos(angle)])


def harmonic_matrix(sites: Sites, lmax: int, lmin: int = 0) -> Array:
    """Return the harmonics of degrees `lmin` to `lmax`, with shape (site, harmonic)."""
    order = degrees_and_orders(lmax)[1][lmin**2 :]
    legendre = legendre_table(sites.lat, lmax)[:, lmin**2 :]
    return np.ascontiguousarray(legendre * fourier_table(sites.lon, lmax)[:, order + lmax])


@cache
def _ducc_layout(lmax: int) -> tuple[NDArray[np.intp], NDArray[np.complex128]]:
    """Return where each real coefficient goes among ducc0's complex ones, and by what factor."""
    degree, order = degrees_and_orders(lmax)
    m = np.abs(order)
    factor = np.where(order == 0, 1, (-1.0) ** m / np.sqrt(2)) * np.where(order < 0, -1j, 1)
    return m * (2 * lmax + 1 - m) // 2 + degree, factor


def to_ducc(coefficients: Array) -> NDArray[np.complex128]:
    """Convert a real harmonic series to ducc0's complex one."""
    index, factor = _ducc_layout(isqrt(len(coefficients)) - 1)
    alm = np.zeros(index.max() + 1, dtype=complex)
    np.add.at(alm, index, factor * coefficients)
    return alm


def from_ducc(alm: NDArray[np.complex128], lmax: int) -> Array:
    """Undo `to_ducc`."""
    index, factor = _ducc_layout(lmax)
    return (alm[index] / factor).real


def _transform(coefficients: Array, sites: Sites, spin: int, mode: str) -> Array:
    alm, lmax = to_ducc(coefficients)[None], isqrt(len(coefficients)) - 1
    return ducc0.sht.synthesis_general(
        alm=alm, spin=spin, lmax=lmax, loc=sites.angles, epsilon=_EPSILON, mode=mode
    )


def synthesis(coefficients: Array, sites: Sites) -> Array:
    """Sum a harmonic series at the sites, without forming the matrix of harmonics."""
    return _transform(coefficients, sites, 0, "STANDARD")[0]


def grid_synthesis(coefficients: Array, legendre: Array, lon: Array) -> Array:
    """Sum each column's series on a grid whose latitudes gave the `legendre_table`.

    The result has shape (column, latitude, longitude).
    """
    lmax = isqrt(len(coefficients)) - 1
    rows = [of_order(m, lmax) for m in range(-lmax, lmax + 1)]
    by_order = np.array([coefficients[row].T @ legendre[:, row].T for row in rows])
    return np.tensordot(by_order, fourier_table(lon, lmax), (0, 1))


def synthesis_gradient(coefficients: Array, sites: Sites) -> tuple[Array, Array]:
    """Return the eastward and northward derivatives of a harmonic series, per radian of arc."""
    south, east = _transform(coefficients, sites, 1, "DERIV1")
    return east, -south


def adjoint(values: Array, sites: Sites, lmax: int) -> Array:
    """Sum `values` times each harmonic over the sites: the transpose of `synthesis`."""
    alm = ducc0.sht.adjoint_synthesis_general(
        map=np.ascontiguousarray(values)[None],
        spin=0,
        lmax=lmax,
        loc=sites.angles,
        epsilon=_EPSILON,
    )[0]
    return from_ducc(alm, lmax)


def gauss_rule(count: int) -> tuple[Array, Array]:
    """Return the Gauss-Legendre points in (-1, 1), ascending, and their weights."""
    # These are ten times as accurate as NumPy's.
    return -np.cos(ducc0.misc.GL_thetas(count)), ducc0.misc.GL_weights(count, 1) / (2 * np.pi)


def gauss_legendre_grid(degree: int) -> tuple[Array, Array, Array]:
    """Return latitudes, longitudes and each ring's weight per point, exact up to `degree`."""
    heights, weights = gauss_rule(degree // 2 + 1)
    lon = np.arange(degree + 1) * 360 / (degree + 1)
    return np.degrees(np.arcsin(heights)), lon, weights * 2 * np.pi / len(lon)


def zonal_series(spectrum: Array) -> Array:
    """Turn weights by degree (the last axis) into a Legendre series, by the addition theorem."""
    return spectrum * (2 * np.arange(spectrum.shape[-1]) + 1) / (4 * np.pi)
