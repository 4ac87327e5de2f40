"""Potentials as harmonic series on the sphere or on a stretched cap, and their gradients."""

from math import isqrt

import numpy as np
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere.data.convention import sites_of
from pymc_sphere.data.messages import warn
from pymc_sphere.ionosphere.caps import Cap, stretched_sites
from pymc_sphere.ionosphere.values import by_time, observed_sites, unit_factor
from pymc_sphere.sphere.areas import band_coverage, site_coverage
from pymc_sphere.sphere.harmonics import synthesis, synthesis_gradient
from pymc_sphere.sphere.least_squares import Projection, RingProjection, ScatteredProjection
from pymc_sphere.sphere.rings import ring_order
from pymc_sphere.sphere.sites import Array, Sites

_IN_KILOVOLTS = {"kV": 1.0, "kv": 1.0, "kilovolt": 1.0, "V": 1e-3, "volt": 1e-3, "mV": 1e-6}
_COVERAGE = 0.9
# The highest degree that is fitted unasked, on rings and at scattered sites.
_RING_LIMIT, _SCATTERED_LIMIT = 100, 40
# As shares of the potential's standard deviation: the misfit, and the variation along a cap's
# edge, above which to warn.
_MISFIT, _UNEVEN_EDGE = 0.05, 0.5


def kilovolts(potential: xr.DataArray) -> float:
    """Return what converts a potential to kV."""
    return unit_factor(potential, "potential", _IN_KILOVOLTS)


def expand(potential: xr.DataArray, cap: Cap | None, lmax: int | None) -> Array:
    """Fit a potential at true latitudes, giving coefficients in kV with shape (time, harmonic)."""
    lmax = None if lmax is None else _checks.integer(lmax, "lmax", 1)
    values = by_time(potential) * kilovolts(potential)
    present = observed_sites(values)
    values, sites = values[:, present], stretched_sites(sites_of(potential)[present], cap)
    ring = ring_order(potential.lon) if "lat" in potential.dims and present.all() else None
    rows = sites.lat[:: potential.sizes.get("lon", 1)]
    require_coverage(site_coverage(sites) if ring is None else band_coverage(rows), "potential")
    projection: Projection
    if ring is None:
        limit = lmax or _SCATTERED_LIMIT
        _checks.fits_in_memory(
            3 * min((limit + 1) ** 2, len(sites)) ** 2, f"A series of degree {limit}", "Lower lmax."
        )
        projection = ScatteredProjection(sites, limit)
    else:
        projection = RingProjection(rows, *ring, lmax or _RING_LIMIT)
    if projection.l_reg < (lmax or 1):
        raise ValueError(
            f"The potential's sites determine harmonics up to degree {projection.l_reg}, and "
            f"{lmax or 1} is needed. Give more sites, or lower lmax."
        )
    series = projection(values, projection.l_reg).T
    _warn_if_unfaithful(series, values, sites, cap)
    return series


def require_coverage(coverage: float, name: str) -> None:
    """Refuse a field that leaves part of the region, once stretched, without values."""
    if coverage < _COVERAGE:
        raise ValueError(
            f"The {name} covers about {coverage:.0%} of the region, and {_COVERAGE:.0%} is needed. "
            "For a polar cap, set edge to the latitude where the data end."
        )


def _warn_if_unfaithful(series: Array, values: Array, sites: Sites, cap: Cap | None) -> None:
    # Rounding must not count as variation in a constant potential.
    spread = np.sqrt(values.var(axis=1).mean()) + 1e-9 * np.abs(values).max()
    if cap is not None:
        height = sites.lat * np.sign(cap.pole)
        outermost = values[:, height <= np.quantile(height, 0.01)]
        if np.sqrt(outermost.var(axis=1).mean()) > _UNEVEN_EDGE * spread:
            warn(
                "The potential varies along the cap's edge, which stretching shrinks to a point, "
                "so the electric field is unreliable. Give a cap wide enough for the potential to "
                "level off, or a global field with edge=None."
            )
            return
    errors = [np.mean((synthesis(a, sites) - v) ** 2) for a, v in zip(series, values, strict=True)]
    if (misfit := np.sqrt(np.mean(errors))) > _MISFIT * spread:
        warn(
            f"The harmonics up to degree {isqrt(series.shape[1]) - 1} miss the potential by "
            f"{misfit / spread:.0%} of its standard deviation, so the electric field lacks its "
            "finest detail. Unless that is noise, raise lmax or give more sites."
        )


def slopes(series: Array, sites: Sites, cap: Cap | None) -> tuple[Array, Array]:
    """Return one series' eastward and northward derivatives at true sites, per radian of arc."""
    east, north = synthesis_gradient(series, stretched_sites(sites, cap))
    if cap is None:
        return east, north
    # Fan's appendix B, with θ measured from the cap's pole: distances grow by α along a meridian,
    # and by sin(αθ) / sin θ along a parallel. Written with sinc, that holds at the pole too.
    alpha, half_turns = cap.factor, np.abs(sites.lat - cap.pole) / 180
    return alpha * np.sinc(alpha * half_turns) / np.sinc(half_turns) * east, alpha * north
