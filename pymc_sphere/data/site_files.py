"""Sites from a file. Unlike a field, it needs no values, and a table's rows stay as they are."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere.data import files
from pymc_sphere.data.archives import unpacked
from pymc_sphere.data.convention import build
from pymc_sphere.data.coordinates import Axis, find, is_time_name
from pymc_sphere.data.gridded.stores import holds_arrays, open_groups
from pymc_sphere.data.missing import decode
from pymc_sphere.data.packing import unpack
from pymc_sphere.data.request import Request, resolve
from pymc_sphere.data.tables import cells, table

_AXES: tuple[Axis, Axis] = "lat", "lon"


def read_sites(path: str, covariates: tuple[str, ...], given: dict[str, Any]) -> xr.DataArray:
    """Return a blank field at a file's sites, with the covariates as coordinates."""
    request = Request.checked(**given | {"covariates": covariates})
    with unpacked(files.existing_file(path)) as file:
        columns = (_from_arrays if holds_arrays(file) else _from_table)(file, request)
    sizes = {**columns["lat"].sizes, **columns["lon"].sizes}
    for name in covariates:
        if not set(columns[name].dims) <= set(sizes):
            raise ValueError(
                f"The covariate {name!r} has dims {columns[name].dims}, but the sites have "
                f"{tuple(sizes)}. Give it one value for each site."
            )
    blank = xr.DataArray(np.zeros(tuple(sizes.values())), columns, tuple(sizes), "the sites")
    return build(blank, "lat", "lon")


def _from_table(file: Path, request: Request) -> dict[str, xr.Variable]:
    rows, delimiter = table.open_table(file, request)
    axes = {axis: rows.coordinate(getattr(request, axis), axis) for axis in _AXES}
    extra = {name: rows[rows.resolve(name, "The model")] for name in request.covariates}
    angles = [rows[name] for name in axes.values()]
    decimal = request.decimal or cells.find_decimal(list(extra.values()), angles, delimiter)
    frame = pd.DataFrame(
        {
            axis: table.column_degrees(rows, name, axis, decimal, request)
            for axis, name in axes.items()
        }
        | {name: request.mask(cells.numbers(column, decimal)) for name, column in extra.items()}
    )
    # A table of data lists each site once for each time.
    if any(map(is_time_name, rows.headings)):
        frame = frame.drop_duplicates()
    return {
        str(name): xr.Variable("site", column, {"units": "degrees"} if name in _AXES else {})
        for name, column in frame.items()
    }


def _from_arrays(file: Path, request: Request) -> dict[str, xr.Variable]:
    with open_groups(file, request) as groups:
        variables = unpack(groups["/"]).variables
        names = {name: resolve(name, variables, "The model") for name in request.covariates}
        for axis in _AXES:
            own = getattr(request, axis)
            names[axis] = find(variables, axis) if own is None else resolve(own, variables, axis)
        columns: dict[str, xr.Variable] = {}
        for key, name in names.items():
            variable = decode(variables[name].to_base_variable(), str(name))
            if key in _AXES:
                columns[key] = variable.copy(data=request.mask_coordinate(variable.values, key))
            else:
                columns[key] = variable.copy(data=request.mask(variable.values))
    sited = {*columns["lat"].dims, *columns["lon"].dims}
    return {
        key: v.squeeze([dim for dim, size in v.sizes.items() if size == 1 and dim not in sited])
        for key, v in columns.items()
    }
