"""Gaussian fields with a given axially symmetric covariance, on the sphere and on the circle."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from pymc_sphere._batches import batches
from pymc_sphere._checks import fits_in_memory, integer
from pymc_sphere.data.coordinates import DEGREES, LONG_NAMES, Axis
from pymc_sphere.simulate import blocks
from pymc_sphere.simulate.arguments import Covariance, axis, on_circle, on_sphere
from pymc_sphere.simulate.covariances import AxialCovariance, fourier_coefficients
from pymc_sphere.sphere.rings import ring_order
from pymc_sphere.sphere.sites import Array

# Without a closed form, the series takes its coefficients from a ring of at least this many
# points, and of this many for each order.
_FINE_RING, _POINTS_PER_ORDER = 4096, 16
# Numbers drawn at a time, and how many arrays of that size a draw holds at once.
_DRAW_BATCH, _WORK_ARRAYS = 2**23, 5
# Factoring one block takes about as much room as this many more.
_WORK_BLOCKS = 16


class AxialSimulator:
    """A covariance factored on a grid, to draw from as often as needed.

    It holds about ``n_lat² * n_lon / 2`` numbers. Drawing costs far less than factoring.

    Parameters
    ----------
    cov, lat, n_lon, lon, max_order
        As for `axial`.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_sphere as ps
    >>> cov = ps.simulate.IsotropicCovariance(family="exponential", length_scale=0.5)
    >>> simulator = ps.simulate.AxialSimulator(cov, lat=np.linspace(-90, 90, 19), n_lon=36)
    >>> rng = np.random.default_rng(1)
    >>> [simulator.draw(size=10, rng=rng).shape for _ in range(2)]
    [(10, 19, 36), (10, 19, 36)]
    """

    def __init__(
        self,
        cov: Covariance,
        *,
        lat: ArrayLike,
        n_lon: int | None = None,
        lon: ArrayLike | None = None,
        max_order: int | None = None,
    ) -> None:
        cov = on_sphere(cov)
        self._lat, self._lon = axis(lat, "lat"), _longitudes(n_lon, lon)
        self._terms = _count_terms(self._lon, max_order)
        # The series has no ring to take columns from.
        self._columns = _ring_positions(self._lon) if max_order is None else None
        _check_room(1, self._lat.size, self._lon.size, self._terms)

        orders = self._terms // 2 + 1
        scale = blocks.largest_variance(cov, self._lat)
        spectrum: blocks.Spectrum
        if max_order is None:
            spectrum = blocks.ring_spectrum(cov, self._terms, scale)
        elif type(cov) is AxialCovariance:
            spectrum = partial(fourier_coefficients, cov, order=np.arange(orders))
        else:
            fine = fft.next_fast_len(max(_FINE_RING, _POINTS_PER_ORDER * orders), real=True)
            spectrum = blocks.ring_spectrum(cov, fine, scale)
        self._factors = blocks.factor(blocks.tabulate(spectrum, self._lat, orders), scale)

    def __repr__(self) -> str:
        kind = "exact" if self._columns is not None else f"to order {self._terms // 2}"
        return f"<AxialSimulator on {self._lat.size} x {self._lon.size} points, {kind}>"

    def draw(self, size: int = 1, *, rng: Any = None) -> xr.DataArray:
        """Draw `size` independent fields, with dims (time, lat, lon).

        Pass one `numpy.random.Generator` as `rng` to every call for new fields each time.
        """
        size, rng = integer(size, "size", 1), np.random.default_rng(rng)
        n_lat, n_lon = self._lat.size, self._lon.size
        _check_room(size, n_lat, n_lon, self._terms)
        values = np.empty((size, n_lat, n_lon))
        for run in batches(size, n_lat * max(n_lon, self._terms), _DRAW_BATCH):
            values[run] = self._colour(rng.standard_normal((len(values[run]), n_lat, self._terms)))
        coords = {"lat": _coordinate(self._lat, "lat"), "lon": _coordinate(self._lon, "lon")}
        return xr.DataArray(values, dims=("time", "lat", "lon"), coords=coords)

    def _colour(self, white: Array) -> Array:
        """Map white noise of shape (time, lat, term) linearly to fields."""
        # The transform of real noise is real at order 0 and at the Nyquist order, and has unit
        # variance at every order, so neither needs a case of its own.
        w = np.ascontiguousarray(fft.rfft(white, norm="ortho").T)
        for run in batches(len(w), self._lat.size**2, blocks.CACHED):
            w[run] = blocks.unpack(self._factors[run]) @ w[run]
        if self._columns is not None:
            return fft.irfft(w.T, self._terms, norm="forward")[..., self._columns]
        # Equation 5.7.
        w[1:] *= 2
        values = np.empty((*white.shape[:2], self._lon.size))
        for run in batches(self._lon.size, len(w), _DRAW_BATCH // 4):
            waves = np.exp(1j * np.outer(np.radians(self._lon[run]), np.arange(len(w))))
            values[..., run] = np.tensordot(waves, w, 1).real.T
        return values


def axial(
    cov: Covariance,
    *,
    lat: ArrayLike,
    n_lon: int | None = None,
    lon: ArrayLike | None = None,
    max_order: int | None = None,
    size: int = 1,
    rng: Any = None,
) -> xr.DataArray:
    """Draw Gaussian fields of mean zero with any axially symmetric covariance, exactly.

    Parameters
    ----------
    cov : callable
        ``cov(lat1, lat2, dlon)``, such as an `AxialCovariance` or an `IsotropicCovariance`. It is
        given arrays of degrees that broadcast, with ``dlon = lon1 - lon2`` in (-180, 180].
    lat : array_like
        The grid's latitudes, in any order and at any spacing.
    n_lon : int, optional
        The number of longitudes, which go from 0 in equal steps.
    lon : array_like, optional
        The longitudes themselves, instead of `n_lon`. Without `max_order` they must go all the
        way round in equal steps, in any convention and order.
    max_order : int, optional
        Cut the Fourier series in longitude after this order. That allows any longitudes, and
        loses the variance of the higher orders.
    size : int, default 1
        The number of independent fields.
    rng : int or numpy.random.Generator, optional
        The seed, or the generator.

    Returns
    -------
    xarray.DataArray
        A field with dims (time, lat, lon).

    Raises
    ------
    ValueError
        If `cov` is not symmetric, or not positive semi-definite on the grid.
    MemoryError
        If the factors and the fields cannot fit in the machine's memory.

    See Also
    --------
    AxialSimulator : Keep the factors, for more draws later.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> cov = ps.simulate.AxialCovariance(model=1, c1=1, c2=1, a=1, u=1, p=0.5)
    >>> ps.simulate.axial(cov, lat=[-30, 0, 30], n_lon=100, size=500, rng=1).shape
    (500, 3, 100)
    >>> ps.simulate.axial(cov, lat=[-30, 0, 30], lon=[-5, 12.5], max_order=40, rng=1).shape
    (1, 3, 2)
    """
    # Factoring can take a minute, so what would stop the draw is found first.
    size, rng = integer(size, "size", 1), np.random.default_rng(rng)
    columns = _longitudes(n_lon, lon)
    _check_room(size, axis(lat, "lat").size, columns.size, _count_terms(columns, max_order))
    simulator = AxialSimulator(cov, lat=lat, n_lon=n_lon, lon=lon, max_order=max_order)
    return simulator.draw(size, rng=rng)


def circle(
    cov: Callable[[Any], Any], *, n_lon: int, size: int = 1, rng: Any = None
) -> xr.DataArray:
    """Draw a stationary Gaussian process of mean zero on the circle, exactly.

    Parameters
    ----------
    cov : callable
        ``cov(dlon)``, such as a `CircleCovariance`. It is given degrees in (-180, 180].
    n_lon : int
        The number of points, which go from 0 in equal steps.
    size : int, default 1
        The number of independent draws.
    rng : int or numpy.random.Generator, optional
        The seed, or the generator.

    Returns
    -------
    xarray.DataArray
        With dims (time, lon).

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.simulate.circle(ps.simulate.CircleCovariance(), n_lon=48, size=500, rng=1).shape
    (500, 48)
    """
    ring = axial(on_circle(cov), lat=[0], n_lon=integer(n_lon, "n_lon", 1), size=size, rng=rng)
    return ring.squeeze("lat", drop=True)


def _count_terms(lon: Array, max_order: int | None) -> int:
    """Return how many normal numbers each latitude takes."""
    return lon.size if max_order is None else 2 * integer(max_order, "max_order", 0) + 1


def _check_room(size: int, n_lat: int, n_lon: int, terms: int) -> None:
    orders = terms // 2 + 1
    factors = (orders + _WORK_BLOCKS) * n_lat**2
    fits_in_memory(
        factors,
        f"Factoring {orders:,} orders at {n_lat:,} latitudes",
        "Use fewer latitudes, or keep only the lower orders with max_order.",
    )
    work = _WORK_ARRAYS * max(n_lat * max(n_lon, terms), _DRAW_BATCH)
    fits_in_memory(
        factors + work + size * n_lat * n_lon,
        f"{size:,} fields of {n_lat:,} x {n_lon:,}",
        "Draw fewer at a time from a ps.simulate.AxialSimulator.",
    )


def _longitudes(n_lon: int | None, lon: ArrayLike | None) -> Array:
    if lon is not None and n_lon is None:
        return axis(lon, "lon")
    if lon is not None or n_lon is None:
        raise TypeError("Give either n_lon, the number of longitudes, or lon, their values.")
    count = integer(n_lon, "n_lon", 1)
    return np.arange(count) * 360 / count


def _ring_positions(lon: Array) -> NDArray[np.intp]:
    """Return each longitude's place in the eastward ring."""
    if (ring := ring_order(lon)) is None:
        raise ValueError(
            "An exact draw needs longitudes that go once round the globe in equal steps, but "
            f"these {lon.size} span {lon.min():g} to {lon.max():g}. Draw a full ring and select "
            "from it, or give max_order for a truncated series at any longitudes."
        )
    return np.argsort(ring[0])


def _coordinate(values: Array, name: Axis) -> xr.Variable:
    return xr.Variable(name, values, {"standard_name": LONG_NAMES[name], "units": DEGREES[name]})
