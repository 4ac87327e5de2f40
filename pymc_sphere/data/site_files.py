"""Sites from a file. Unlike a field, it needs no values, and a table's rows stay as they are."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere.data import files
from pymc_sphere.data.archives import unpacked
from pymc_sphere.data.convention import build
from pymc_sphere.data.coordinates import AXES, find, is_clock
from pymc_sphere.data.covariates import as_covariate, as_text
from pymc_sphere.data.forecasts import Forecast
from pymc_sphere.data.gridded.dataset import decode_dates
from pymc_sphere.data.gridded.projections import georeference
from pymc_sphere.data.gridded.stores import holds_arrays, open_groups
from pymc_sphere.data.gridded.variables import locate
from pymc_sphere.data.missing import decode
from pymc_sphere.data.other_formats import naming_other_formats
from pymc_sphere.data.packing import unpack
from pymc_sphere.data.request import Request, resolve
from pymc_sphere.data.tables import cells, kinds, time_columns
from pymc_sphere.data.tables.columns import column_degrees, open_table
from pymc_sphere.data.tables.roles import time_parts
from pymc_sphere.data.tables.times import read_times

#: For each covariate, the labels of its categories, or None if it holds numbers.
Kinds = Mapping[str, Collection[str] | None]


def read_sites(
    path: str, covariates: Kinds, given: dict[str, Any], timed: bool = False
) -> xr.DataArray:
    """Return a blank field at a file's sites, with the covariates, and if `timed` any times."""
    request = Request.checked(**given | {"covariates": tuple(covariates)})
    with unpacked(files.existing_file(path)) as file:
        if holds_arrays(file):
            columns = _from_arrays(file, request, covariates, timed)
        else:
            with naming_other_formats(file):
                columns = _from_table(file, request, covariates, timed)
    sizes = {k: n for x in ("time", *AXES) if x in columns for k, n in columns[x].sizes.items()}
    if "time" in columns:
        columns = {
            k: x.set_dims(sizes | x.sizes).stack(row=list(sizes)) for k, x in columns.items()
        }
        sizes = dict(columns["time"].sizes)  # type: ignore[arg-type]
    for name in covariates:
        if not set(columns[name].dims) <= set(sizes):
            raise ValueError(
                f"The covariate {name!r} has dims {columns[name].dims}, but the sites have "
                f"{tuple(sizes)}. Give it one value for each site."
            )
    blank = xr.DataArray(np.zeros(tuple(sizes.values())), columns, tuple(sizes), "the sites")
    return build(blank, "lat", "lon", reads=["time"])


def _from_table(
    file: Path, request: Request, covariates: Kinds, timed: bool
) -> dict[str, xr.Variable]:
    rows = open_table(file, request)
    axes = {axis: rows.coordinate(getattr(request, axis), axis) for axis in AXES}
    extra = {name: rows[rows.resolve(name, "The model")] for name in request.covariates}
    angles = [rows[name] for name in axes.values()]
    numeric = [column for name, column in extra.items() if covariates[name] is None]
    decimal = request.decimal or cells.find_decimal(numeric, angles, rows.delimiter)
    columns: dict[str, np.ndarray] = {
        axis: column_degrees(rows, name, axis, decimal, request) for axis, name in axes.items()
    }
    for name, known in covariates.items():
        if known is None:
            columns[name] = request.mask(kinds.quantities(extra[name], decimal))
        else:
            columns[name] = request.mask(kinds.categories(extra[name], known))
    attrs: dict[str, dict[str, str]] = {axis: {"units": "degrees"} for axis in AXES}
    if timed and (
        parts := time_parts(rows, request, list(axes.values()), [x.name for x in extra.values()])
    ):
        columns["time"] = read_times(parts, rows.text.index, decimal, request)
        if columns["time"].dtype.kind in "iuf":
            attrs["time"] = parts[0].heading.attrs
    # A table of data lists each site once for each time.
    elif time_columns.has_time(rows.columns()):
        first = ~pd.DataFrame(columns).duplicated().to_numpy()
        columns = {name: column[first] for name, column in columns.items()}
    return {name: xr.Variable("site", column, attrs.get(name)) for name, column in columns.items()}


def _from_arrays(
    file: Path, request: Request, covariates: Kinds, timed: bool
) -> dict[str, xr.Variable]:
    with open_groups(file, request) as groups:
        dataset = unpack(groups["/"])
        columns: dict[str, xr.Variable] = {}
        for axis, variable in zip(AXES, _angles(dataset, request), strict=True):
            degrees = decode(variable.to_base_variable(), axis)
            columns[axis] = degrees.copy(data=request.mask_coordinate(degrees.values, axis))
        for name, known in covariates.items():
            stored = dataset.variables[resolve(name, dataset.variables, "The model")]
            covariate = _covariate(stored.to_base_variable(), name, labelled=known is not None)
            columns[name] = covariate.copy(data=request.mask(covariate.values))
        if timed:
            variables = decode_dates(dataset).variables
            names = [
                k
                for k, v in variables.items()
                if v.ndim and is_clock(k, v) and "bnds" not in str(k)
            ]
            names = [resolve(request.time, variables, "time")] if request.time else names
            for clock in sorted(names, key=lambda k: k != "time")[:1]:
                columns["time"] = variables[clock].to_base_variable()
            valid = None if request.time else Forecast.among(variables).valid_times(variables)
            if valid is not None:
                columns["time"] = valid
    sited = {*columns["lat"].dims, *columns["lon"].dims}
    sited |= {*columns.get("time", columns["lat"]).dims}
    return {
        key: v.squeeze([dim for dim, size in v.sizes.items() if size == 1 and dim not in sited])
        for key, v in columns.items()
    }


def _angles(dataset: xr.Dataset, request: Request) -> list[xr.Variable]:
    """Find the latitudes and longitudes, or work them out from a variable's grid mapping."""
    variables = dataset.variables
    given = {"lat": request.lat, "lon": request.lon}
    own = [None if name is None else resolve(name, variables, axis) for axis, name in given.items()]
    for name, variable in variables.items():
        if "grid_mapping" in variable.attrs | variable.encoding:
            located = locate(dataset).set_coords([*filter(None, own)])
            array, *names = georeference(located[name], located, *own)
            return [array[name].variable for name in names]
    return [variables[name or find(variables, axis)] for axis, name in zip(AXES, own, strict=True)]


def _covariate(variable: xr.Variable, name: str, *, labelled: bool) -> xr.Variable:
    read = as_covariate(variable, name)
    if read is None or (read.dtype == object and not labelled):
        wanted = "labels" if labelled else "numbers"
        raise ValueError(
            f"The model was fitted to {wanted} in {name!r}. Give it {wanted} here too."
        )
    if labelled and read.dtype != object:
        # Categories may be numbered.
        labels = ["" if np.isnan(code) else as_text(code) for code in read.values.ravel()]
        return read.copy(data=np.array(labels, dtype=object).reshape(read.shape))
    return read
