"""Date a forecast by the time at which it is valid, and not by its start."""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_sphere.data.clock import Clock
from pymc_sphere.data.coordinates import is_clock, slug
from pymc_sphere.data.messages import warn
from pymc_sphere.data.provenance import Provenance, provenance_of
from pymc_sphere.data.time_units import TimeUnits

_START = re.compile(r"(?:forecast_)?(?:ref|reference|init|initial|issue)_?(?:time|date)\d?|init")
_VALID = re.compile(r"valid(?:ity)?_?(?:time|date|datetime)")
_LEAD = re.compile(
    r"step|lead|lead_?(?:time|hours?|days?)|forecast_(?:period|time|hours?)|prediction_timedelta"
)
# cfgrib and WeatherBench count these from a start that they call "time".
_FROM_TIME = "step", "prediction_timedelta"

Variables = Mapping[Hashable, xr.Variable]


class Forecast(NamedTuple):
    """The names of a forecast's start, lead time and valid time. Each may be absent."""

    start: Hashable | None
    lead: Hashable | None
    valid: Hashable | None

    @classmethod
    def among(cls, variables: Variables) -> "Forecast":
        """Find them by their CF standard names, or else by their own."""
        start = next((k for k, v in variables.items() if _is_start(k, v)), None)
        lead = next((k for k, v in variables.items() if _is_lead(k, v)), None)
        others = {k: v for k, v in variables.items() if k not in (start, lead)}
        valid = next((k for k in others if _VALID.fullmatch(slug(k))), None)
        if start is None and "time" in others and valid is not None:
            start = "time"
        elif start is not None and valid is None:
            clocks = [k for k, v in others.items() if k == "time" or _standard_name(v) == "time"]
            valid = max(clocks, key=lambda name: name == "time", default=None)
        elif start is None and lead is not None and _is_unmarked(others.get("time")):
            # One time beside several leads can only be their start.
            single = others["time"].size == 1 < variables[lead].size
            start = "time" if single or lead in _FROM_TIME else None
        return cls(start, lead, valid)

    def valid_times(self, variables: Variables) -> xr.Variable | None:
        """Return the valid times, or None if these are not known to be a forecast's."""
        if self.valid is not None and (self.start, self.lead) != (None, None):
            times = variables[self.valid].to_base_variable()
        elif self.start is not None and self.lead is not None:
            start, lead = (variables[k].to_base_variable() for k in (self.start, self.lead))
            sizes = {**start.sizes, **lead.sizes}
            start, lead = start.set_dims(sizes), lead.set_dims(sizes)
            try:
                values = Clock.of(start).after(start, lead)
            except ValueError:
                warn(
                    f"The times are the forecast's start, {self.start!r}, since its lead time "
                    f"{self.lead!r} cannot be added to that. Give it a coordinate 'valid_time'."
                )
                return None
            times = xr.Variable(start.dims, values, start.attrs)
        else:
            return None
        kept = {key: times.attrs[key] for key in ("units", "calendar") if key in times.attrs}
        return xr.Variable(times.dims, times.values, kept | {"standard_name": "time"})


def is_lead_name(name: Hashable) -> bool:
    """Tell whether a name may be that of a forecast's lead time."""
    return bool(_LEAD.fullmatch(slug(name)))


def at_valid_times(array: xr.DataArray, lat: Hashable, lon: Hashable) -> xr.DataArray:
    """Label a forecast with its valid times, as "time". Any other array comes back.

    So does one with several starts and several leads, of which the user must choose.
    """
    variables = array.coords.variables
    forecast = Forecast.among(variables)
    dated_already = forecast.valid == "time" and "time" in array.dims
    if dated_already or provenance_of(array) != Provenance.USER:
        return array
    if (valid := forecast.valid_times(variables)) is None:
        return _without_valid_times(array, forecast)
    return _relabelled(array, forecast, valid, {*array[lat].dims, *array[lon].dims})


def _relabelled(
    array: xr.DataArray, forecast: Forecast, valid: xr.Variable, spatial: set[Hashable]
) -> xr.DataArray:
    """Make the valid times the dim "time", or a coordinate if they are one or belong to sites."""
    start = {} if forecast.start is None else array[forecast.start].sizes
    sizes = {**start, **valid.sizes}
    outer = [dim for dim in sizes if dim not in spatial]
    several = [dim for dim in sizes if sizes[dim] > 1]
    if (outer and len(several) > 1) or any(dim not in valid.dims for dim in several):
        return array
    if "time" in array.dims and "time" not in sizes:
        return array
    axis = None if spatial & set(several) else max(outer, key=sizes.__getitem__, default=None)
    single = [dim for dim in outer if dim != axis]
    array = array.squeeze(single).drop_vars({"time", forecast.valid} - {None}, errors="ignore")
    array = array.assign_coords(time=valid.set_dims(sizes).squeeze(single))
    return array if axis in (None, "time") else array.swap_dims({axis: "time"})


def without_forecast(array: xr.DataArray, keep: Collection[Hashable]) -> xr.DataArray:
    """Drop the coordinates by which `at_valid_times` would overrule the user's choice of time."""
    names = [name for name in Forecast.among(array.coords.variables) if name not in (None, *keep)]
    return array.drop_vars([name for name in names if array.sizes.get(name, 1) == 1])


def _without_valid_times(array: xr.DataArray, forecast: Forecast) -> xr.DataArray:
    """Take the times as they are, and say so once if a lead time casts doubt on them."""
    time, lead = (array.coords.variables.get(name) for name in ("time", forecast.lead))
    if time is None or lead is None or forecast.lead == "time":
        return array
    if forecast.start is None:
        apart = any(size > 1 and dim not in time.dims for dim, size in lead.sizes.items())
        if apart or not _is_unmarked(time) or not np.any(lead.values.astype(bool)):
            return array
        warn(
            f"The data have a lead time, {forecast.lead!r}, but nothing says whether 'time' is the "
            "forecast's start or its valid time. It is taken as valid: pass time='time' to ps.read "
            "to confirm that. If it is the start, set its standard_name to "
            "'forecast_reference_time'."
        )
    return array.assign_coords(time=array["time"].assign_attrs(standard_name="time").variable)


def _standard_name(variable: xr.Variable) -> str:
    return str(variable.attrs.get("standard_name", ""))


def _is_unmarked(time: xr.Variable | None) -> bool:
    return time is not None and not _standard_name(time)


def _is_start(name: Hashable, variable: xr.Variable) -> bool:
    if _standard_name(variable) == "forecast_reference_time":
        return True
    described = slug(variable.attrs.get("long_name", "")).startswith("initial_time")
    named = _START.fullmatch(slug(name)) or (described and _is_unmarked(variable))
    return bool(named) and is_clock(name, variable)


def _is_lead(name: Hashable, variable: xr.Variable) -> bool:
    units = str(variable.attrs.get("units", ""))
    lasts = variable.dtype.kind == "m" or (TimeUnits.of(units).known and " since " not in units)
    return _standard_name(variable) == "forecast_period" or (is_lead_name(name) and lasts)
