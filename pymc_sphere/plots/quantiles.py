"""Normal Q-Q plots: of residuals, as in Weller (2018), and of sites' series, as in Fan (2018)."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy import stats

from pymc_sphere.data.convention import as_field, sites_of
from pymc_sphere.data.missing import decode
from pymc_sphere.plots.axes import panel
from pymc_sphere.sphere.sites import Array, Sites, as_floats, site_name

# Beyond this many values, the middle of a sample is thinned.
_MOST = 2000


def plot_qq(
    values: ArrayLike | xr.DataArray,
    *,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    ax: Axes | None = None,
    title: str | None = None,
) -> Axes:
    """Plot values against a normal distribution's quantiles. Heavy tails bend away from the line.

    Each sample is scaled to mean 0 and sd 1. The band holds each point of 95% of independent
    normal samples whose mean and sd are known. Correlated values stray further.

    Parameters
    ----------
    values : array_like or xarray.DataArray
        Any numbers, such as the residuals of `ps.isotropy.remove_trend`. Missing ones are left out.
    lat, lon : array_like, optional
        For a field with replicates, such as `fit.simulate` gives: the series of the site nearest
        to each is a sample of its own.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.
    title : str, optional
        The default is none.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ax = ps.plots.plot_qq(ps.data.winds(anomalies=True), lat=[0, 50], lon=[180, 330])
    >>> ax.get_legend_handles_labels()[1][:2]
    ['0°N, 180°E', '50°N, 330°E']
    """
    samples = {"Values": values} if lat is None and lon is None else _series(values, lat, lon)
    ordered = {name: _ordered(sample, name) for name, sample in samples.items()}
    ax = panel(ax, title, size=(5.5, 5))
    for name, sample in ordered.items():
        ranks = _ranks(len(sample))
        ax.plot(_normal(ranks, len(sample)), sample[ranks - 1], ".", markersize=5, label=name)
    count = min(map(len, ordered.values()))
    x = _normal(ranks := _ranks(count), count)
    band = stats.norm.ppf(stats.beta.ppf([[0.025], [0.975]], ranks, count + 1 - ranks))
    ax.fill_between(x, *band, color="0.88", linewidth=0, label="95% band, if independent")
    ax.axline((0, 0), slope=1, color="k", linewidth=1)
    ax.set(xlabel="Normal quantile", ylabel="Standardised value")
    ax.legend(frameon=False, loc="upper left")
    return ax


def _series(values: Any, lat: Any, lon: Any) -> dict[str, Array]:
    if "time" not in (field := as_field(values)).dims:
        raise ValueError(
            "lat and lon pick sites' series, but the field has no replicates along time. Leave "
            "them out, to plot all its values."
        )
    sites, series = sites_of(field), field.to_numpy().reshape(field.sizes["time"], -1)
    nearest = Sites.from_degrees(lat=lat, lon=lon).chords(sites).argmin(axis=1)
    return {site_name(sites.lat[k], sites.lon[k]): series[:, k] for k in nearest}


def _ordered(values: Any, name: str) -> Array:
    own = values.variable if isinstance(values, xr.DataArray) else None
    own = xr.Variable("site", as_floats(values, "values").ravel()) if own is None else own
    sample = np.sort((flat := decode(own, "values").values.ravel())[~np.isnan(flat)])
    if len(sample) < 3 or sample[0] == sample[-1] or np.isinf(sample).any():
        raise ValueError(
            f"A Q-Q plot needs three or more finite values that differ. {name}: there are "
            f"{len(sample)}, of which {len(np.unique(sample[np.isfinite(sample)]))} are distinct "
            "and finite. Choose others."
        )
    return (sample - sample.mean()) / sample.std(ddof=1)


def _ranks(count: int) -> np.ndarray:
    """Return the ranks to draw, from 1: all of them, or those that keep the tails whole."""
    if count <= _MOST:
        return np.arange(1, count + 1)
    low = np.geomspace(1, count / 2, _MOST // 2).round().astype(int)
    return np.union1d(low, count + 1 - low)


def _normal(ranks: np.ndarray, count: int) -> Array:
    return stats.norm.ppf((ranks - 0.5) / count)
