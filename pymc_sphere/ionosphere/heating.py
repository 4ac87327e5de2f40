"""Joule heating, of a given potential or of a fit's simulations (Fan et al. 2018, appendix C)."""

from math import isqrt
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere._progress import track
from pymc_sphere.data.convention import as_field, sites_of
from pymc_sphere.data.messages import warn
from pymc_sphere.ionosphere.caps import Cap
from pymc_sphere.ionosphere.conductance import Conductance
from pymc_sphere.ionosphere.electric import RADIUS, field_of
from pymc_sphere.ionosphere.series import expand, kilovolts, slopes
from pymc_sphere.ionosphere.values import by_time
from pymc_sphere.sphere.harmonics import degrees_and_orders, gauss_legendre_grid, gauss_rule
from pymc_sphere.sphere.least_squares import RingProjection
from pymc_sphere.sphere.sites import Array, Sites

if TYPE_CHECKING:
    from pymc_sphere.fits.prediction import FittedModel

_TOTAL = {"long_name": "integrated Joule heating", "units": "GW"}
# The quadrature resolves a conductance field to this harmonic degree, at the least.
_CONDUCTANCE_DEGREE = 180
# Warn if the top fifth of the degrees holds more than this share of the squared gradient.
_UNRESOLVED = 0.02


def joule_heating(
    potential: xr.DataArray,
    *,
    conductance: float | xr.DataArray,
    edge: float | None = None,
    lmax: int | None = None,
    radius: float = RADIUS,
) -> xr.Dataset:
    """Compute the Joule heating rate: the Pedersen conductance times the squared electric field.

    Parameters
    ----------
    potential, edge, lmax, radius
        As for `electric_field`.
    conductance : float or xarray.DataArray
        The height-integrated Pedersen conductivity, in siemens. A field is at true latitudes, on
        any sites that cover the region, and has the potential's times or none.

    Returns
    -------
    xarray.Dataset
        `local`, in mW/m² at the potential's sites, and `total`, its integral over the cap or the
        globe, in GW at each time. The total does not depend on the radius.

    Examples
    --------
    The potential V sin(lat) gives a total of 8π/3 Σ V²:

    >>> import numpy as np
    >>> import pymc_sphere as ps
    >>> lat, lon = np.arange(-90, 91, 30), np.arange(0, 360, 30)
    >>> potential = ps.field(10 * np.outer(np.sin(np.radians(lat)), np.ones(12)), lat=lat, lon=lon)
    >>> heating = ps.ionosphere.joule_heating(potential, conductance=3)
    >>> round(float(heating["total"]) / np.pi, 6)
    0.8
    """
    potential, radius = as_field(potential), _checks.number(radius, "radius", 0)
    cap = None if edge is None else Cap(edge)
    pedersen = Conductance(conductance, cap, potential.coords.get("time"))
    series = expand(potential, cap, lmax)
    field = field_of(series, potential, cap, radius)
    at = pedersen.at(sites_of(potential))
    siemens = np.reshape([at(time) for time in range(len(series))], potential.shape)
    # One siemens times (mV/m)² is 0.001 mW/m².
    local = 1e-3 * siemens * (field["east"].to_numpy() ** 2 + field["north"].to_numpy() ** 2)
    totals, leading = _totals(series, cap, pedersen, False), potential.dims[:1]
    variables = {
        "local": (potential.dims, local, {"long_name": "Joule heating", "units": "mW/m²"}),
        "total": (leading, totals, _TOTAL) if leading == ("time",) else ((), totals[0], _TOTAL),
    }
    return xr.Dataset(variables, potential.coords)


def simulate_heating(
    fit: "FittedModel",
    *,
    conductance: float | xr.DataArray,
    edge: float | None,
    size: int = 1000,
    large_scale: xr.DataArray | None = None,
    lmax: int = 47,
    rng: Any = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Integrate the Joule heating of new potentials from a fitted model, as in Fan's Figure 6.

    The potentials are those of ``fit.simulate``, without noise.

    Parameters
    ----------
    fit : Fit or MLEFit
        Any model without covariates, fitted to a potential in kV, or with `units` of V or mV.
    conductance : float or xarray.DataArray
        As for `joule_heating`, without times.
    edge : float or None
        What the fitted field was stretched with, or None if it is global.
    size : int, default 1000
        The number of potentials.
    large_scale : xarray.DataArray, optional
        One potential to add to each, at true latitudes, such as what was removed before the fit.
    lmax : int, default 47
        The highest degree of the simulations that counts. The default suits needlets up to level
        4. Each potential is simulated at about ``2 * lmax**2`` sites.
    rng : int or numpy.random.Generator, optional
        Makes the result repeatable.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    xarray.DataArray
        The totals in GW, along `draw`.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_sphere as ps
    >>> lat, lon = np.arange(47.5, 90, 5), np.arange(0, 360, 30)
    >>> cap = ps.field(np.random.default_rng(1).normal(size=(9, 12)), lat=lat, lon=lon, units="kV")
    >>> fit = ps.GaussianNeedlet(levels=(1, 1)).fit_mle(ps.ionosphere.stretch(cap, edge=45))
    >>> ps.ionosphere.simulate_heating(fit, conductance=5, edge=45, size=20, lmax=8, rng=1).shape
    (20,)
    """
    if not hasattr(fit, "simulate"):
        raise TypeError(f"fit must come from a model's fit or fit_mle; got {type(fit).__name__}.")
    if names := fit.state.model.covariates:
        raise ValueError(
            f"The model depends on the covariates {list(names)}, whose gradients are unknown. Pass "
            "fit.simulate(..., covariates=...) to joule_heating instead, after unstretching it."
        )
    cap, lmax = None if edge is None else Cap(edge), _checks.integer(lmax, "lmax", 1)
    pedersen, factor = Conductance(conductance, cap), kilovolts(fit.field)
    added = np.zeros((1, 1))
    if large_scale is not None:
        large_scale = as_field(large_scale)
        if large_scale.sizes.get("time", 1) > 1:
            raise ValueError("large_scale must be one potential. Select a time first.")
        added = expand(large_scale, cap, None)

    lat, lon, _ = gauss_legendre_grid(2 * lmax)
    fields = fit.simulate(lat=lat, lon=lon, grid=True, size=size, rng=rng, progressbar=progressbar)
    series = factor * RingProjection(lat, np.arange(len(lon)), 0, lmax)(by_time(fields), lmax).T
    _warn_if_unresolved(series, lmax)
    series = np.pad(series, [(0, 0), (0, max(0, added.shape[1] - series.shape[1]))])
    series[:, : added.shape[1]] += added
    totals = _totals(series, cap, pedersen, progressbar)
    return xr.DataArray(totals, {"draw": np.arange(size)}, name="total", attrs=_TOTAL)


def _warn_if_unresolved(series: Array, lmax: int) -> None:
    degree = degrees_and_orders(lmax)[0]
    power = degree * (degree + 1) * np.mean(series**2, axis=0)
    if (top := power[degree > 0.8 * lmax].sum()) > _UNRESOLVED * power.sum():
        warn(
            f"The top fifth of the degrees up to lmax={lmax} holds {top / power.sum():.0%} of the "
            "squared gradient, so finer detail may add to the heating. Raise lmax. A rough field, "
            "such as a Matérn with kappa <= 1, has no finite heating."
        )


def _totals(series: Array, cap: Cap | None, pedersen: Conductance, show: bool) -> Array:
    """Integrate each series' heating, in GW."""
    degree = 2 * (isqrt(series.shape[1]) - 1) + (0 if pedersen.uniform else _CONDUCTANCE_DEGREE)
    sites, areas = _quadrature(degree, cap)
    at, totals = pedersen.at(sites), np.empty(len(series))
    for time in track(range(len(series)), "Integrating", show):
        east, north = slopes(series[time], sites, cap)
        totals[time] = (at(time) * (east**2 + north**2)) @ areas
    # The radius cancels between the gradient and the area, and one siemens times kV² is 0.001 GW.
    return 1e-3 * totals


def _quadrature(degree: int, cap: Cap | None) -> tuple[Sites, Array]:
    """Return true sites and their solid angles, for integrands of this degree once stretched."""
    lat, lon, areas = gauss_legendre_grid(degree)
    if cap is not None:
        # The true area element is singular in sin(stretched latitude), but smooth in the latitude
        # itself, where Gauss's rule needs π/4 nodes for each degree, and a few more.
        nodes, weights = gauss_rule(int(np.pi / 4 * degree) + 16)
        lat = cap.unstretched(90 * nodes)
        areas = np.pi**2 / (cap.factor * len(lon)) * weights * np.cos(np.radians(lat))
    return Sites.on_grid(lat, lon), np.repeat(areas, len(lon))
