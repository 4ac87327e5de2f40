"""Fields from unlabelled arrays."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_sphere.data.assembly import build
from pymc_sphere.data.bounds import NUMBER, with_cells
from pymc_sphere.data.cells import centres_of, shapes_of
from pymc_sphere.data.clock import Clock, as_times, keep_dates
from pymc_sphere.data.coordinates import (
    AXES,
    LONG_NAMES,
    RESERVED,
    Axis,
    check_unmapped,
    is_time,
    likeness,
    slug,
    to_degrees,
)
from pymc_sphere.data.covariates import as_covariate
from pymc_sphere.data.labels import as_labelled, column_of, times_of
from pymc_sphere.data.matching import Frame, look_up
from pymc_sphere.data.missing import decode
from pymc_sphere.data.provenance import BOOLEAN
from pymc_sphere.data.shapes import is_geopandas
from pymc_sphere.sphere.sites import Array, as_floats


def field(
    values: ArrayLike,
    *,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    cells: Any = None,
    time: ArrayLike | None = None,
    covariates: Mapping[str, ArrayLike] | None = None,
    name: str | None = None,
    units: str | None = None,
) -> xr.DataArray:
    """Make a field from values and their coordinates.

    Parameters
    ----------
    values : array_like
        Of shape ``(site,)``, ``(lat, lon)``, ``(time, site)`` or ``(time, lat, lon)``. NaN and
        masked entries are missing. A square array whose sides match both `lat` and `lon` is a
        grid, unless `time` is given.
    lat, lon : array_like
        Degrees north and east: one of each per site, or the two axes of a grid, or two 2-D
        arrays. A meshgrid gives a grid, and other 2-D coordinates give sites, row by row.
    cells : GeoDataFrame, sequence of polygons or boxes, or True, optional
        For values that are means over regions, or counts in them: each site's region. `lat` and
        `lon` may then be left out. With True, the cells of a grid reach halfway to their
        neighbours. They become the coordinates ``cell_outline`` and ``cell_area``, in km².
    time : array_like, optional
        Dates or numbers for the first axis of `values`. If `values`, `lat` and `lon` are 1-D and
        of one length, each observation has a time of its own. Zoned times then become UTC.
        Digits such as 20191231 or 201912 are dates, unless the `units` of a DataArray count time.
    covariates : mapping of str to array_like, optional
        One number or label per site or grid cell for each name, or one per value. They become
        coordinates of the field. Booleans become 0 and 1, and text or a pandas categorical stays
        as labels. An object of xarray or pandas is matched by its coordinates, its CRS, its times
        or its index, and is missing where it lacks a site or a time.
    name, units : str, optional
        What the values are, and their units.

    Returns
    -------
    xarray.DataArray
        Float64, with coordinates ``lat`` and ``lon`` in the order given.

    See Also
    --------
    read : Make a field from a file.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.field([281.0, 299.5, 288.1], lat=[60, 0, -35], lon=[10, -78, 149]).dims
    ('site',)
    >>> ps.field([[1, 2, 3], [4, 5, 6]], lat=[-30, 30], lon=[0, 120, 240]).dims
    ('lat', 'lon')
    >>> ps.field([7.1, 7.4], lat=[50, 51], lon=[-30, -29], time=[0.0, 10.2]).time.dims
    ('site',)
    """
    if covariates is not None and not hasattr(covariates, "items"):
        raise TypeError("covariates must map names to values, as in {'elevation': heights}.")
    shapes = None if cells is None or isinstance(cells, bool) else shapes_of(cells)
    if shapes is not None and lat is None and lon is None:
        lat, lon = _centres(shapes, values, cells)
    if lat is None or lon is None:
        raise TypeError("A field needs both lat= and lon=, or else cells= with its regions.")
    data = np.atleast_1d(_numbers(values, "values", lat, lon)).copy()
    lats, lons = np.atleast_1d(_numbers(lat, "lat", lat, lon), _numbers(lon, "lon", lat, lon))
    own_times = time is not None and data.ndim == 1 and data.shape == lats.shape == lons.shape
    has_time = time is not None and not own_times
    space = _spatial_sizes(data.shape, lats.shape, lons.shape, has_time=has_time)
    dims, shape = tuple(space), tuple(space.values())
    lat_dims, lon_dims = (("lat",), ("lon",)) if "lat" in space else (dims, dims)

    coords: dict[str, Any] = {
        "lat": (lat_dims, lats.copy(), _described(lat, "lat")),
        "lon": (lon_dims, lons.copy(), _described(lon, "lon")),
    }
    if time is not None:
        labels = np.atleast_1d(as_times(time) if own_times else np.asarray(keep_dates(time)))
        if labels.shape != data.shape[:1]:
            raise ValueError(
                f"time has shape {labels.shape}, but values has shape {data.shape}. "
                "Give one label for each entry along the first axis of values."
            )
        stated = getattr(time, "attrs", {})
        attrs = {key: stated[key] for key in ("units", "calendar") if stated.get(key)}
        coords["time"] = (dims if own_times else "time", labels, attrs)
    given = {} if covariates is None else covariates
    for key, covariate in given.items():
        if key in RESERVED:
            raise ValueError(f"A covariate cannot be called {key!r}. Give it another name.")
        title = f"The covariate {key!r}"
        if isinstance(covariate, xr.DataArray | pd.Series | pd.DataFrame):
            frame = _frame(values, lat, lon, time, coords, data.shape)
            matched = _matched(column_of(given, key, frame.indexes), values, frame, title)
            if getattr(covariate, "dtype", None) == "category":
                column = _covariate(pd.Categorical(matched.ravel()), title).reshape(matched.shape)
            else:
                column = _covariate(matched, title)
        else:
            column = _covariate(covariate, title)
        if column.shape not in (shape, data.shape):
            raise ValueError(
                f"The covariate {key!r} has shape {column.shape}. "
                f"Give one value per site or grid cell, in shape {shape}."
            )
        coords[key] = (dims if column.shape == shape else ("time", *dims), column.copy())

    if shapes is not None:
        if len(shapes) != math.prod(shape):
            raise ValueError(
                f"There are {len(shapes):,} cells for {math.prod(shape):,} sites. Give one each."
            )
        coords[NUMBER] = dims, np.arange(float(len(shapes))).reshape(shape)

    array = xr.DataArray(
        data,
        dims=dims if data.ndim == len(dims) else ("time", *dims),
        coords=coords,
        name=name,
        attrs={} if units is None else {"units": units},
    )
    made = build(array, "lat", "lon", reads=list(coords))
    made = with_cells(made, shapes) if shapes is not None or cells else made
    if np.asarray(values).dtype == bool:
        made.encoding[BOOLEAN] = True
    return made


def _centres(shapes: np.ndarray, values: Any, cells: Any) -> tuple[Any, Any]:
    """Return the cells' centres, with the index of a GeoDataFrame, by which covariates match."""
    if np.shape(values)[-1:] != shapes.shape:
        raise ValueError(
            f"There are {len(shapes):,} cells for values of the shape {np.shape(values)}. Give one "
            "for each entry along their last axis."
        )
    centres = centres_of(shapes)
    if not is_geopandas(cells):
        return centres.lat, centres.lon
    if isinstance(values, pd.Series) and not values.index.equals(cells.index):
        raise ValueError(
            "values and cells have different indexes. Align them, as with values.loc[cells.index], "
            "or pass values.to_numpy() to match them by position."
        )
    return pd.Series(centres.lat, cells.index), pd.Series(centres.lon, cells.index)


def in_axis_order(values: Any, north: Any, east: Any, names: tuple[str, str]) -> Any:
    """Put a labelled array's northward and eastward dims last: a square grid hides a transpose."""
    if not isinstance(values, xr.DataArray):
        return values

    def dims_of(axis: Any, name: str) -> tuple[Hashable, ...]:
        if isinstance(axis, xr.DataArray):
            return axis.dims
        named = (dim for dim in values.dims if slug(dim) == name or _is_axis(values[dim], name))
        alike = tuple(dim for dim in values.dims if np.array_equal(values[dim], axis))
        return (tuple(named) or alike * (len(alike) == 1)) if np.ndim(axis) == 1 else ()

    down, across = dims_of(north, names[0]), dims_of(east, names[1])
    if down and not across:
        others = (dim for dim in values.dims if dim not in down and not is_time(values, dim))
        across = tuple(dim for dim in others if values[dim].shape == np.shape(east))[-1:]
    return values.transpose(..., *dict.fromkeys(down + across), missing_dims="ignore")


def _is_axis(coordinate: xr.DataArray, name: Any) -> bool:
    return name in LONG_NAMES and likeness(coordinate.name, coordinate.attrs, name) > 0


def _numbers(values: Any, name: str, lat: Any, lon: Any) -> Array:
    """Convert to floats."""
    values = in_axis_order(values, lat, lon, ("lat", "lon"))
    if isinstance(values, xr.DataArray):
        return decode(values.variable, name).values
    if isinstance(values, pd.Series | pd.DataFrame) and values.isna().to_numpy().any():
        # Nullable pandas columns hold pd.NA, which has no float.
        values = values.to_numpy(dtype=object, na_value=np.nan)
    # A netCDF4 variable gives its mask only when it is read.
    return as_floats(np.asanyarray(values) if hasattr(values, "__array__") else values, name)


def _frame(
    values: Any, lat: Any, lon: Any, time: Any, coords: dict[str, Any], shape: tuple[int, ...]
) -> Frame:
    """Describe a field's sites and times, with the dims and the index of the user's own arrays."""
    location = {
        axis: to_degrees(coords[axis][1], axis, coords[axis][2].get("units", ""), axis)
        for axis in AXES
    }
    dims = coords["lat"][0]
    if dims == ("lat",):
        dims, location["lat"] = AXES, location["lat"][:, None]
    space = shape[len(shape) - len(dims) :]
    frame = Frame(dict(zip(dims, space, strict=True)), location)
    for source in lat, in_axis_order(values, lat, lon, AXES):
        if (own := as_labelled(source)) is not None and own.shape[-len(space) :] == space:
            dims = own.dims[-len(space) :]
            indexes = {dim: own.indexes[dim] for dim in dims if dim in own.indexes}
            frame = Frame(dict(zip(dims, space, strict=True)), location, indexes)
            break
    frame = replace(frame, steps=shape[0] if len(shape) > len(space) else None)
    if time is None and frame.steps and (own := as_labelled(values)) is not None:
        time = next((x for x in times_of(own) if x.shape == (frame.steps,)), None)
    if time is None:
        return frame
    clock = Clock.find(time)
    return replace(frame, times=clock.numbers(time) if clock else np.ravel(time), clock=clock)


def _matched(covariate: Any, values: Any, frame: Frame, name: str) -> np.ndarray:
    """Look a labelled covariate up, at each site or at each value."""
    covariate, values = as_labelled(covariate), as_labelled(values)
    if values is not None:
        labels = {key: x for key, x in covariate.coords.variables.items() if x.ndim}
        own = values.coords.variables
        if all(key in own and x.equals(own[key]) for key, x in labels.items()):
            # It is labelled as the values are, whose labels lat, lon and time may replace.
            covariate = covariate.drop_vars(labels)
    found = look_up(covariate, frame, name)
    changes = found.ndim > len(frame.space)
    return np.broadcast_to(found, frame.shape if changes else frame.space)


def _covariate(values: Any, name: str) -> np.ndarray:
    """Convert to floats or to labels."""
    variable: xr.Variable
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        variable = xr.Variable("site", pd.Categorical(values))
    else:
        # Among text, NumPy would write a list's NaN as "nan".
        array = np.asanyarray(values, dtype=None if hasattr(values, "__array__") else object)
        if np.ma.is_masked(array):
            array = np.where(np.ma.getmaskarray(array), np.nan, array.astype(object))
        variable = xr.DataArray(array).variable
    if (covariate := as_covariate(variable, name)) is None:
        raise ValueError(f"{name} must hold real numbers or text. Convert it.")
    return covariate.values


def _described(coordinate: Any, axis: Axis) -> dict[str, str]:
    attrs = getattr(coordinate, "attrs", {})
    if isinstance(coordinate, xr.DataArray):
        check_unmapped(coordinate.name or axis, attrs, axis)
    return {"units": attrs["units"]} if "units" in attrs else {}


def _spatial_sizes(
    shape: tuple[int, ...], lat: tuple[int, ...], lon: tuple[int, ...], *, has_time: bool
) -> dict[str, int]:
    """Work out from the shapes alone which of the trailing axes are space."""
    layouts = []
    if len(lat) == len(lon) == 1:
        layouts.append({"lat": lat[0], "lon": lon[0]})
    if lat == lon and len(lat) <= 2:
        layouts.append(dict(zip(("site",) if len(lat) == 1 else ("_y", "_x"), lat, strict=True)))
    for layout in layouts:
        sizes = tuple(layout.values())
        if shape[1:] == sizes or (shape == sizes and not has_time):
            return layout

    problem = f"values has shape {shape}, lat has shape {lat} and lon has shape {lon}."
    fits = [tuple(layout.values()) for layout in layouts]
    if has_time and shape in fits:
        remedy = "With time=, values needs a first axis for time: add one, or leave time out."
    elif any(shape[::-1] == sizes or shape[::-1][1:] == sizes for sizes in fits):
        remedy = "It looks transposed: pass values.T, so that time comes first and lon last."
    elif len(shape) == 3 and shape[:0:-1] in fits:
        remedy = "The grid looks transposed: pass values.swapaxes(1, 2)."
    else:
        remedy = (
            "Give one lat and one lon for each site, or values of shape (len(lat), len(lon)) for "
            "a grid. Replicates go along an extra first axis."
        )
    raise ValueError(f"{problem} {remedy}")
