"""Plots of the spherical isotropy test."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from pymc_sphere._checks import integer
from pymc_sphere.isotropy.spherical.result import SphereResult
from pymc_sphere.plots.axes import panel
from pymc_sphere.plots.maps import plot_map
from pymc_sphere.sphere.longitudes import wrapped
from pymc_sphere.sphere.sites import Sites


def _checked(result: Any) -> SphereResult:
    if not isinstance(result, SphereResult):
        raise TypeError(
            f"Expected the result of ps.isotropy.sphere_test, but got {type(result).__name__}."
        )
    return result


def _by_degree(values: xr.DataArray, ax: Axes | None, label: str) -> Axes:
    """Draw one dot for each coefficient, coloured by its order, and each degree's mean."""
    ax, degree, order = panel(ax), values.degree.to_numpy(), values.order.to_numpy()
    share = order / np.fmax(degree, 1)
    dots = ax.scatter(degree + 0.3 * share, values, c=np.abs(share), s=14, vmin=0, vmax=1)
    degrees = np.unique(degree)
    means = [values.to_numpy()[degree == n].mean() for n in degrees]
    ax.hlines(means, degrees - 0.4, degrees + 0.4, color="crimson", label="mean of the degree")
    ax.figure.colorbar(dots, ax=ax, label="|order| / degree (0 is zonal)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("degree")
    ax.set_ylabel(label, parse_math=False)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, frameon=False)
    return ax


def plot_spectrum(result: SphereResult, *, ax: Axes | None = None) -> Axes:
    """Plot the variance of each coefficient's innovations. Isotropy makes it flat in each degree.

    Parameters
    ----------
    result : SphereResult
        From `ps.isotropy.sphere_test`.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> result = ps.isotropy.sphere_test(ps.data.winds(), method="tracy-widom", rng=1)
    >>> ps.plots.plot_spectrum(result).get_yscale()
    'log'
    """
    units = _checked(result).innovations.attrs.get("units")
    ax = _by_degree(result.spectrum, ax, "innovation variance" + (f", ({units})²" if units else ""))
    ax.set_yscale("log")
    return ax


def plot_autoregression(result: SphereResult, *, lag: int = 1, ax: Axes | None = None) -> Axes:
    """Plot each harmonic coefficient's autoregressive coefficient.

    Parameters
    ----------
    result : SphereResult
        From `ps.isotropy.sphere_test`.
    lag : int, default 1
        Which of the autoregression's coefficients.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> result = ps.isotropy.sphere_test(ps.data.winds(), method="tracy-widom", rng=1)
    >>> ps.plots.plot_autoregression(result).get_ylabel()
    'autoregressive coefficient at lag 1'
    """
    if integer(lag, "lag", 1) > (order := _checked(result).ar.sizes["lag"]):
        raise ValueError(
            f"The test used ar_order={order}, so there is no lag {lag}. Run it with ar_order={lag}."
        )
    ax = _by_degree(result.ar.sel(lag=lag), ax, f"autoregressive coefficient at lag {lag}")
    ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    return ax


def plot_null(result: SphereResult, *, ax: Axes | None = None) -> Axes:
    """Plot the statistic against its distribution under isotropy.

    Parameters
    ----------
    result : SphereResult
        From `ps.isotropy.sphere_test`.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> result = ps.isotropy.sphere_test(ps.data.winds(), method="tracy-widom", rng=1)
    >>> ps.plots.plot_null(result).get_xlabel()
    'Tracy-Widom statistic'
    """
    null, ax = _checked(result).null_distribution, panel(ax)
    ax.hist(null, bins="auto", density=True, color="0.7", label="under isotropy")
    ax.axvline(result.critical, color="0.2", linestyle="--", label="5% critical value")
    label = f"observed: {result.statistic:.4g}"
    if result.statistic < null.max() + 3 * np.ptp(null):
        ax.axvline(result.statistic, color="crimson", label=label)
    else:
        # To scale, the null would shrink to a line.
        edge: dict[str, Any] = {"transform": ax.transAxes, "color": "crimson", "markersize": 10}
        ax.plot([0.98], [0.5], ">", label=f"{label}, off the scale", **edge)
    name = "largest eigenvalue" if result.dof > 1 else "strongest pattern, in sd"
    ax.set_xlabel(name if result.method == "rotation" else "Tracy-Widom statistic")
    ax.set_ylabel("density")
    ax.set_ylim(top=1.35 * ax.get_ylim()[1])
    ax.legend(loc="upper center", framealpha=1)
    return ax


def plot_correlations(
    result: SphereResult,
    *,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    coastlines: bool = False,
) -> Figure:
    """Map the correlation with some sites, as found and as it would be under isotropy.

    Parameters
    ----------
    result : SphereResult
        From `ps.isotropy.sphere_test`.
    lat, lon : array_like, optional
        The sites, one for each row of maps. The default is `result.worst_sites()`.
    coastlines : bool, default False
        Whether to outline the Earth's land.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> result = ps.isotropy.sphere_test(ps.data.winds(), method="tracy-widom", rng=1)
    >>> ps.plots.plot_correlations(result, lat=0, lon=-140).axes[0].get_title()
    'Anisotropic, from 0°N 140°W'
    """
    _checked(result)
    if lat is None and lon is None:
        lat, lon = result.worst_sites()[["lat", "lon"]].to_numpy().T
    if lat is None or lon is None:
        raise ValueError("Give both lat and lon, or neither.")
    sites = Sites.from_degrees(lat=lat, lon=lon)
    figure = plt.figure(figsize=(10, 3.3 * len(sites)), layout="constrained")
    rows = figure.subplots(len(sites), 2, subplot_kw={"projection": "mollweide"}, squeeze=False)
    scale: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1, "label": "correlation"}
    for axes, north, east in zip(rows, sites.lat, wrapped(sites.lon), strict=True):
        place = f"{abs(north):.3g}°{'NS'[int(north < 0)]} {abs(east):.4g}°{'EW'[int(east < 0)]}"
        maps = result.correlations(lat=north, lon=east)
        for ax, (name, values) in zip(axes, maps.items(), strict=True):
            title = f"{str(name).capitalize()}, from {place}"
            plot_map(values, ax=ax, title=title, coastlines=coastlines, **scale)
            ax.plot(*np.radians([east, north]), "+", color="yellow")
    return figure
