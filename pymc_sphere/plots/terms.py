"""Maps of a fit's terms, which show the field scale by scale."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_sphere import _checks
from pymc_sphere.engine.mean import MEAN
from pymc_sphere.fits import extrapolation
from pymc_sphere.fits.fit import Fit
from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.plots.azimuthal import suitable_projection
from pymc_sphere.plots.maps import plot_map
from pymc_sphere.sphere.longitudes import meridians

# Predictions are mapped at about this many points.
_MAP_POINTS = 5000


def map_points(fit: Fit | MLEFit, projection: str) -> dict[str, Any]:
    """Choose where to predict: a grid over the data, or their own sites if it needs covariates."""
    points = fit.state.data.rows
    if needed := [name for name in fit.state.model.field_covariates if name != "time"]:
        if points.clock:
            points = points[np.unique(points.places[1], return_index=True)[1]]
        points = points[:: -(-len(points) // _MAP_POINTS)]
        covariates = {name: points.covariates[name] for name in needed}
        return {"lat": points.sites.lat, "lon": points.sites.lon, "covariates": covariates}
    lat, (east, gaps) = points.sites.lat, meridians(points.sites.lon)
    south, north = (
        -90 if projection == "south" else lat.min(),
        90 if projection == "north" else lat.max(),
    )
    # A narrow gap is no edge.
    west, width = east[0], 360 - gaps[0] * (gaps[0] > 45)
    if width == 360:
        south, north = -90 if south < -70 else south, 90 if north > 70 else north
    rows, columns = ((np.arange(count) + 0.5) / count for count in (50, _MAP_POINTS // 50))
    lon = west + max(width, 0.01) * columns
    return {"lat": south + max(north - south, 0.01) * rows, "lon": lon, "grid": True}


def sketched(fit: Fit | MLEFit) -> Fit | MLEFit:
    """Return a fit that predicts well enough for a picture, and sooner."""
    rough: Any = copy(fit)
    rough.state = fit.state.sketch
    return rough


def map_panels(count: int, projection: str) -> tuple[Figure, list[Axes]]:
    """Make a figure with room for some maps, two to a row."""
    globe, columns, rows = projection == "mollweide", min(count, 2), -(-count // 2)
    figure = plt.figure(figsize=(5.5 * columns, (4 if globe else 5.5) * rows), layout="constrained")
    kind = "mollweide" if globe else None
    return figure, [figure.add_subplot(rows, columns, k + 1, projection=kind) for k in range(count)]


def plot_terms(
    fit: Fit | MLEFit,
    *,
    terms: Sequence[str] | None = None,
    replicate: int = 0,
    time: Any = None,
    coastlines: bool = False,
    progressbar: bool = True,
) -> Figure:
    """Map the predicted mean of each term alone, and of their sum.

    Each map has its own colour scale. A model with covariates is mapped at its own sites. A
    posterior's kernel terms are kriged from 25 draws: for exact values, use `predict_summary`.

    Parameters
    ----------
    fit : Fit or MLEFit
        The fitted model.
    terms : sequence of str, optional
        The terms to show, which may include "mean". The default is all of them.
    replicate : int, default 0
        Which replicate to show, by its position among those that were fitted.
    time : optional
        For a model with time, the one to show. The default is the data's first.
    coastlines : bool, default False
        Whether to outline the Earth's land.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> model = ps.GaussianNeedlet(levels=(2, 2)) + ps.Matern(kappa=1.5)
    >>> figure = ps.plots.plot_terms(model.fit_mle(ps.data.winds()[0, 2::4, ::8]))
    >>> [ax.get_title() for ax in figure.axes[:4]]
    ['mean', 'gaussian_needlet', 'matern', 'their sum']
    """
    if not isinstance(fit, Fit | MLEFit):
        raise TypeError(f"fit must come from a model's fit or fit_mle; got {type(fit).__name__}.")
    parts, data = fit.state.model, fit.state.data
    if _checks.integer(replicate, "replicate", 0) >= len(data.values):
        raise ValueError(f"The fit has {len(data.values)} replicate(s), which count from 0.")
    every = [MEAN] * bool(parts.mean.terms) + parts.names
    names = every if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not names:
        raise ValueError(f"terms must be one or more of {every}.")
    projection = suitable_projection(data.rows.sites)
    options = map_points(fit, projection)
    if np.size(time) != 1:
        raise ValueError(f"A map shows one time, and time has {np.size(time)}. Give one.")
    if time is None and data.rows.clock:
        time = data.rows.clock.labels(data.rows.column("time").min(keepdims=True))
    options.update(time=time, quantiles=[0.5], progressbar=progressbar)
    fit = sketched(fit)
    with extrapolation.collected():
        maps = {name: fit.predict_summary(**options, terms=[name])["mean"] for name in names}
    if len(maps) > 1:
        first, *others = maps.values()
        maps["their sum"] = sum(others, first).assign_attrs(first.attrs)
    figure, axes = map_panels(len(maps), projection)
    for ax, (name, values) in zip(axes, maps.items(), strict=True):
        layer = values.isel(time=replicate, missing_dims="ignore")
        plot_map(layer, ax=ax, title=name, projection=projection, coastlines=coastlines)
    return figure
