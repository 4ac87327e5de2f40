"""Take the field that a request asks for from the groups of a dataset, in any format."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere.data.assembly import build
from pymc_sphere.data.bounds import with_corners
from pymc_sphere.data.coordinates import AXES, Axis, is_time, time_labels, to_degrees
from pymc_sphere.data.covariates import as_covariate
from pymc_sphere.data.forecasts import at_valid_times, without_forecast
from pymc_sphere.data.gridded.groups import flatten
from pymc_sphere.data.gridded.projections import georeference
from pymc_sphere.data.gridded.stores import ZERO_FILL, Groups
from pymc_sphere.data.gridded.variables import locate, pick_variable
from pymc_sphere.data.messages import warn
from pymc_sphere.data.missing import decode
from pymc_sphere.data.packing import unpack, warn_if_invalid
from pymc_sphere.data.provenance import Provenance, with_provenance
from pymc_sphere.data.region import REGION, select_degrees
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
            array = _assign(array, name, variable.copy(data=masked))
        for name in request.covariates:
            if (covariate := as_covariate(array[name].variable, repr(name))) is None:
                raise ValueError(f"The covariate {name!r} holds no numbers or text. Leave it out.")
            if array[name].dtype.kind != "b":  # missing=0 does not mean False.
                covariate = covariate.copy(data=request.mask(covariate.values))
            array = _assign(array, name, covariate)
        _check_size(array)
        data = decode(array.variable, repr(array.name))
        # A saved field may record an earlier warning, which this reader has not seen.
        data.attrs.pop("suspected_missing", None)
        decoded = array.copy(deep=False, data=request.mask(data.values))
        decoded.attrs, decoded.encoding = data.attrs, {REGION: array.encoding[REGION]}
        field = build(decoded, lat, lon, time, request.covariates).load()
        warn_if_invalid(field, data.attrs)
        if array.encoding.get(ZERO_FILL) and (count := np.count_nonzero(field.values == 0)):
            warn(
                f"{field.name!r} has {count} zeros, and 0 is also the store's fill value. They are "
                "read as data. If they mark missing data, pass missing=0."
            )
        return field


def pick(groups: Groups, request: Request) -> Picked:
    """Find the part that the request asks for, without loading it."""
    dataset, request = flatten({path: unpack(group) for path, group in groups.items()}, request)
    return _extract(locate(decode_dates(dataset)), request)


def decode_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Decode each time axis that can be. The rest stay numbers, with their units."""
    for name, variable in dict(dataset.variables).items():
        if variable.ndim <= 2 and " since " in str(variable.attrs.get("units", "")):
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
    array, lat, lon = georeference(array, dataset, *given.values())
    array = with_corners(array, dataset, lat, lon) if request.cells else array

    if time is not None and time not in array.dims:
        if array[time].ndim != 1:
            raise ValueError(f"time={time!r} has dims {array[time].dims}. Name one dimension.")
        if array.ndim > 1:
            array = array.swap_dims({array[time].dims[0]: time})
        else:
            array, time = array.assign_coords(time=array[time].variable), None
    asked = tuple(str(name).strip() for name in request.covariates)
    for name, stored in zip(asked, covariates, strict=True):
        for spelling in name, stored:
            check_covariate(spelling, [array.name, lat, lon, time])
        if stored not in array.xindexes:
            array = array.drop_vars([stored], errors="ignore")
        array = _assign(array, name, _covariate(dataset[stored].variable, name, array))
    array = _select(array, request.select, {"lat": lat, "lon": lon}, time)
    if request.time is None:
        array = at_valid_times(with_provenance(array, Provenance.USER), lat, lon)
    else:
        array = without_forecast(array, keep=(time or "time", *asked))
    return Picked(array, lat, lon, time, replace(request, covariates=asked))


def _assign(array: xr.DataArray, name: Hashable, variable: xr.Variable) -> xr.DataArray:
    """Set a coordinate. A level of a stacked dim cannot be set, unless the stacking is undone."""
    if name in array.xindexes and array.xindexes.is_multi(name):
        if variable.equals(array[name].variable):
            return array
        array = array.reset_index(array[name].dims[0])
    return array.assign_coords({name: variable})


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
    return xr.Variable(variable.dims, variable.data, attrs, variable.encoding)


def _select(
    array: xr.DataArray, select: Mapping[str, Any], axes: dict[Axis, Hashable], time: Hashable
) -> xr.DataArray:
    """Pick by label. The keys lat, lon and time work whatever the file calls them."""
    if time is None or "time" in array.dims:
        times = [dim for dim in array.dims if is_time(array, dim)]
        time = "time" if "time" in times else times[0] if len(times) == 1 else None
    region = {}
    for key, wanted in select.items():
        names = [*array.dims, *(n for n, c in array.coords.items() if c.ndim <= 1), *axes.values()]
        aliases: dict[Any, Hashable] = {**axes}
        if "time" in array.dims or "time" not in names:
            aliases["time"] = time_labels(array, time if time in array.dims else None)
        name = aliases.get(key) or resolve(key, dict.fromkeys(names), "select")
        coordinate = array[name]
        if axis := next((axis for axis in AXES if axes[axis] == name), None):
            array, region[axis] = _reaching(array, name, axis, wanted)
            continue
        found = positions(np.atleast_1d(coordinate.values), wanted, name)
        if coordinate.ndim:
            single = is_single(wanted) and len(found) == 1
            array = array.isel({coordinate.dims[0]: found[0] if single else found})
    array = array.copy(deep=False)
    array.encoding[REGION] = region
    return array


def _reaching(
    array: xr.DataArray, name: Hashable, axis: Axis, wanted: Any
) -> tuple[xr.DataArray, Any]:
    """Keep the rows and columns that reach into a range. `build` trims a curved grid further."""
    coordinate = decode(array[name].variable, str(name))
    degrees = to_degrees(coordinate.values, name, str(coordinate.attrs.get("units", "")), axis)
    found, wanted = select_degrees(degrees, wanted, axis, name)
    if name in array.dims and axis == "lon" and is_single(wanted):
        # One column, though the grid may hold its meridian twice.
        found = found[[np.abs(degrees[found] - float(wanted)).argmin()]]
    single = is_single(wanted) and len(found) == 1
    along = np.unravel_index(found, degrees.shape) if degrees.ndim else ()
    kept = {
        dim: index[0] if single else np.unique(index)
        for dim, index in zip(coordinate.dims, along, strict=True)
    }
    return _assign(array, name, coordinate).isel(kept), wanted
