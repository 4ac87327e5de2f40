"""Equal-area maps of a field."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pymc_sphere.data.convention import as_field
from pymc_sphere.data.samples import land_mask
from pymc_sphere.sphere.sites import Array


def plot_map(
    field: xr.DataArray,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    label: str | None = None,
    coastlines: bool = False,
    **style: Any,
) -> Axes:
    """Map one field on the Mollweide projection, with a labelled colour bar.

    Parameters
    ----------
    field : xarray.DataArray
        A grid, drawn as cells, or scattered sites, drawn as dots. Select one time first.
    ax : matplotlib.axes.Axes, optional
        Axes made with ``projection="mollweide"`` or ``"hammer"``. The default is a new figure.
    title : str, optional
        The title.
    label : str, optional
        The colour bar's label. The default is the field's name and units.
    coastlines : bool, default False
        Whether to outline the Earth's land.
    **style
        Passed to Matplotlib, such as `cmap`, `vmin` and `vmax`. By default, values of both signs
        get a diverging scale centred on zero.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ax = ps.plots.plot_map(ps.data.winds()[0], title="January 1982", coastlines=True)
    >>> ax.get_title()
    'January 1982'
    """
    field = as_field(field)
    if field.sizes.get("time", 1) > 1:
        raise ValueError("A map shows one field. Select a time first, as in field.isel(time=0).")
    field = field.squeeze("time") if "time" in field.dims else field
    if ax is None:
        ax = plt.figure(figsize=(8, 5), layout="constrained").add_subplot(projection="mollweide")
    elif ax.name not in ("mollweide", "hammer"):
        raise ValueError('ax must be made with projection="mollweide" or "hammer".')
    low, high = float(field.min()), float(field.max())
    if low < 0 < high and "norm" not in style:
        style = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)} | style
    if "site" in field.dims or min(field.shape) < 2:
        lon, lat = xr.broadcast(field.lon, field.lat)
        dots = {"s": np.clip(20000 / field.size, 1, 30), "linewidths": 0} | style
        image = ax.scatter(_wrap(lon.T), np.radians(lat.T), c=field.to_numpy(), **dots)
    else:
        image = _draw_cells(ax, field, style)
    if coastlines:
        land = land_mask()
        land = land.isel(lon=np.argsort(_wrap(land.lon)))
        ax.contour(
            _wrap(land.lon), np.radians(land.lat), land, [0.5], colors="0.15", linewidths=0.5
        )
    ax.set_xticks(np.radians(np.arange(-120, 121, 60)), labels=[])
    ax.set_yticks(np.radians(np.arange(-60, 61, 30)))
    ax.grid(color="0.5", linewidth=0.3)
    # Users' text is shown as typed: a dollar sign does not start a formula.
    ax.set_title(title or "", parse_math=False)
    bar = ax.figure.colorbar(
        image, ax=ax, orientation="horizontal", shrink=0.6, pad=0.04, aspect=30
    )
    bar.set_label(_label(field) if label is None else label, parse_math=False)
    return ax


def _wrap(lon: xr.DataArray) -> Array:
    """Convert longitudes to radians from -π to π."""
    return np.radians((lon.to_numpy() + 180) % 360 - 180)


def _edges(centres: Array) -> Array:
    middle = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middle[0]], middle, [2 * centres[-1] - middle[-1]]])


def _draw_cells(ax: Axes, field: xr.DataArray, style: dict[str, Any]) -> Any:
    # Start the columns after their widest gap, so that a region stays in one piece.
    east = np.sort(_wrap(field.lon))
    start = east[np.argmax(np.diff(east, prepend=east[-1] - 2 * np.pi))]
    east = start + (_wrap(field.lon) - start) % (2 * np.pi)
    field = field.isel(lon=np.argsort(east)).sortby("lat")
    columns = _edges(np.sort(east))
    rows = np.radians(np.clip(_edges(field.lat.to_numpy()), -90, 90))
    # Cells that cross the map's edge are drawn on both sides, each cut at the edge.
    image = ax.pcolormesh(np.clip(columns, -np.pi, np.pi), rows, field.to_numpy(), **style)
    shared: dict[str, Any] = {**style, "vmin": None, "vmax": None, "norm": image.norm}
    for turn in (-2 * np.pi, 2 * np.pi):
        if np.ptp(copy := np.clip(columns + turn, -np.pi, np.pi)) > 0:
            ax.pcolormesh(copy, rows, field.to_numpy(), **shared)
    return image


def _label(field: xr.DataArray) -> str:
    name = field.attrs.get("long_name") or field.name or "value"
    return f"{name} ({field.attrs['units']})" if field.attrs.get("units") else str(name)
