"""Gaussian fields drawn from their harmonics: the null and the alternatives of Sahoo et al."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_sphere._batches import batches
from pymc_sphere._checks import fits_in_memory, integer
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.samples import land_mask
from pymc_sphere.simulate.arguments import axis, within
from pymc_sphere.simulate.spectra import legendre_matern_spectrum
from pymc_sphere.sphere.harmonics import degrees_and_orders, grid_synthesis, legendre_table
from pymc_sphere.sphere.sites import Array, as_floats

# The numbers drawn at a time.
_BATCH = 2**22


class _Synthesis:
    """The map from standardized coefficients (time, harmonic) to Legendre-Matérn fields."""

    def __init__(self, lat: ArrayLike, n_lon: int, size: int, spectrum: Array) -> None:
        self.lat, self.size = axis(lat, "lat"), integer(size, "size", 1)
        self.lon = np.arange(integer(n_lon, "n_lon", 1)) * 360 / n_lon
        fits_in_memory(
            len(self.lat) * (self.size * n_lon + 3 * len(spectrum) ** 2),
            f"{size:,} fields of {len(self.lat):,} x {n_lon:,} to degree {len(spectrum) - 1}",
            "Draw fewer, or lower lmax.",
        )
        self.degree = degrees_and_orders(len(spectrum) - 1)[0]
        self._sd = np.sqrt(4 * np.pi * spectrum[self.degree] / (2 * self.degree + 1))
        self._legendre = legendre_table(self.lat, len(spectrum) - 1)

    def __call__(self, standard: Array) -> Array:
        return grid_synthesis((standard * self._sd).T, self._legendre, self.lon)

    def noise(self, rng: np.random.Generator, sets: int = 1) -> Iterator[tuple[slice, Array]]:
        """Yield runs of times, with their standard normal numbers (set, time, harmonic)."""
        for run in batches(self.size, max(len(self.degree), len(self.lat) * len(self.lon)), _BATCH):
            count = len(range(self.size)[run])
            yield run, rng.standard_normal((count, sets, len(self.degree))).swapaxes(0, 1)

    def draw(self, colour: Callable[..., Array], rng: Any, sets: int = 1) -> xr.DataArray:
        """Gather the fields that `colour` makes of each run of noise."""
        values = np.empty((self.size, len(self.lat), len(self.lon)))
        for run, noise in self.noise(np.random.default_rng(rng), sets):
            values[run] = colour(*noise)
        coords = {
            "lat": ("lat", self.lat, {"units": "degrees_north"}),
            "lon": ("lon", self.lon, {"units": "degrees_east"}),
        }
        return as_field(xr.DataArray(values, dims=("time", "lat", "lon"), coords=coords))


def _memory(ar: ArrayLike | str, lmax: int) -> Array:
    """Return the autoregressive coefficient of each degree."""
    if isinstance(ar, str) and ar == "sahoo":
        return np.append(0.99, 0.9 / np.sqrt(np.arange(1, lmax + 1)))
    rho = np.nan if isinstance(ar, str) else as_floats(ar, "ar")
    if np.shape(rho) not in ((), (lmax + 1,)) or not np.all(np.abs(rho) < 1):
        raise ValueError(
            f"ar must be a number strictly between -1 and 1, {lmax + 1} such numbers (one for each "
            f"degree up to lmax), or 'sahoo'; got {ar!r}."
        )
    return np.broadcast_to(rho, lmax + 1)


def legendre_matern(
    *,
    lat: ArrayLike,
    n_lon: int,
    size: int = 1,
    ar: ArrayLike | str = 0,
    lmax: int = 150,
    sigma: float = 1,
    alpha: float = 1,
    nu: float = 1,
    rng: Any = None,
) -> xr.DataArray:
    """Draw isotropic Legendre-Matérn fields, independent or autoregressive in time.

    Parameters
    ----------
    lat : array_like
        The grid's latitudes.
    n_lon : int
        The number of longitudes, which go from 0 in equal steps.
    size : int, default 1
        The number of times.
    ar : float, array_like or "sahoo", default 0
        The AR(1) coefficient, for all degrees or for each. "sahoo" is 0.9/√l, and 0.99 at degree 0.
        The series are stationary, and it is their innovations that have the covariance given.
    lmax, sigma, alpha, nu
        As for `LegendreMaternCovariance`. Sahoo et al. (2019) use ν = 0.5 and ν = 1.
    rng : int or numpy.random.Generator, optional
        The seed, or the generator.

    Returns
    -------
    xarray.DataArray
        A field with dims (time, lat, lon).

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_sphere as ps
    >>> lat = np.linspace(-90, 90, 20)
    >>> ps.simulate.legendre_matern(lat=lat, n_lon=50, size=12, nu=0.5, ar="sahoo", rng=1).shape
    (12, 20, 50)
    """
    spectrum = legendre_matern_spectrum(lmax, sigma=sigma, alpha=alpha, nu=nu)
    memory, synthesis = _memory(ar, lmax), _Synthesis(lat, n_lon, size, spectrum)
    rho, previous = memory[synthesis.degree], None

    def colour(series: Array) -> Array:
        nonlocal previous
        for now in series:
            now[:] = now / np.sqrt(1 - rho**2) if previous is None else now + rho * previous
            previous = now
        return synthesis(series)

    return synthesis.draw(colour, rng)


def correlated_degrees(
    psi: float,
    *,
    lat: ArrayLike,
    n_lon: int,
    size: int = 1,
    lmax: int = 150,
    sigma: float = 1,
    alpha: float = 1,
    nu: float = 1,
    rng: Any = None,
) -> xr.DataArray:
    """Draw the axially symmetric alternative of Sahoo et al. (2019).

    The spectrum is Legendre-Matérn, but coefficients of the same order at degrees l and l' have the
    correlation ψ^|l - l'| / 2. That moves variance from the south to the north.

    Parameters
    ----------
    psi : float
        From 0, which is isotropic, to 1.
    lat, n_lon, size, lmax, sigma, alpha, nu, rng
        As for `legendre_matern`. The paper uses ν = 0.5.

    Returns
    -------
    xarray.DataArray
        Independent fields, with dims (time, lat, lon).

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> fields = ps.simulate.correlated_degrees(0.9, lat=[-80, 80], n_lon=4, size=50, rng=1)
    >>> fields.std(["time", "lon"]).idxmax().item()
    80.0
    """
    psi = within(psi, "psi", 0, 1, "[]")
    spectrum = legendre_matern_spectrum(lmax, sigma=sigma, alpha=alpha, nu=nu)
    synthesis = _Synthesis(lat, n_lon, size, spectrum)

    def colour(chained: Array, independent: Array) -> Array:
        for n in range(1, lmax + 1):
            # All orders of degree n but the outermost two also belong to degree n - 1.
            shared = chained[:, n**2 + 1 : (n + 1) ** 2 - 1]
            shared[:] = psi * chained[:, (n - 1) ** 2 : n**2] + np.sqrt(1 - psi**2) * shared
        return synthesis((chained + independent) / np.sqrt(2))

    return synthesis.draw(colour, rng, sets=2)


def is_land(lat: Array, lon: Array) -> np.ndarray:
    """Look up a grid's points in the one-degree land mask."""
    mask = land_mask()
    mask = mask.assign_coords(lon=mask.lon % 360).sortby("lon")
    return mask.sel(lat=lat, lon=lon % 360, method="nearest").to_numpy() > 0


def land_ocean(
    epsilon: float,
    *,
    lat: ArrayLike,
    n_lon: int,
    size: int = 1,
    lmax: int = 150,
    sigma: float = 1,
    alpha: float = 1,
    nu: float = 1,
    rng: Any = None,
) -> xr.DataArray:
    """Draw the alternative of Sahoo et al. (2019) that is smoother over the Earth's oceans.

    Over land it is a Legendre-Matérn field. Over the ocean it is the same field with each degree
    l > 0 multiplied by l^(-ε).

    Parameters
    ----------
    epsilon : float
        At least 0, which is isotropic.
    lat, n_lon, size, lmax, sigma, alpha, nu, rng
        As for `legendre_matern`. The paper uses ν = 0.5.

    Returns
    -------
    xarray.DataArray
        Independent fields, with dims (time, lat, lon).

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.simulate.land_ocean(0.1, lat=[-30, 0, 30], n_lon=50, size=12, nu=0.5, rng=1).shape
    (12, 3, 50)
    """
    epsilon = within(epsilon, "epsilon", 0, np.inf, "[)")
    spectrum = legendre_matern_spectrum(lmax, sigma=sigma, alpha=alpha, nu=nu)
    synthesis = _Synthesis(lat, n_lon, size, spectrum)
    land, damping = is_land(synthesis.lat, synthesis.lon), np.fmax(synthesis.degree, 1) ** -epsilon
    return synthesis.draw(lambda z: np.where(land, synthesis(z), synthesis(z * damping)), rng)
