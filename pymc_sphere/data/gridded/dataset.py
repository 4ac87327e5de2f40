"""Take the field that a request asks for from the groups of a dataset, in any format."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere.data.convention import build
from pymc_sphere.data.coordinates import Axis, find_coordinate, is_time, time_labels
from pymc_sphere.data.gridded.groups import flatten
from pymc_sphere.data.gridded.stores import ZERO_FILL, Groups
from pymc_sphere.data.gridded.variables import locate, pick_variable
from pymc_sphere.data.messages import warn
from pymc_sphere.data.missing import decode, unpack, warn_if_invalid
from pymc_sphere.data.request import Request, check_covariate, is_single, positions, resolve


class Picked(NamedTuple):
    """The unread part of a dataset that a request picks, and the names of its coordinates."""

    array: xr.DataArray
    lat: Hashable
    lon: Hashable
    time: Hashable | None
    request: Request

    def read(self, part: xr.DataArray | None = None) -> xr.DataArray:
        """Make a field of the array, or of some of its times."""
        array = self.array if part is None else part
        lat, lon, time, request = self.lat, self.lon, self.time, self.request
        for axis, name in (("lat", lat), ("lon", lon)):
            variable = decode(array[name].variable, str(name))
            masked = request.mask_coordinate(variable.values, axis)
            if not np.array_equal(masked, variable.values, equal_nan=True):
                array = array.assign_coords({name: variable.copy(data=masked)})
        for name in request.covariates:
            variable = decode(array[name].variable, name)
            array = array.assign_coords({name: variable.copy(data=request.mask(variable.values))})
        # A saved field may record an earlier warning, which this reader has not seen.
        array.attrs.pop("suspected_missing", None)
        _check_size(array)
        values = request.mask(decode(array.variable, repr(array.name)).values)
        field = build(array.copy(deep=False, data=values), lat, lon, time).load()
        warn_if_invalid(field, array.encoding)
        if array.encoding.get(ZERO_FILL) and (count := np.count_nonzero(field.values == 0)):
            warn(
                f"{field.name!r} has {count} zeros, and 0 is also the store's fill value. They are "
                "read as data. If they mark missing data, pass missing=0."
            )
        for name in request.covariates:
            if name not in field.coords:
                raise ValueError(
                    f"The covariate {name!r} has dims {array[name].dims}, but a covariate has one "
                    "value per site. Pick one time with select=, or leave it out."
                )
        return field


def pick(groups: Groups, request: Request) -> Picked:
    """Find the part that the request asks for, without loading it."""
    dataset, request = flatten({path: unpack(group) for path, group in groups.items()}, request)
    return _extract(locate(_decode_dates(dataset)), request)


def _decode_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Decode each time axis that can be. The rest stay numbers, with their units."""
    for name, variable in dict(dataset.variables).items():
        if variable.ndim <= 1 and " since " in str(variable.attrs.get("units", "")):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    decoded = xr.decode_cf(xr.Dataset({"dates": variable.to_base_variable()}))
                    dataset = dataset.assign_coords({name: decoded.variables["dates"].load()})
                except (ValueError, OverflowError, TypeError):
                    continue
    return dataset


def _extract(dataset: xr.Dataset, request: Request) -> Picked:
    def named(name: str | None, option: str) -> Any:
        return None if name is None else resolve(name, dataset.variables, option)

    given: dict[Axis, Any] = {"lat": named(request.lat, "lat"), "lon": named(request.lon, "lon")}
    covariates = [named(name, "covariates") for name in request.covariates]
    everything = list(dict.fromkeys([*dataset.dims, *dataset.variables]))
    time = None if request.time is None else resolve(request.time, everything, "time")
    selectors = [name for name in request.select if name in dataset.data_vars]
    helpers = [name for name in (*given.values(), time, *selectors) if name in dataset.variables]
    var = named(request.var, "var")
    dataset = dataset.set_coords([name for name in helpers if name != var])
    array = pick_variable(dataset, var, ignore=(*covariates, *filter(None, given.values())))
    for option, name in (*given.items(), ("time", time)):
        if name is not None and name not in (*array.coords, *array.dims):
            raise ValueError(
                f"{option}={name!r} is no coordinate of {array.name!r}, whose dims are "
                f"{array.dims}. Name one that is."
            )
    lat, lon = (name or find_coordinate(array, axis) for axis, name in given.items())

    if time is not None and time not in array.dims:
        if array[time].ndim != 1:
            raise ValueError(f"time={time!r} has dims {array[time].dims}. Name one dimension.")
        if array.ndim > 1:
            array = array.swap_dims({array[time].dims[0]: time})
        else:
            array, time = array.assign_coords(time=array[time].variable), None
    for name in covariates:
        check_covariate(name, [array.name, lat, lon, time])
        array = array.assign_coords({name: _covariate(dataset[name].variable, name, array)})
    array = _select(array, request.select, {"lat": lat, "lon": lon, "time": time})
    return Picked(array, lat, lon, time, replace(request, covariates=tuple(covariates)))


def _check_size(array: xr.DataArray) -> None:
    # The stored values and their float64 copy are in memory together.
    _checks.fits_in_memory(
        2 * array.size,
        f"Reading {array.name!r}, whose sizes are {dict(array.sizes)},",
        "Keep a part of it with select=.",
    )


def _covariate(variable: xr.Variable, name: str, array: xr.DataArray) -> xr.Variable:
    variable = variable.squeeze([dim for dim, size in variable.sizes.items() if size == 1])
    if not set(variable.dims) <= set(array.dims):
        raise ValueError(
            f"The covariate {name!r} has dims {variable.dims}, but {array.name!r} has "
            f"{array.dims}. Choose one on the same sites."
        )
    for dim in [dim for dim in variable.dims if variable.ndim > 1 and is_time(array, dim)]:
        # WRF writes even the terrain anew at each time.
        if variable.broadcast_equals(first := variable.isel({dim: 0})):
            variable = first
    # A depth that is asked for as a covariate is no longer a level to choose.
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("axis", "positive")}
    return xr.Variable(variable.dims, variable.data, attrs)


def _select(
    array: xr.DataArray, select: Mapping[str, Any], aliases: dict[str, Hashable | None]
) -> xr.DataArray:
    """Pick by label. The keys lat, lon and time work whatever the file calls them."""
    if aliases["time"] is None:
        times = [dim for dim in array.dims if is_time(array, dim)]
        aliases = aliases | {"time": time_labels(array, times[0] if len(times) == 1 else None)}
    for key, wanted in select.items():
        names = [*array.dims, *(n for n, c in array.coords.items() if c.ndim <= 1)]
        alias = aliases.get(key) if key not in names else None
        name = alias if alias in names else resolve(key, dict.fromkeys(names), "select")
        coordinate = array[name]
        found = positions(np.atleast_1d(coordinate.values), wanted, name)
        if coordinate.ndim:
            single = is_single(wanted) and len(found) == 1
            array = array.isel({coordinate.dims[0]: found[0] if single else found})
    return array
