"""Assemble a field from an array whose coordinates are named. Every reader ends here."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere.data.clock import as_times, keep_dates
from pymc_sphere.data.compact_dates import read_compact
from pymc_sphere.data.coordinates import (
    DEGREES,
    LONG_NAMES,
    RESERVED,
    Axis,
    check_unmapped,
    is_clock,
    is_time,
    is_time_name,
    slug,
    states_angle,
    time_labels,
    to_degrees,
    warn_if_radians,
)
from pymc_sphere.data.covariates import STACKED, as_covariate
from pymc_sphere.data.messages import listing, warn
from pymc_sphere.data.missing import decode, flag_sentinels
from pymc_sphere.data.packing import RANGES
from pymc_sphere.data.provenance import Provenance, provenance_of, with_provenance
from pymc_sphere.data.region import REGION, crop
from pymc_sphere.data.seam import drop_seam
from pymc_sphere.data.tables.longform import check_one_level, gather_times
from pymc_sphere.sphere.sites import LONGITUDE_LIMIT, check_ranges


def build(
    array: xr.DataArray,
    lat_name: Hashable,
    lon_name: Hashable,
    time: Hashable | None = None,
    reads: Collection[str] = (),
) -> xr.DataArray:
    """Make a field of an array whose coordinates, and perhaps time dimension, are named.

    Covariates that change over time are kept if `reads` names them. Unless it names "time", sites
    that come back at several times are gathered into replicates.
    """
    label = "The field" if array.name is None else repr(array.name)
    if array.size == 0:
        raise ValueError(f"{label} is empty: its sizes are {dict(array.sizes)}. Give it data.")
    if lat_name == lon_name:
        raise ValueError(f"{lat_name!r} cannot be both lat and lon. Name two coordinates.")
    lat, lon = _degrees(array, lat_name, "lat"), _degrees(array, lon_name, "lon")
    has_units = any(states_angle(array[name].attrs) for name in (lat_name, lon_name))
    region, provenance = array.encoding.get(REGION, {}), provenance_of(array)
    zoned = {name: x for name, x in array.coords.items() if getattr(x.dtype, "tz", None)}
    array = array.assign_coords({name: keep_dates(x) for name, x in zoned.items()})

    lat, lon = _drop_constant_dims(array, lat, lon)
    spatial = list(dict.fromkeys(lat.dims + lon.dims))
    if (clock := _own_times(array, lat, lon, time)) is not None:
        sizes = {dim: array.sizes[dim] for dim in (*spatial, *clock.dims)}
        spatial, lat, lon = list(sizes), lat.set_dims(sizes), lon.set_dims(sizes)
    time = _time_dim(array, spatial, time)
    array = array.squeeze([dim for dim in array.dims if dim not in (*spatial, time)])
    stacked = [dim for dim in array.dims if isinstance(array.indexes.get(dim), pd.MultiIndex)]
    if len(spatial) == 1:
        check_one_level(array, lat, lon)
    levels = [name for dim in stacked for name in array.indexes[dim].names]
    array = array.reset_index(stacked)
    array = array.assign_coords({k: array[k].assign_attrs({STACKED: 1}).variable for k in levels})
    array = array.drop_vars([lat_name, lon_name])
    field = _arrange(array, lat, lon, time, label, reads)
    if clock is not None and time is None:
        clock = clock.set_dims({dim: array.sizes[dim] for dim in array.dims})
        times = as_times(clock.values) if clock.dtype.kind == "O" else clock.values
        field = field.assign_coords(time=("site", times.ravel(), clock.attrs))
        field = field if "time" in reads else gather_times(field, reads)
    if provenance == Provenance.USER:
        field = _with_dates(field)
    field = _drop_unlocated(field)
    field = crop(drop_seam(field, region.get("lon")), region)

    if infinite := np.count_nonzero(np.isinf(field.values)):
        raise ValueError(
            f"{label} holds {infinite} infinite values. Replace them with NaN to leave them out."
        )
    if np.isnan(field.values).all():
        raise ValueError(f"{label} is empty: all {field.size} values are missing. Give it data.")
    if not has_units:
        warn_if_radians(field.lat.values, field.lon.values)
    flag_sentinels(field.variable, label)
    for name, coordinate in field.coords.items():
        if name not in RESERVED and coordinate.ndim and coordinate.dtype.kind == "f":
            flag_sentinels(coordinate.variable, f"The covariate {name!r}")
    return with_provenance(field, provenance)


def _with_dates(field: xr.DataArray) -> xr.DataArray:
    """Make dates of times such as 20191231."""
    time = field.coords.variables.get("time")
    if time is None or (dates := read_compact(time.values, time.attrs)) is None:
        return field
    attrs = {key: value for key, value in time.attrs.items() if key not in ("units", "calendar")}
    return field.assign_coords(time=(time.dims, dates, attrs))


def _degrees(array: xr.DataArray, name: Hashable, axis: Axis) -> xr.Variable:
    check_unmapped(name, array[name].attrs, axis)
    raw = decode(array[name].variable, str(name))
    values = to_degrees(raw.values, name, str(raw.attrs.get("units", "")), axis)
    if axis == "lat":
        # Rounding can carry a pole just past 90 degrees.
        values = np.where(np.abs(values) < 90.0001, np.clip(values, -90, 90), values)
    attrs = {"standard_name": LONG_NAMES[axis], "units": DEGREES[axis]}
    return xr.Variable(raw.dims, values, attrs)


def _drop_constant_dims(
    array: xr.DataArray, lat: xr.Variable, lon: xr.Variable
) -> tuple[xr.Variable, xr.Variable]:
    """Undo broadcasting: coordinates repeated at each time, or a meshgrid."""

    def reduce(variable: xr.Variable, dim: Hashable) -> xr.Variable:
        if dim not in variable.dims:
            return variable
        first = variable.isel({dim: 0})
        return first if variable.broadcast_equals(first) else variable

    dims = set(lat.dims + lon.dims)
    for dim in [dim for dim in dims if _runs_over_time(array, dim)] if len(dims) > 1 else ():
        lat, lon = reduce(lat, dim), reduce(lon, dim)
        if dim in lat.dims + lon.dims:
            sizes = {**lat.sizes, **lon.sizes}
            return lat.set_dims(sizes), lon.set_dims(sizes)
    if lat.ndim == 2 and set(lat.dims) == set(lon.dims):
        for down, across in (lat.dims, lat.dims[::-1]):
            rows, columns = reduce(lat, across), reduce(lon, down)
            if rows.ndim == columns.ndim == 1:
                return rows, columns
    return lat, lon


def _runs_over_time(array: xr.DataArray, dim: Hashable) -> bool:
    return is_time(array, dim) or slug(dim) == "hour"


def _own_times(
    array: xr.DataArray, lat: xr.Variable, lon: xr.Variable, time: Hashable | None
) -> xr.Variable | None:
    """Find the time of each observation, as along a track. A grid, or replicates, have none."""
    spatial = {*lat.dims, *lon.dims}
    others = [dim for dim in array.dims if dim not in spatial and array.sizes[dim] > 1]
    if lat.dims != lon.dims and lat.ndim == lon.ndim == 1:
        return None
    if any(dim == time or is_time(array, dim) for dim in others):
        return None
    names = [
        name
        for name, variable in array.coords.variables.items()
        if spatial & set(variable.dims) and is_clock(name, variable)
    ]
    names = names or [d for d in spatial if len(spatial) > 1 and _runs_over_time(array, d)]
    name = max(names, key=lambda name: (name == "time", is_time_name(name)), default=None)
    return None if name is None else array[name].variable.to_base_variable()


def _time_dim(
    array: xr.DataArray, spatial: list[Hashable], time: Hashable | None
) -> Hashable | None:
    """Find the dimension of the replicates, and refuse any other that is longer than one."""
    others = [dim for dim in array.dims if dim not in spatial]
    if time not in others:
        times = [dim for dim in others if is_time(array, dim)]
        time = max(times, key=lambda dim: (array.sizes[dim] > 1, dim == "time"), default=None)
    for dim in others:
        if dim != time and array.sizes[dim] > 1:
            labels = array[dim].to_index().tolist()
            raise ValueError(
                f"The dimension {dim!r} is neither space nor the time of the replicates. Pick one "
                f"of {listing(labels)} with select={{{dim!r}: ...}} in ps.read, or with .sel. If "
                f"it does hold replicates, pass time={dim!r} to ps.read, or rename it 'time'."
            )
    return time


def _arrange(
    array: xr.DataArray,
    lat: xr.Variable,
    lon: xr.Variable,
    time: Hashable | None,
    label: str,
    reads: Collection[str],
) -> xr.DataArray:
    """Order and rename the dims, flattening whatever is not a latitude-longitude grid."""
    is_grid = lat.ndim == lon.ndim == 1 and lat.dims != lon.dims
    source = [dim for dim in array.dims if dim != time]
    sizes = {dim: array.sizes[dim] for dim in (lat.dims + lon.dims if is_grid else source)}
    dims = ("lat", "lon") if is_grid else ("site",)
    shape = tuple(sizes.values()) if is_grid else (-1,)

    def spread(variable: xr.Variable) -> xr.Variable:
        outer = {time: array.sizes[time]} if time in variable.dims else {}
        values = variable.set_dims(outer | sizes).transpose(*outer, *sizes).values
        own = ("time",) * len(outer) + dims
        return xr.Variable(own, values.reshape(*outer.values(), *shape), variable.attrs)

    coords: dict[Hashable, Any] = {"lat": spread(lat), "lon": spread(lon)}
    if is_grid:
        coords = {"lat": ("lat", lat.values, lat.attrs), "lon": ("lon", lon.values, lon.attrs)}
    clock = time_labels(array, time)
    for name, variable in array.coords.variables.items():
        if name == clock:
            coords["time"] = ("time", variable.values, variable.attrs)
        elif name in sizes:
            if len(sizes) == 1:
                coords["site"] = ("site", variable.values, variable.attrs)
        elif variable.ndim == 0 and (name not in RESERVED or (name == "time" and time is None)):
            coords[name] = variable
        elif name in RESERVED or (time in variable.dims and not _is_among(name, reads)):
            continue
        elif (covariate := as_covariate(variable, str(name))) is not None:
            coords[name] = spread(covariate)

    data = decode(array.variable, label)
    if time is None:
        values = data.transpose(*sizes).values.reshape(shape)
    else:
        values = data.transpose(time, *sizes).values.reshape(array.sizes[time], *shape)
    # A range may be in packed units, and would be misread if the field were saved.
    for key in "coordinates", *RANGES:
        data.attrs.pop(key, None)
    all_dims = dims if time is None else ("time", *dims)
    return xr.DataArray(values, dims=all_dims, coords=coords, name=array.name, attrs=data.attrs)


def _is_among(name: Hashable, names: Collection[str]) -> bool:
    return str(name).casefold() in map(str.casefold, names)


def _drop_unlocated(field: xr.DataArray) -> xr.DataArray:
    """Drop the sites whose position is missing, or impossible if only a few are."""
    lat, lon = field.lat.values, field.lon.values
    has_lat, has_lon = np.abs(lat) <= 90, np.abs(lon) <= LONGITUDE_LIMIT
    if has_lat.all() and has_lon.all():
        return field
    scattered, good = "site" in field.dims, np.count_nonzero(has_lat)
    wrong = {"lat": lat[np.abs(lat) > 90], "lon": lon[np.abs(lon) > LONGITUDE_LIMIT]}
    # Swapped coordinates and colatitudes stay within a turn, and may leave most latitudes possible.
    suspects = np.count_nonzero(np.abs(wrong["lat"]) <= 360)
    few = min(good / 3, max(3, good / 20)) if scattered else 0
    if suspects > few or len(wrong["lat"]) >= good or len(wrong["lon"]) >= has_lon.sum():
        check_ranges(lat, lon)
    keep = {"site": has_lat & has_lon} if scattered else {"lat": has_lat, "lon": has_lon}
    located = field.isel(keep)
    if located.size == 0:
        raise ValueError("The field is empty: no site has both a lat and a lon. Check them.")
    total, kept = (f.size // f.sizes.get("time", 1) for f in (field, located))
    cause = "which have no lat or no lon"
    if examples := [f"{axis} = {values[0]:g}" for axis, values in wrong.items() if values.size]:
        cause = f"whose position is missing or impossible, such as {' and '.join(examples)}"
    doubt = " If lat and lon are swapped, the other sites are wrong too." if suspects else ""
    warn(f"Dropped {total - kept} of {total} sites, {cause}.{doubt}")
    return located
