"""The series of a region's mean or total, with its band."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from pymc_sphere import _checks
from pymc_sphere.data.clock import Clock, written
from pymc_sphere.plots.axes import panel
from pymc_sphere.plots.maps import label_of

# Up to this many times, each gets a mark.
_MARKED = 30


def _axis(ax: Axes, time: xr.DataArray) -> Any:
    """Return where the times lie. Mere names are spaced evenly."""
    if (clock := Clock.find(time)) is None:
        ax.set_xticks(range(len(time)), written(time.to_numpy()), parse_math=False)
        return np.arange(len(time))
    unit = f" ({clock.units})" if clock.units and not clock.dated else ""
    ax.set_xlabel("Time" + unit, parse_math=False)
    if not (clock.dated or np.any(clock.numbers(time) % 1)):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    along = clock.axis(clock.numbers(time))
    if along.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return along


def plot_area(
    draws: xr.DataArray,
    *,
    probability: float = 0.9,
    ax: Axes | None = None,
    title: str | None = None,
) -> Axes:
    """Plot each region's series, as its median and a band. Without times, each gets an interval.

    Parameters
    ----------
    draws : xarray.DataArray
        What `predict_area` returned, or anything computed from it, such as its anomalies.
    probability : float, default 0.9
        That of the band, which holds at each time by itself.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    title : str, optional
        The default says what the band is.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> fit = ps.Matern(kappa=1.5).fit_mle(ps.data.winds()[:12, 2::4, ::8], progressbar=False)
    >>> ps.plots.plot_area(fit.predict_area({"lat": (-20, 20)}, rng=1)).get_title()
    'Median and 90% band'
    """
    dims = set(getattr(draws, "dims", ()))
    if not {"chain", "draw"} <= dims <= {"chain", "draw", "time", "region"}:
        raise TypeError(
            "draws must be what fit.predict_area returns, with the dims chain and draw, and "
            f"perhaps time and region; got {type(draws).__name__} with {sorted(map(str, dims))}."
        )
    (probability,) = _checks.probabilities([probability], "probability")
    levels = 0.5 + np.array([-0.5, 0, 0.5]) * probability
    limits = draws.quantile(levels, ["chain", "draw"])
    limits = limits if "region" in dims else limits.expand_dims("region")
    names = written(draws["region"].to_numpy()) if "region" in dims else [""]
    kind = "band" if "time" in dims else "interval"
    ax = panel(ax, f"Median and {100 * probability:g}% {kind}" if title is None else title)
    if "time" not in dims:
        low, middle, high = limits.transpose("quantile", "region").to_numpy()
        ax.errorbar(middle, range(len(names)), xerr=[middle - low, high - middle], fmt="o")
        ax.set_yticks(range(len(names)), names, parse_math=False)
        ax.set_ylim(len(names) - 0.5, -0.5)
        ax.set_xlabel(label_of(draws), parse_math=False)
        return ax
    along, lines = _axis(ax, draws["time"]), []
    order = np.argsort(along)
    for low, middle, high in limits.transpose("region", "quantile", "time").to_numpy()[..., order]:
        lines += ax.plot(along[order], middle, marker="." if len(along) <= _MARKED else "")
        colour = lines[-1].get_color()
        ax.fill_between(along[order], low, high, color=colour, alpha=0.25, linewidth=0)
    ax.set_ylabel(label_of(draws), parse_math=False)
    if "region" in dims:
        # Matplotlib would hide a name that starts with an underscore.
        legend = ax.legend(lines, ["-"] * len(lines), frameon=False)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, parse_math=False)
    return ax
