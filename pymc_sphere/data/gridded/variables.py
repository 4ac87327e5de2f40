"""Find a dataset's variable of values, and give it the coordinates that its layout implies."""

import re
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere.data.compact_dates import read_compact
from pymc_sphere.data.coordinates import (
    AXES,
    DEGREES,
    is_clock,
    is_mapped,
    is_time_name,
    is_vertical,
    likeness,
    slug,
)
from pymc_sphere.data.covariates import as_text
from pymc_sphere.data.forecasts import Forecast
from pymc_sphere.data.messages import listing

# CF attributes by which a variable names others that only describe it.
_REFERENCES = ("bounds", "climatology", "edges", "cell_measures", "ancillary_variables")
# ISO, WRF's 2020-01-31_06:00:00, or the digits alone.
_STAMP = re.compile(r"(\d{4})[-/]?(\d\d)[-/]?(\d\d)[T_ ]?(.*)")


def pick_variable(
    dataset: xr.Dataset, var: Hashable | None = None, *, ignore: tuple[Any, ...] = ()
) -> xr.DataArray:
    """Take `var`, or the only data variable not in `ignore`, with its coordinates attached."""
    dataset = locate(dataset)
    if var is None:
        var = only_one(candidates(dataset, ignore))
    others = [
        name
        for name, v in dataset.variables.items()
        if (v.ndim in (1, 2) and is_clock(name, v)) or (v.ndim == 1 and is_vertical(v.attrs))
    ]
    others += filter(None, Forecast.among(_brief(dataset)))
    return dataset.set_coords([name for name in (*axes(dataset), *others) if name != var])[var]


def _brief(dataset: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the variables that have few enough dims to be times."""
    return {name: v for name, v in dataset.variables.items() if v.ndim <= 2}


def only_one(names: list[Any]) -> Any:
    """Return the one variable that could hold the values."""
    if not names:
        raise ValueError("Found no variable of numbers on the sites. Name one with var=.")
    if len(names) > 1:
        raise ValueError(
            f"Expected one data variable, but found {listing(names)}. "
            "Choose one with var= in ps.read."
        )
    return names[0]


def axes(dataset: xr.Dataset) -> list[Hashable]:
    """Name the variables that look like latitude or longitude, or like a grid mapping's axes."""
    return [
        name
        for name, v in dataset.variables.items()
        if any(likeness(name, v.attrs, a) or is_mapped(name, v.attrs, a) for a in AXES)
    ]


def candidates(dataset: xr.Dataset, ignore: tuple[Any, ...] = ()) -> list[Hashable]:
    """Name the variables that could hold the values."""
    described = {
        word
        for v in dataset.variables.values()
        for key in _REFERENCES
        for word in str(v.attrs.get(key) or v.encoding.get(key) or "").split()
    }
    described |= {str(n) for n in dataset.variables if str(n).endswith(("_bnds", "_bounds"))}
    placing = [name for name in (*axes(dataset), *ignore) if name not in described]
    spatial = {dim for name in placing for dim in dataset.variables[name].dims}
    dims = {
        name: set(v.dims)
        for name, v in dataset.data_vars.variables.items()
        if name not in (*placing, *described)
        and v.dtype.kind in "biuf"
        and (spatial & set(v.dims) if spatial else v.dims)
        and not is_clock(name, v)
    }
    # Weights by latitude, and the like, do not compete with a variable on the whole grid.
    found = [name for name in dims if spatial <= dims[name]] or list(dims)
    return found or [name for name in _mislabelled(dataset) if name not in (*ignore, *described)]


def _mislabelled(dataset: xr.Dataset) -> list[Hashable]:
    """Name the variables with an axis's attributes alone, as xarray's arithmetic passes them on."""
    named = [a for a in AXES if any(likeness(name, {}, a) for name in dataset.coords)]
    return [
        name
        for name, v in dataset.data_vars.items()
        if any(likeness(name, v.attrs, a) and not likeness(name, {}, a) for a in named)
    ]


def locate(dataset: xr.Dataset) -> xr.Dataset:
    """Give each value its own coordinates, where they are stored as text or in a shorter way."""
    for name, variable in dict(dataset.variables).items():
        attrs = variable.attrs
        if attrs.get("grid_mapping_name") == "healpix" and not axes(dataset):
            dataset = _locate_healpix(dataset, name)
        elif variable.ndim != 1:
            continue
        elif variable.dtype.kind in "OSUT" and re.search("time|date", slug([name, *variable.dims])):
            dataset = _read_times(dataset, name)
        elif variable.dtype.kind in "iuf" and is_time_name(name) and name not in dataset.dims:
            dataset = _with_compact_times(dataset, name)
        # Ragged arrays: the number of each station's rows, or the station of each row.
        elif attrs.get("sample_dimension") in dataset.dims:
            station = np.repeat(np.arange(variable.size), variable.values.astype(int))
            dataset = _spread(dataset, name, variable.dims[0], attrs["sample_dimension"], station)
        elif attrs.get("instance_dimension") in dataset.dims:
            stations, station = attrs["instance_dimension"], variable.values.astype(int)
            dataset = _spread(dataset, name, stations, variable.dims[0], station)
    return dataset


def _read_times(dataset: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Make dates of a variable of text. Failing that, it may still label a bare axis of time."""
    variable = dataset.variables[name]
    codes, labels = pd.factorize(variable.values)
    if pd.api.types.infer_dtype(labels) not in ("string", "bytes"):
        return dataset
    # The code of a missing entry, -1, picks the last.
    texts = [*map(as_text, labels), ""]
    if any(texts) and all(_STAMP.fullmatch(text) for text in texts if text):
        stamps = [_STAMP.sub(r"\1-\2-\3T\4", text).removesuffix("T") for text in texts]
        with suppress(ValueError):
            dates = pd.to_datetime(stamps, format="ISO8601", utc=True).tz_localize(None)
            return dataset.assign_coords({name: (variable.dims, dates.to_numpy()[codes])})
    (dim,) = variable.dims
    clocks = [k for k, v in dataset.variables.items() if v.dims == (dim,) and is_clock(k, v)]
    if is_time_name(name) and is_time_name(dim) and dim not in dataset.variables and not clocks:
        return dataset.assign_coords({dim: np.array(texts)[codes]})
    return dataset


def _with_compact_times(dataset: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Take a variable of numbers such as 20191231 for the time, if nothing else gives one."""
    variable = dataset.variables[name]
    clocks = [k for k, v in dataset.variables.items() if v.ndim and is_clock(k, v)]
    if (
        clocks
        or "time" in dataset.variables
        or ("time" in dataset.dims and variable.dims != ("time",))
    ):
        return dataset
    if read_compact(variable.values, variable.attrs) is None:
        return dataset
    return dataset.set_coords([name]).assign_coords(time=variable.to_base_variable())


def _spread(
    dataset: xr.Dataset, name: Hashable, stations: Hashable, rows: Hashable, station: np.ndarray
) -> xr.Dataset:
    known = (station >= 0) & (station < dataset.sizes[stations])
    if len(station) != dataset.sizes[rows] or not known.all():
        raise ValueError(
            f"{name!r} does not give each of the {dataset.sizes[rows]} entries of {rows!r} one "
            f"{stations!r}. The file may be incomplete: copy it again."
        )
    return dataset.drop_vars([name]).isel({stations: xr.Variable((rows,), station)})


def _locate_healpix(dataset: xr.Dataset, name: Hashable) -> xr.Dataset:
    from ducc0.healpix import Healpix_Base

    attrs = dataset.variables[name].attrs
    side = int(attrs.get("healpix_nside") or 2 ** attrs.get("refinement_level", -1))
    order = str(attrs.get("healpix_order") or attrs.get("indexing_scheme"))[:4].upper()
    cells = [
        n
        for n, v in dataset.variables.items()
        if v.ndim == 1 and (v.attrs.get("standard_name") == "healpix_index" or n == "cell")
    ]
    cells = cells or [dim for dim, size in dataset.sizes.items() if size == 12 * side**2]
    if len(cells) != 1 or order not in ("NEST", "RING") or dataset[cells[0]].max() >= 12 * side**2:
        raise ValueError(
            f"{name!r} declares a HEALPix grid, but its attributes {attrs} do not place the "
            "cells. Add their latitudes and longitudes to the data."
        )
    index = dataset[cells[0]]
    colatitude, lon = np.degrees(Healpix_Base(side, order).pix2ang(index.values.astype(np.int64))).T
    return dataset.set_coords([n for n in (name, *cells) if n in dataset.variables]).assign_coords(
        lat=(index.dims, 90 - colatitude, {"units": DEGREES["lat"]}),
        lon=(index.dims, lon, {"units": DEGREES["lon"]}),
    )
