"""What an object of xarray or pandas says about where and when its values are."""

from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere.data.clock import as_times
from pymc_sphere.data.coordinates import (
    AXES,
    Axis,
    find_coordinate,
    is_clock,
    is_time,
    is_time_name,
    likeness,
    slug,
    to_degrees,
)
from pymc_sphere.data.gridded.projections import georeference
from pymc_sphere.data.missing import decode
from pymc_sphere.data.tables.text import Heading

# The likeness of a coordinate that is named or declared as a latitude, and does not merely hint it.
_CERTAIN = 4


def column_of(table: Mapping | pd.DataFrame, name: str, keys: Collection[Hashable] = ()) -> object:
    """Return one entry of a mapping, with the labels that a DataFrame or a Dataset has for it.

    A DataFrame's labels are its index, its columns of coordinates and times, and any `keys`.
    """
    if isinstance(table, pd.DataFrame):
        labels = _label_columns(table.drop(columns=name), keys)
        return _from_series(table[name]).assign_coords(_coordinates(labels, _dim(table.index)))
    if isinstance(table, xr.Dataset):
        # A file may store its coordinates and its grid mapping as data variables.
        array = table[name]
        labels = {
            key: variable
            for key, variable in table.data_vars.variables.items()
            if key != name
            and set(variable.dims) <= set(array.dims)
            and (not variable.ndim or _is_angle(key, variable.attrs) or is_clock(key, variable))
        }
        return array.assign_coords(labels)
    return table[name]


def as_labelled(values: object) -> xr.DataArray | None:
    """Return a DataArray, Series or DataFrame as a DataArray. Anything else has no labels."""
    if isinstance(values, pd.Series):
        return _from_series(values)
    if not isinstance(values, pd.DataFrame):
        return values if isinstance(values, xr.DataArray) else None
    others = [name for name in values if name not in _label_columns(values)]
    if len(others) == 1 and values.columns.names == [None] and isinstance(others[0], str):
        return as_labelled(column_of(values, others[0]))
    # A wide table, such as times by stations or latitudes by longitudes.
    down, across = _dim(values.index, "down"), _dim(values.columns, "across")
    coords = _index_coordinates(values.index, down) | _index_coordinates(values.columns, across)
    return xr.DataArray(_plain(values), coords, (down, across))


def location_of(array: xr.DataArray) -> dict[Axis, xr.Variable]:
    """Return an array's latitude and longitude in degrees, or the one that it has, or neither."""
    names: dict[Axis, Hashable] = {}
    try:
        array, names["lat"], names["lon"] = georeference(array)
    except ValueError:
        for axis in AXES:
            with suppress(ValueError):
                name = find_coordinate(array, axis)
                if likeness(name, array[name].attrs, axis) >= _CERTAIN:
                    names[axis] = name
    # The place that one value or one series was taken from does not tie it to that place.
    if not any(array[name].ndim for name in names.values()):
        return {}
    location = {}
    for axis, name in names.items():
        raw = decode(array[name].variable, str(name))
        degrees = to_degrees(raw.values, name, str(raw.attrs.get("units", "")), axis)
        location[axis] = xr.Variable(raw.dims, degrees)
    return location


def times_of(array: xr.DataArray) -> list[xr.DataArray]:
    """List the coordinates that may hold an array's times, with the likeliest first."""
    found = [
        coordinate
        for name, coordinate in array.coords.items()
        if coordinate.ndim
        and (is_clock(name, coordinate.variable) or is_time(array, name))
        and not (name in array.dims and is_counter(coordinate.to_index()) and name != "time")
    ]

    def rank(coordinate: xr.DataArray) -> tuple[bool, ...]:
        declared = coordinate.attrs.get("standard_name") == "time"
        return declared, coordinate.name == "time", coordinate.name in array.dims

    return sorted(found, key=rank, reverse=True)


def is_counter(index: pd.Index) -> bool:
    """Tell whether an index only numbers its rows from 0, as a default one does."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _is_angle(name: Hashable, attrs: Mapping) -> bool:
    return any(likeness(name, attrs, axis) for axis in AXES)


def _label_columns(
    table: pd.DataFrame, keys: Collection[Hashable] = ()
) -> dict[Hashable, pd.Series]:
    """Pick the columns that say where or when each row is."""
    labels = {}
    for name, column in table.items():
        heading = Heading.of(str(name).strip())
        is_angle = column.dtype.kind in "iuf" and _is_angle(heading.name, heading.attrs)
        timed = column.dtype.kind == "M" or is_time_name(heading.name) or slug(heading.name) == "t"
        if is_angle or timed or name in keys:
            labels[name] = column
    return labels


def _from_series(series: pd.Series) -> xr.DataArray:
    dim = _dim(series.index)
    return xr.DataArray(_plain(series), _index_coordinates(series.index, dim), (dim,))


def _dim(index: pd.Index, default: str = "row") -> str:
    return Heading.of(index.name.strip()).name if isinstance(index.name, str) else default


def _index_coordinates(index: pd.Index, dim: str) -> dict[str, xr.Variable]:
    if not isinstance(index, pd.MultiIndex):
        attrs = Heading.of(str(index.name).strip()).attrs
        return {dim: xr.Variable(dim, _plain(index), attrs)}
    levels = {name: index.get_level_values(k) for k, name in enumerate(index.names)}
    levels = {name or "time": x for name, x in levels.items() if name or x.dtype.kind == "M"}
    return _coordinates(levels, dim) | {dim: xr.Variable(dim, index.to_numpy())}


def _coordinates(
    columns: Mapping[Hashable, pd.Series | pd.Index], dim: str
) -> dict[str, xr.Variable]:
    headings = {name: Heading.of(str(name).strip()) for name in columns}
    return {
        heading.name: xr.Variable(dim, _plain(columns[name]), heading.attrs)
        for name, heading in headings.items()
    }


def _plain(values: pd.Series | pd.Index | pd.DataFrame) -> np.ndarray:
    """Convert to NumPy's types, with dates in UTC and NaN for pandas's NA."""
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype | pd.PeriodDtype):
        return as_times(values)
    array = values.to_numpy()
    return np.where(pd.isna(array), np.nan, array) if array.dtype == object else array
