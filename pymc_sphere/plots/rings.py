"""Ring estimates against theory."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pymc_sphere.isotropy.ring_theory import ESTIMATORS, ring_moments
from pymc_sphere.plots.axes import panel


def plot_rings(
    estimate: xr.DataArray,
    cov: Callable[..., Any] | None = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
) -> Axes:
    """Plot a ring covariance or variogram against its lag, beside a model's.

    Parameters
    ----------
    estimate : xarray.DataArray
        From `ring_covariance` or `ring_variogram`, for a circle, one latitude or a pair.
        Replicates are drawn as their mean, with a band of two standard errors that takes them to
        be independent.
    cov : callable, optional
        A covariance to compare with. Where the estimator is biased, a dashed line adds the bias:
        the estimate should follow that line.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.
    title : str, optional
        The default names the latitudes.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> cov = ps.simulate.AxialCovariance()
    >>> fields = ps.simulate.axial(cov, lat=[-30, 0], n_lon=72, size=200, rng=1)
    >>> ps.plots.plot_rings(ps.isotropy.ring_covariance(fields, lat=(-30, 0)), cov).get_title()
    '30°S and 0°'
    """
    if not (
        isinstance(estimate, xr.DataArray)
        and estimate.name in ESTIMATORS
        and "lag" in estimate.dims
        and "n_lon" in estimate.coords
    ):
        raise TypeError(
            "estimate must come from ps.isotropy.ring_covariance or ps.isotropy.ring_variogram."
        )
    if estimate.sizes.get("lat", 1) > 1:
        raise ValueError("A plot shows one ring or pair. Select one, as in estimate.sel(lat=30).")
    estimate = estimate.squeeze([dim for dim in ("time", "lat") if estimate.sizes.get(dim) == 1])
    name, lag, count = str(estimate.name), estimate.lag.values, estimate.sizes.get("time", 1)
    lats = [estimate[key].item() for key in ("lat", "lat2") if key in estimate.coords]
    # The theory goes first, so that a wrong model leaves no half-drawn figure.
    theory = None
    if cov is not None:
        n_lon = estimate.n_lon.item()
        theory = ring_moments(cov, name, n_lon=n_lon, lat=lats or None, replicates=max(count, 2))
        theory = theory.sel(lag=lag)

    ax = panel(ax, " and ".join(map(_name, lats)) if title is None else title)
    if count > 1:
        mean, error = estimate.mean("time"), 2 * estimate.std("time", ddof=1) / np.sqrt(count)
        (line,) = ax.plot(lag, mean, label=f"Mean of {count:,} estimates")
        band: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(lag, mean - error, mean + error, label="± 2 standard errors", **band)
    else:
        ax.plot(lag, estimate, label="Estimate")
    if theory is not None:
        ax.plot(lag, theory.truth, "k", linewidth=1, label="Model")
        if np.abs(theory.bias).max() > 1e-6 * np.abs(theory.truth).max():
            ax.plot(lag, theory.truth + theory.bias, "k--", linewidth=1, label="Model plus bias")

    quantity = "semivariogram" if name == "variogram" else "covariance"
    quantity = f"cross-{quantity}" if len(set(lats)) > 1 else quantity
    ax.set_ylabel(", ".join([quantity.capitalize(), *name.split()[:-1]]))
    ax.set_xlabel("Lag in longitude (degrees east)")
    ax.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 1.5, 3, 6, 10]))
    ax.margins(x=0)
    ax.legend(frameon=False)
    return ax


def _name(lat: float) -> str:
    return f"{abs(lat):.4g}°{'N' if lat > 0 else 'S' if lat < 0 else ''}"
