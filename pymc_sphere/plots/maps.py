"""Equal-area maps of a field."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PathCollection
from numpy.typing import ArrayLike

from pymc_sphere import _checks
from pymc_sphere.data.convention import as_field, sites_of
from pymc_sphere.data.samples import land_mask
from pymc_sphere.plots.axes import panel
from pymc_sphere.plots.azimuthal import Lambert, suitable_projection
from pymc_sphere.sphere.longitudes import meridians
from pymc_sphere.sphere.sites import Array, Sites

_PROJECTIONS = ("mollweide", "north", "south", "regional", "auto")
_POLES = {"north": 90.0, "south": -90.0}
_GLOBES = ("mollweide", "hammer")
_COAST: dict[str, Any] = {"colors": "0.15", "linewidths": 0.5}
# The least area of a dot with an outline, in square points.
_OUTLINED = 5


def plot_map(
    field: xr.DataArray,
    *,
    projection: str = "mollweide",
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
    projection : {"mollweide", "north", "south", "regional", "auto"}, default "mollweide"
        "mollweide" shows the globe. "north" and "south" look down on a pole, as far out as the
        field has values, and no further than the equator. "regional" looks down on the field's
        centre, and fills the picture with it. These three are Lambert's azimuthal projection.
        "auto" chooses by where the field has values, and hides none of them.
    ax : matplotlib.axes.Axes, optional
        For the globe, axes made with ``projection="mollweide"`` or ``"hammer"``, and otherwise
        plain axes. "auto" takes either, and replaces a plain subplot if it needs the globe. The
        default is a new figure.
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
    >>> ax = ps.plots.plot_map(ps.data.winds()[0].sel(lat=slice(-90, -50)), projection="auto")
    >>> "60°S" in [text.get_text() for text in ax.texts]
    True
    """
    _checks.choice(projection, "projection", _PROJECTIONS)
    field = as_field(field)
    if field.sizes.get("time", 1) > 1:
        raise ValueError("A map shows one field. Select a time first, as in field.isel(time=0).")
    field = field.squeeze("time") if "time" in field.dims else field
    sites = sites_of(field)[field.notnull().to_numpy().ravel()]
    if projection == "auto":
        on_globe = ax is not None and ax.name in _GLOBES
        projection = "mollweide" if on_globe else suitable_projection(sites)
        if projection == "mollweide" and ax is not None and not on_globe:
            ax = _replace_with_globe(ax)
    if projection in _POLES:
        # The hidden hemisphere has no say in the colour scale.
        field = field.where(field.lat * _POLES[projection] >= 0)
    low, high = float(field.min()), float(field.max())
    if low < 0 < high and "norm" not in style:
        style = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)} | style
    if not _has_cells(field):
        style = _dot_style(field.size, style)
    if projection == "mollweide":
        ax, image = _draw_globe(ax, field, coastlines, style)
    else:
        ax, image = _draw_azimuthal(ax, field, sites, projection, coastlines, style)
    panel(ax, title)
    bar = ax.figure.colorbar(
        image, ax=ax, orientation="horizontal", shrink=0.6, pad=0.04, aspect=30
    )
    bar.set_label(_label(field) if label is None else label, parse_math=False)
    return ax


def _has_cells(field: xr.DataArray) -> bool:
    return "site" not in field.dims and min(field.shape) > 1


def _dot_style(count: int, style: dict[str, Any]) -> dict[str, Any]:
    """Outline the dots, or those in the pale middle of a diverging scale would not show."""
    area = np.clip(20000 / count, 1, 30)
    # On tiny, crowded dots an outline would hide the colour.
    outline = {"linewidth": 0.3 if area >= _OUTLINED else 0, "edgecolor": "0.35"}
    return {"s": area} | outline | normalize_kwargs(style, PathCollection)


def _replace_with_globe(ax: Axes) -> Axes:
    if (place := ax.get_subplotspec()) is None:
        return ax
    figure = ax.figure
    ax.remove()
    return figure.add_subplot(place, projection="mollweide")


def _draw_globe(
    ax: Axes | None, field: xr.DataArray, coastlines: bool, style: dict[str, Any]
) -> tuple[Axes, Any]:
    ax = panel(ax, size=(8, 5), projection="mollweide")
    if ax.name not in _GLOBES:
        raise ValueError('ax must be made with projection="mollweide" or "hammer".')
    if _has_cells(field):
        image = _draw_globe_cells(ax, field, style)
    else:
        dots = sites_of(field)
        x, y = np.radians([_wrap(dots.lon), dots.lat])
        image = ax.scatter(x, y, c=field.to_numpy(), **style)
    if coastlines:
        land = land_mask()
        land = land.isel(lon=np.argsort(_wrap(land.lon)))
        grid = np.radians(np.stack(np.meshgrid(_wrap(land.lon), land.lat), axis=-1))
        # The axes would cut each short stretch of coast into 75 before projecting it.
        bend, flat = ax.transProjection, ax.transAffine + ax.transAxes  # type: ignore[attr-defined]
        x, y = bend.transform(grid.reshape(-1, 2)).T.reshape(2, *land.shape)
        ax.contour(x, y, land, [0.5], transform=flat, **_COAST)
    ax.set_xticks(np.radians(np.arange(-120, 121, 60)), labels=[])
    ax.set_yticks(np.radians(np.arange(-60, 61, 30)))
    ax.grid(color="0.5", linewidth=0.3)
    return ax, image


def _draw_globe_cells(ax: Axes, field: xr.DataArray, style: dict[str, Any]) -> Any:
    rows, columns, values = _cells(field)
    rows, columns = np.radians(rows), np.radians(columns)
    # Cells that cross the map's edge are drawn on both sides, each cut at the edge.
    image = ax.pcolormesh(np.clip(columns, -np.pi, np.pi), rows, values, **style)
    shared: dict[str, Any] = {**style, "vmin": None, "vmax": None, "norm": image.norm}
    for turn in (-2 * np.pi, 2 * np.pi):
        if np.ptp(copy := np.clip(columns + turn, -np.pi, np.pi)) > 0:
            ax.pcolormesh(copy, rows, values, **shared)
    return image


def _draw_azimuthal(
    ax: Axes | None,
    field: xr.DataArray,
    sites: Sites,
    projection: str,
    coastlines: bool,
    style: dict[str, Any],
) -> tuple[Axes, Any]:
    if ax is not None and ax.name != "rectilinear":
        raise ValueError(f'With projection="{projection}", make ax without a projection.')
    cells = _cells(field) if _has_cells(field) else None
    # Room for the outermost cells or dots, in degrees.
    margin = 0.02 * np.ptp(sites.lat) if cells is None else np.diff(cells[0]).max() / 2
    if projection == "regional":
        view = Lambert.regional(sites)
        margin = max(margin, 0.02 * np.degrees(np.ptp(sites.vectors, axis=0).max()))
    else:
        view = Lambert.polar(sites, _POLES[projection], margin)
    ax = panel(ax, size=(6, 6))
    if cells is None:
        dots = sites_of(field)
        image = ax.scatter(*view.project(dots.lat, dots.lon), c=field.to_numpy(), **style)
    else:
        image = view.draw_cells(ax, *cells, style)
    if coastlines:
        view.draw_coastlines(ax, land_mask(), _COAST)
    view.frame(ax, sites, margin)
    return ax, image


def _wrap(lon: ArrayLike) -> Array:
    """Bring longitudes between -180 and 180."""
    return (np.asarray(lon) + 180) % 360 - 180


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


def _label(field: xr.DataArray) -> str:
    name = field.attrs.get("long_name") or field.name or "value"
    units = str(field.attrs.get("units") or "1")
    return str(name) if units == "1" else f"{name} ({units})"
