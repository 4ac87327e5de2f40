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
from pymc_sphere.data.coordinates import Axis, find
from pymc_sphere.data.covariates import as_covariate, as_text
from pymc_sphere.data.gridded.stores import holds_arrays, open_groups
from pymc_sphere.data.missing import decode
from pymc_sphere.data.packing import unpack
from pymc_sphere.data.request import Request, resolve
from pymc_sphere.data.tables import cells, kinds, table, time_columns

_AXES: tuple[Axis, Axis] = "lat", "lon"
#: For each covariate, the labels of its categories, or None if it holds numbers.
Kinds = Mapping[str, Collection[str] | None]


def read_sites(path: str, covariates: Kinds, given: dict[str, Any]) -> xr.DataArray:
    """Return a blank field at a file's sites, with the covariates as coordinates."""
    request = Request.checked(**given | {"covariates": tuple(covariates)})
    with unpacked(files.existing_file(path)) as file:
        columns = (_from_arrays if holds_arrays(file) else _from_table)(file, request, covariates)
    sizes = {**columns["lat"].sizes, **columns["lon"].sizes}
    for name in covariates:
        if not set(columns[name].dims) <= set(sizes):
            raise ValueError(
                f"The covariate {name!r} has dims {columns[name].dims}, but the sites have "
                f"{tuple(sizes)}. Give it one value for each site."
            )
    blank = xr.DataArray(np.zeros(tuple(sizes.values())), columns, tuple(sizes), "the sites")
    return build(blank, "lat", "lon")


def _from_table(file: Path, request: Request, covariates: Kinds) -> dict[str, xr.Variable]:
    rows, delimiter = table.open_table(file, request)
    axes = {axis: rows.coordinate(getattr(request, axis), axis) for axis in _AXES}
    extra = {name: rows[rows.resolve(name, "The model")] for name in request.covariates}
    angles = [rows[name] for name in axes.values()]
    numeric = [column for name, column in extra.items() if covariates[name] is None]
    decimal = request.decimal or cells.find_decimal(numeric, angles, delimiter)
    frame = pd.DataFrame(
        {
            axis: table.column_degrees(rows, name, axis, decimal, request)
            for axis, name in axes.items()
        }
    )
    for name, column in extra.items():
        known = covariates[name]
        read = (
            kinds.quantities(column, decimal) if known is None else kinds.categories(column, known)
        )
        frame[name] = request.mask(read)
    # A table of data lists each site once for each time.
    if time_columns.has_time(rows.columns()):
        frame = frame.drop_duplicates()
    return {
        str(name): xr.Variable(
            "site", column.to_numpy(), {"units": "degrees"} if name in _AXES else {}
        )
        for name, column in frame.items()
    }


def _from_arrays(file: Path, request: Request, covariates: Kinds) -> dict[str, xr.Variable]:
    with open_groups(file, request) as groups:
        variables = unpack(groups["/"]).variables
        names = {name: resolve(name, variables, "The model") for name in request.covariates}
        for axis in _AXES:
            own = getattr(request, axis)
            names[axis] = find(variables, axis) if own is None else resolve(own, variables, axis)
        columns: dict[str, xr.Variable] = {}
        for key, name in names.items():
            variable = variables[name].to_base_variable()
            if key in _AXES:
                variable = decode(variable, str(name))
                columns[key] = variable.copy(data=request.mask_coordinate(variable.values, key))
            else:
                variable = _covariate(variable, key, labelled=covariates[key] is not None)
                columns[key] = variable.copy(data=request.mask(variable.values))
    sited = {*columns["lat"].dims, *columns["lon"].dims}
    return {
        key: v.squeeze([dim for dim, size in v.sizes.items() if size == 1 and dim not in sited])
        for key, v in columns.items()
    }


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
