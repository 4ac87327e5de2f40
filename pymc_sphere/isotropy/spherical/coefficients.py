"""A global field's harmonic coefficients, and the degrees that its sites can be trusted with."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_sphere._checks import fits_in_memory, integer, number
from pymc_sphere.data.convention import sites_of
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.data.messages import warn
from pymc_sphere.isotropy.spherical.labels import labelled
from pymc_sphere.isotropy.spherical.reading import IncompleteError, transform
from pymc_sphere.sphere.areas import band_coverage, share_near, site_coverage
from pymc_sphere.sphere.least_squares import Projection, RingProjection, ScatteredProjection
from pymc_sphere.sphere.rings import ring_order

_COVERAGE = 0.95
_NEAR = 10.0
_FEWEST_SITES = 16
DEFAULT_LMAX = 10
# Regressing on more degrees than these costs much and changes the low ones little.
_RING_LIMIT, _SCATTERED_LIMIT = 100, 40


class DegreeLimits(NamedTuple):
    """The highest degree that is regressed on, and the highest that is estimated accurately."""

    l_reg: int
    l_corr: int


def projection_for(field: xr.DataArray, lmax: int | None) -> Projection:
    """Set up least squares at a field's sites, which must cover the globe."""
    sites = sites_of(field)
    if len(sites) < _FEWEST_SITES:
        raise ValueError(
            f"The field has {len(sites)} sites, too few to estimate harmonics from. Give at least "
            f"{_FEWEST_SITES}, and better some thousands, spread over the globe."
        )
    ring = None if "site" in field.dims else ring_order(field.lon)
    coverage = site_coverage(sites) if ring is None else band_coverage(field.lat.to_numpy())
    # A dense cluster makes the usual spacing small, though the rest of the globe is well served.
    if coverage < _COVERAGE and (ring is not None or share_near(sites, _NEAR) < _COVERAGE):
        raise IncompleteError(
            f"The sites cover about {np.floor(100 * coverage):.0f}% of the sphere, and harmonics "
            f"need {_COVERAGE:.0%}. Test such a field by simulation, as ps.isotropy.sphere_test "
            "does by default."
        )
    if ring is not None:
        return RingProjection(field.lat.to_numpy(), *ring, max(_RING_LIMIT, lmax or 0))
    limit = max(_SCATTERED_LIMIT, lmax or 0)
    fits_in_memory(
        3 * min((limit + 1) ** 2, len(sites)) ** 2,
        f"Least squares to degree {limit} at scattered sites",
        "Lower lmax.",
    )
    return ScatteredProjection(sites, limit)


def accurate_degree(projection: Projection, nu: float, ceiling: int) -> int:
    """Return Sahoo's l_corr for a field of smoothness `nu`, looking no further than `ceiling`.

    The correlation is pooled over real and imaginary parts, in Schmidt's normalisation.
    """
    degree = np.arange(max(150, 3 * projection.l_reg // 2) + 1.0)
    spectrum = np.append(1.5, degree[1:] ** -(2 * nu + 1))
    signal = error = 0.0
    for n, leakage in enumerate(projection.leakage(spectrum / (2 * degree + 1))):
        # A real or an imaginary part holds half of a coefficient's variance; order 0 holds all.
        signal += (n + 1) * spectrum[n]
        error += (2 * n + 1) * (leakage.sum() + leakage[n]) / 2
        if np.sqrt(signal / (signal + error)) <= 0.999:
            return max(n - 1, 0)
        if n >= ceiling:
            break
    return n


def choose_lmax(projection: Projection, lmax: int | None) -> tuple[int, int]:
    """Check `lmax` against the sites, or choose it. Return the highest safe degree too."""
    if (lmax or 1) > projection.l_reg:
        fewer = f"Use lmax={projection.l_reg} or less, or give" if projection.l_reg else "Give"
        # A grid's limit is its resolution, which simulation cannot raise.
        raise (ValueError if isinstance(projection, RingProjection) else IncompleteError)(
            f"These sites resolve harmonics up to degree {projection.l_reg} only, which is below "
            f"lmax={lmax or 1}. {fewer} more sites, spread more evenly."
        )
    safe = accurate_degree(projection, 0.5, lmax or DEFAULT_LMAX)
    return max(safe, 1) if lmax is None else lmax, safe


def warn_if_unsafe(lmax: int, safe: int) -> None:
    """Warn of degrees that least squares estimates badly."""
    if lmax > safe:
        warn(
            f"lmax={lmax} is above {safe}, the highest degree that these sites estimate accurately "
            "for a rough field. Finer detail leaks into the degrees above it, and can make an "
            "isotropic field look anisotropic. Lower lmax or use more sites, unless the field is "
            "smooth: see ps.isotropy.degree_limits(field, nu=1)."
        )


def degree_limits(field: xr.DataArray, *, nu: float = 0.5) -> DegreeLimits:
    """Find the degrees that a field's sites resolve, by the rules of Sahoo et al. (2019).

    Parameters
    ----------
    field : xarray.DataArray
        A global field. Only its sites matter.
    nu : float, default 0.5
        The smoothness assumed: degree l adds the variance 1/l^(2ν+1). The default is as rough as
        an exponential covariance.

    Returns
    -------
    l_reg : int
        The highest degree at which least squares is stable, up to 100 on a grid and 40 at
        scattered sites.
    l_corr : int
        The highest degree up to which the estimates correlate above 0.999 with the truth.

    Notes
    -----
    The correlation is pooled over all degrees up to l_corr. On the paper's grids that comes within
    four degrees of its Table 1, where a correlation for each degree gives far lower limits.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.isotropy.degree_limits(ps.data.winds())
    DegreeLimits(l_reg=71, l_corr=37)
    """
    nu = number(nu, "nu", 0)
    projection = projection_for(Replicates.of(field).frame, None)
    return DegreeLimits(projection.l_reg, accurate_degree(projection, nu, projection.l_reg))


def harmonic_coefficients(field: xr.DataArray, *, lmax: int | None = None) -> xr.DataArray:
    """Estimate a global field's harmonic coefficients, by area-weighted least squares.

    Full rings of equally spaced longitudes take an FFT and one small solve for each order. Other
    sites are weighted by their Voronoi cells.

    Parameters
    ----------
    field : xarray.DataArray
        A global field without gaps, with or without replicates. It may be on disk or in Dask, as
        for `sphere_test`.
    lmax : int, optional
        The highest degree returned. The default is 10, or l_corr of `degree_limits` if that is
        lower. A degree above l_corr brings a warning.

    Returns
    -------
    xarray.DataArray
        Coefficients of the real orthonormal harmonics, along a dimension `harmonic` that is
        indexed by `degree` and `order`. Positive orders go with cosines of longitude, and negative
        ones with sines.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> series = ps.isotropy.harmonic_coefficients(ps.data.winds(), lmax=4)
    >>> series.shape, series.sel(degree=2).shape, series.sel(degree=2, order=-1).shape
    ((132, 25), (132, 5), (132,))
    """
    replicates, lmax = Replicates.of(field), None if lmax is None else integer(lmax, "lmax", 1)
    field, projection = replicates.frame, projection_for(replicates.frame, lmax)
    lmax, safe = choose_lmax(projection, lmax)
    warn_if_unsafe(lmax, safe)
    coefficients = transform(replicates, projection, lmax, False).coefficients
    series = labelled(coefficients.T, ("time",), lmax).rename(field.name)
    if "units" in field.attrs:
        series.attrs["units"] = field.attrs["units"]
    if "time" not in field.dims:
        return series.squeeze("time")
    return series.assign_coords(time=field.time.variable) if "time" in field.coords else series
