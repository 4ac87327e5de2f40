"""A fit's prediction through time, at a few sites."""

from contextlib import nullcontext
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from pymc_sphere.data.cells import OUTLINE
from pymc_sphere.data.rows import Rows
from pymc_sphere.data.targets import Covariates, Every
from pymc_sphere.fits import extrapolation
from pymc_sphere.fits.fit import Fit
from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.solvers.vecchia_blocks import central
from pymc_sphere.sphere.sites import Sites, site_name

_SITES, _TIMES = 4, 150
# The default times run on past the data by this share of their span.
_AHEAD = 0.15
# Data within this chord of a site, about 60 m on the Earth, are shown with it.
_SAME_SITE = 1e-5


def plot_series(
    fit: Fit | MLEFit,
    *,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    time: ArrayLike | None = None,
    covariates: Covariates | None = None,
    progressbar: bool = True,
) -> Figure:
    """Plot the predicted mean through time, with a 90% band for new observations and any data.

    Parameters
    ----------
    fit : Fit or MLEFit
        A fit of a model with time.
    lat, lon : array_like, optional
        The sites, each of which gets a panel. The default is four of the data's, far apart.
    time : array_like, optional
        The times. The default spans the data's, and goes on a little beyond them.
    covariates : dict, optional
        As for `predict`. At the default sites, they keep their first values.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds(anomalies=True)[:12, 2::6, ::12]
    >>> fit = ps.GaussianNeedlet(levels=(1, 2), time=ps.AR1()).fit_mle(field)
    >>> [ax.get_title() for ax in ps.plots.plot_series(fit, lat=[50], lon=[330]).axes]
    ['50°N, 330°E']
    """
    if not isinstance(fit, Fit | MLEFit) or (clock := fit.state.data.rows.clock) is None:
        raise TypeError('fit must be of a model with time, such as ps.Matern(along=["time"]).')
    points, values = fit.state.data.rows, fit.state.data.values[0]
    fitted, where = points.column("time"), dict[str, Any](lat=lat, lon=lon, covariates=covariates)
    automatic = lat is None and lon is None and time is None
    if lat is None and lon is None:
        where = _spread_sites(points).keywords
        where["covariates"].pop(OUTLINE, None)
    if time is None:
        time = clock.labels(_default_times(fitted))
    where["time"] = Every(clock.labels(np.unique(clock.numbers(time))))
    with extrapolation.collected() if automatic else nullcontext():
        summary = fit.predict_summary(**where, quantiles=[0.05, 0.95], progressbar=progressbar)
    if "site" not in summary.dims:
        raise ValueError("lat and lon are a grid's axes. Give one of each for every site to plot.")
    sites = Sites.from_degrees(lat=summary["lat"], lon=summary["lon"])

    axis = clock.axis
    figure, axes = plt.subplots(
        len(sites),
        figsize=(9, 0.6 + 1.8 * len(sites)),
        sharex=True,
        squeeze=False,
        layout="constrained",
    )
    when, chords = axis(clock.numbers(summary["time"])), sites.chords(points.places[0])
    for k, ax in enumerate(axes[:, 0]):
        own, near = summary.isel(site=k), (chords[k] < _SAME_SITE)[points.places[1]]
        ax.fill_between(when, *own["quantiles"].values, alpha=0.25, linewidth=0, label="90% band")
        ax.plot(when, own["mean"].values, label="predicted mean")
        ax.plot(axis(fitted[near]), values[near], ".", color="0.15", markersize=4, label="data")
        ax.set_title(site_name(sites.lat[k], sites.lon[k]))
        ax.set_ylabel(str(fit.field.attrs.get("units", "")), parse_math=False)
    unit = f" ({clock.units})" if clock.units and not clock.dated else ""
    ax.set_xlabel("Time" + unit, parse_math=False)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


def _spread_sites(points: Rows) -> Rows:
    """Pick sites far apart, from the half that has the most data."""
    _, first, counts = np.unique(points.places[1], return_index=True, return_counts=True)
    first = first[counts >= np.median(counts)]
    return points[first[central(points.sites[first].vectors, min(_SITES, len(first)))]]


def _default_times(fitted: np.ndarray) -> np.ndarray:
    """Take the data's own times if they are few, since the band narrows at each."""
    known, span = np.unique(fitted), np.ptp(fitted)
    if len(known) > _TIMES:
        return np.linspace(known[0], known[-1] + _AHEAD * span, _TIMES)
    steps = np.arange(1, 1 + np.ceil(_AHEAD * len(known)))
    return np.append(known, known[-1] + np.median(np.diff(known)) * steps)
