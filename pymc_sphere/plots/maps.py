"""Equal-area maps of a field."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PathCollection
from matplotlib.layout_engine import ConstrainedLayoutEngine
from numpy.typing import ArrayLike

from pymc_sphere.data.convention import as_field, sites_of
from pymc_sphere.plots.axes import panel
from pymc_sphere.plots.cells import painted
from pymc_sphere.plots.outlines import draw_outlines
from pymc_sphere.plots.views import DEGREES, GLOBES, POLES, View, label_globe
from pymc_sphere.sphere.longitudes import meridians, wrapped
from pymc_sphere.sphere.sites import Array

# The least area of a dot with an outline, in square points.
_OUTLINED = 5
# Cells are drawn with straight sides, so wider ones than this many degrees are split.
_STRAIGHT = 2.5
# A scale is centred on zero if the values reach this share as far on one side as on the other.
_BALANCED = 0.5
# The room for the longitudes below a map, in inches.
_LABELS = 0.33


def plot_map(
    field: xr.DataArray,
    *,
    projection: str = "auto",
    ax: Axes | None = None,
    title: str | None = None,
    label: str | None = None,
    coastlines: bool = False,
    **style: Any,
) -> Axes:
    """Map one field on an equal-area projection, with a labelled colour bar.

    Parameters
    ----------
    field : xarray.DataArray
        A grid, drawn as cells, or scattered sites, drawn as dots. Select one time first.
    projection : {"auto", "mollweide", "north", "south", "regional"}, default "auto"
        "auto" follows where the field has values, and hides none of them. "mollweide" shows the
        globe. "north" and "south" look down on a pole, as far out as the field has values, and no
        further than the equator. "regional" looks down on the field's centre.
    ax : matplotlib.axes.Axes, optional
        Cartopy's axes keep their own projection, and any extent that was set. So do Matplotlib's
        "mollweide" and "hammer". Plain axes are filled with a map. The default is a new figure.
    title : str, optional
        The title.
    label : str, optional
        The colour bar's label. The default is the field's name and units.
    coastlines : bool, default False
        Whether to draw the Earth's coasts, lakes and borders. They are bundled with the package.
    **style
        Passed to Matplotlib, such as `cmap`, `vmin` and `vmax`. By default, values that lie about
        evenly on both sides of zero get a diverging scale, centred there.

    Returns
    -------
    matplotlib.axes.Axes
        For the whole globe, Matplotlib's own, whose coordinates are radians. Otherwise Cartopy's:
        draw on them in degrees with ``transform=cartopy.crs.PlateCarree()``.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ax = ps.plots.plot_map(ps.data.winds()[0], title="January 1982", coastlines=True)
    >>> ax.get_title()
    'January 1982'
    >>> ax = ps.plots.plot_map(ps.data.winds()[0].sel(lat=slice(-90, -50)))
    >>> ax.projection.proj4_params["lat_0"]
    -90.0
    """
    field = as_field(field)
    if field.sizes.get("time", 1) > 1:
        raise ValueError("A map shows one field. Select a time first, as in field.isel(time=0).")
    field = painted(field.squeeze("time") if "time" in field.dims else field)
    view = view_of(field, projection)
    if ax is None:
        ax = view.figure(1, 1, 7)[1][0]
    elif ax.name == "rectilinear":
        ax = view.inside(ax)
    elif ax.name in GLOBES and projection in ("auto", "mollweide"):
        label_globe(ax)
    elif not hasattr(ax, "projection"):
        raise ValueError(
            f'With projection="{projection}", make ax without a projection, or with Cartopy\'s.'
        )
    if projection in POLES:
        # The hidden hemisphere has no say in the colour scale.
        field = field.where(field.lat * POLES[projection] >= 0, drop=True)
    image = _draw(ax, field, colour_scale(field, style))
    if coastlines:
        draw_outlines(ax)
    panel(ax, title)
    _colour_bar(image, ax, field, label_of(field) if label is None else label)
    return ax


def view_of(field: xr.DataArray, projection: str) -> View:
    """Frame the cells or the sites at which one field has values."""
    sites = sites_of(field)[field.notnull().to_numpy().ravel()]
    if _has_cells(field):
        return View.of(sites, projection, np.abs(np.diff(field.lat)).max() / 2)
    return View.of(sites, projection, 0.03 * np.degrees(np.ptp(sites.vectors, axis=0).max()))


def colour_scale(values: ArrayLike, style: dict[str, Any]) -> dict[str, Any]:
    """Complete a style with colours and limits that suit the values."""
    if "norm" in style:
        return style
    given: dict[str, float] = {
        key: style[key] for key in ("vmin", "vmax") if style.get(key) is not None
    }
    values = np.clip(values, given.get("vmin", -np.inf), given.get("vmax", np.inf))
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    # The few most extreme values do not decide.
    lower, upper = map(float, np.nanquantile(values, [0.02, 0.98]))
    sides = -given.get("vmin", lower), given.get("vmax", upper)
    if min(sides) > _BALANCED * max(sides) > 0:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)} | style
    return {"cmap": rcParams["image.cmap"], "vmin": low, "vmax": high} | style


def _colour_bar(image: Any, ax: Any, field: xr.DataArray, label: str) -> None:
    """Put a colour bar below a map's longitudes. It has a point where values lie beyond it."""
    below, above = bool(field.min() < image.norm.vmin), bool(field.max() > image.norm.vmax)
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    figure, pad = ax.get_figure(root=True), 0.04
    if not isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine):
        pad = min(_LABELS * figure.dpi / ax.get_position(True).height / figure.bbox.height, 0.3)
    bar = ax.figure.colorbar(
        image, ax=ax, location="bottom", shrink=0.7, pad=pad, aspect=30, extend=extend
    )
    bar.set_label(textwrap.fill(label, 50), parse_math=False)


def label_of(field: xr.DataArray, name: str | None = None) -> str:
    """Write a name, by default the field's, with the field's units."""
    name = name or str(field.attrs.get("long_name") or field.name or "value")
    units = str(field.attrs.get("units") or "1")
    return name if units == "1" else f"{name} ({units})"


def _has_cells(field: xr.DataArray) -> bool:
    return "site" not in field.dims and min(field.shape) > 1


def _draw(ax: Any, field: xr.DataArray, style: dict[str, Any]) -> Any:
    """Draw cells or dots, and return what a colour bar can describe."""
    if not _has_cells(field):
        seen = field.notnull().to_numpy().ravel()
        dots = sites_of(field)[seen]
        style = {"c": field.to_numpy().ravel()[seen]} | _dot_style(len(dots), style)
        if ax.name in GLOBES:
            return ax.scatter(*np.radians([wrapped(dots.lon), dots.lat]), **style)
        return ax.scatter(dots.lon, dots.lat, transform=DEGREES, **style)
    rows, columns, values = _cells(field)
    # As vectors, many cells would make a large file with seams in it.
    style = {"rasterized": True} | style
    if ax.name not in GLOBES:
        (rows, row), (columns, column) = _split(rows), _split(columns)
        return ax.pcolormesh(columns, rows, values[np.ix_(row, column)], transform=DEGREES, **style)
    rows, columns = np.radians(rows), np.radians(columns)
    # Cells that cross the map's edge are drawn on both sides, each cut at the edge.
    image = ax.pcolormesh(np.clip(columns, -np.pi, np.pi), rows, values, **style)
    shared: dict[str, Any] = {**style, "vmin": None, "vmax": None, "norm": image.norm}
    for turn in (-2 * np.pi, 2 * np.pi):
        if np.ptp(copy := np.clip(columns + turn, -np.pi, np.pi)) > 0:
            ax.pcolormesh(copy, rows, values, **shared)
    # Drawing a mesh turns the graticule off.
    ax.grid(True)
    return image


def _dot_style(count: int, style: dict[str, Any]) -> dict[str, Any]:
    """Outline the dots, or those in the pale middle of a diverging scale would not show."""
    area = np.clip(12000 / count, 1, 30)
    # On tiny, crowded dots an outline would hide the colour.
    outline = {"linewidth": 0.3 if area >= _OUTLINED else 0, "edgecolor": "0.35"}
    return {"s": area, "zorder": 2.2} | outline | normalize_kwargs(style, PathCollection)


def _split(edges: Array) -> tuple[Array, np.ndarray]:
    """Return finer edges, and the cell that each piece is of. Cells of no width get no piece."""
    pieces = np.ceil(np.diff(edges) / _STRAIGHT).astype(int)
    cell = np.repeat(np.arange(len(pieces)), pieces)
    return np.interp(np.arange(len(cell) + 1), np.cumsum([0, *pieces]), edges), cell


def _edges(centres: Array) -> Array:
    middle = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middle[0]], middle, [2 * centres[-1] - middle[-1]]])


def _cells(field: xr.DataArray) -> tuple[Array, Array, Array]:
    """Return the ascending edges of a grid's rows and columns, in degrees, and its values."""
    # Counted from the map's edge, so that a global grid starts there.
    east = (field.lon.to_numpy() + 180) % 360
    west = meridians(east)[0][0]
    east = west + (east - west) % 360 - 180
    field = field.isel(lon=np.argsort(east)).sortby("lat")
    return np.clip(_edges(field.lat.to_numpy()), -90, 90), _edges(np.sort(east)), field.to_numpy()
