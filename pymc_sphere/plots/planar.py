"""Directional semivariograms, and the windows behind a planar test of isotropy."""

from itertools import cycle

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Rectangle

from pymc_sphere.isotropy.planar.results import ContrastResult
from pymc_sphere.plots.axes import panel

# More grid lines than this would hide the data.
_MOST_LINES = 60


def plot_variogram(
    variogram: xr.Dataset, *, ax: Axes | None = None, title: str | None = None
) -> Axes:
    """Draw a semivariogram against distance, with one curve for each direction.

    Parameters
    ----------
    variogram : xarray.Dataset
        From `ps.isotropy.directional_variogram`.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.
    title : str, optional
        The title.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> region = ps.data.winds()[0].sel(lat=slice(-12, 12), lon=slice(180, 205))
    >>> ax = ps.plots.plot_variogram(ps.isotropy.directional_variogram(region, bins=6))
    >>> ax.get_xlabel()
    'distance (km)'
    """
    if not isinstance(variogram, xr.Dataset) or not {"semivariance", "distance"} <= set(variogram):
        raise TypeError("plot_variogram draws the result of ps.isotropy.directional_variogram.")
    ax = panel(ax, title)
    if "direction" not in variogram.dims:
        variogram = variogram.expand_dims("direction")
    for (direction, curve), marker in zip(variogram.groupby("direction"), cycle("os^D")):
        curve = curve.squeeze("direction").dropna("bin")
        ax.plot(curve.distance, curve.semivariance, marker=marker, ms=4, label=f"{direction:g}°")
    ax.legend(title="anticlockwise\nfrom x (east)")
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    described = variogram.semivariance.attrs
    # The unit of a semivariance has brackets of its own.
    name = [described.get("long_name", "semivariance"), described.get("units")]
    ax.set_ylabel(", in ".join(filter(None, name)), parse_math=False)
    ax.set_xlabel(_label("distance", variogram.distance.attrs.get("units")), parse_math=False)
    return ax


def plot_windows(
    result: ContrastResult, *, ax: Axes | None = None, title: str | None = None
) -> Axes:
    """Draw the data of a planar test under its cells, with one window and the lags to scale.

    Parameters
    ----------
    result : ContrastResult
        From `guan_grid`, `guan_uniform` or `maity` in `ps.isotropy`.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.
    title : str, optional
        The title.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, pymc_sphere as ps
    >>> x, y, values = np.random.default_rng(1).random((3, 300))
    >>> ax = ps.plots.plot_windows(ps.isotropy.guan_uniform(values, x=x, y=y))
    >>> ax.get_xlabel()
    'x'
    """
    if not isinstance(result, ContrastResult):
        raise TypeError(
            "plot_windows draws the result of guan_grid, guan_uniform or maity; got "
            f"{type(result).__name__}."
        )
    ax, sample = panel(ax, title, size=(7, 5), layout="compressed"), result.sample
    low, high = np.transpose([result.xlim, result.ylim])
    cell = (high - low) / result.cells
    image = _draw_values(ax, result)
    if max(result.cells) <= _MOST_LINES:
        columns, rows = map(np.linspace, low, high, np.add(result.cells, 1))
        ax.vlines(columns, *result.ylim, colors="0.6", linewidths=0.4)
        ax.hlines(rows, *result.xlim, colors="0.6", linewidths=0.4)

    sides = cell * result.window
    corner = low + cell * (np.subtract(result.cells, result.window) // 2)
    label = f"one of {result.n_windows:,} windows"
    ax.add_patch(Rectangle(tuple(corner), *sides, fill=False, ec="crimson", lw=2, label=label))
    # On a grid the lags start at a cell's centre, so that they end on others.
    start = corner + (cell * (np.array(result.window) // 2 + 0.5) if result.step else sides / 2)
    for index, lag in enumerate(result.lags * (result.step or 1)):
        ends = np.column_stack([start, start + lag])
        ax.plot(*ends, "k-o", ms=3, markevery=[1], label=None if index else "lags")

    ax.set(xlim=result.xlim, ylim=result.ylim, aspect="equal")
    names = ("x", "y") if sample.globe is None else ("east of the centre", "north of the centre")
    ax.set_xlabel(_label(names[0], sample.distance_units), parse_math=False)
    ax.set_ylabel(_label(names[1], sample.distance_units), parse_math=False)
    ax.legend(loc="upper right", framealpha=0.9, fontsize="small")
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)))
    bar.set_label(_label(sample.name, sample.units), parse_math=False)
    return ax


def _draw_values(ax: Axes, result: ContrastResult) -> ScalarMappable:
    sample = result.sample
    if result.step is None:
        size = np.clip(8000 / len(sample), 0.5, 30)
        return ax.scatter(
            sample.points[:, 0], sample.points[:, 1], c=sample.values, s=size, linewidths=0
        )
    column, row = ((sample.points - (result.xlim[0], result.ylim[0])) // result.step).astype(int).T
    grid = np.full(result.cells[::-1], np.nan)
    grid[row, column] = sample.values
    return ax.imshow(grid, origin="lower", extent=(*result.xlim, *result.ylim), alpha=0.8)


def _label(name: str, units: str | None) -> str:
    return f"{name} ({units})" if units else name
