"""Read a text table or a DataFrame as values at sites and times."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere.data.coordinates import Axis, slug
from pymc_sphere.data.region import REGION, select_degrees
from pymc_sphere.data.request import Request, is_single, positions
from pymc_sphere.data.tables import cells, kinds, time_columns
from pymc_sphere.data.tables.columns import (
    Table,
    column_degrees,
    from_frame,
    open_table,
    warn_if_split,
)
from pymc_sphere.data.tables.longform import check_not_pooled, to_array
from pymc_sphere.data.tables.roles import WHOLE_TIME, Roles, assign
from pymc_sphere.data.tables.times import read_times


def read_table(path: Path, request: Request) -> xr.DataArray:
    """Read a file with one row for each site, or for each site and time."""
    return _extract(open_table(path, request), request)


def read_frame(frame: pd.DataFrame | pd.Series, request: Request) -> xr.DataArray:
    """Read the same from pandas. The levels of the index count as columns, but not as values."""
    return _extract(from_frame(frame, request), request)


def _extract(table: Table, request: Request) -> xr.DataArray:
    """Return the values with coordinates lat and lon, and perhaps a dimension time."""
    roles = assign(table, request)
    (lat, lon, var, covariates, parts, select), clock = roles, roles.clock
    labelled = [
        n
        for n in covariates.values()
        if n in table.categorical or kinds.holds_labels(table[n], request)
    ]
    numeric = [name for name in (var, *covariates.values()) if name not in labelled]
    decimal = request.decimal or cells.find_decimal(
        [table[n] for n in numeric], [table[lat], table[lon]], table.delimiter
    )

    region = _select(table, roles, decimal, request)
    rows = pd.DataFrame(index=table.text.index)
    for name, axis in roles.axes.items():
        rows[axis] = column_degrees(table, name, axis, decimal, request)
        warn_if_split(table, name, axis, rows[axis].to_numpy())
    if parts:
        times = read_times(parts, rows.index, decimal, request)
        picked = any(is_single(select[n]) for n in (*clock, WHOLE_TIME) if n in select)
        if not (picked and len(pd.unique(times)) == 1):
            rows["time"] = times
    used = [lat, lon, *numeric, *labelled]
    unused = [name for name in table.headings if name not in (*used, *clock, *table.repeated)]
    check_not_pooled(rows, table.text[unused], clock)
    time_columns.warn_if_left_out(table.columns(without=used), rows, parts)
    if request.time is None:
        time_columns.warn_if_lead(table.columns(without=[*used, *clock]), parts)

    def parsed(name: str) -> np.ndarray:
        if name in numeric:
            return request.mask(kinds.quantities(table[name], decimal))
        known = table[name].unique() if name in table.categorical else None
        return request.mask(kinds.categories(table[name], known))

    extra = {name: parsed(column) for name, column in covariates.items()}
    array = to_array(rows, parsed(var), extra, force_time=request.time is not None)
    array = array.rename(var).assign_attrs(table.headings[var].attrs)
    for name, column in covariates.items():
        array[name].attrs.update(table.headings[column].attrs)
    if "time" in array.coords and array.time.dtype.kind in "iuf":
        array.time.attrs.update(parts[0].heading.attrs)
    for name, axis in roles.axes.items():
        if table.headings[name].units or re.search("deg|rad", slug(name)):
            array[axis].attrs["units"] = "degrees"
    array.encoding[REGION] = region
    return array


def _select(table: Table, roles: Roles, decimal: str, request: Request) -> dict[Axis, Any]:
    """Keep the rows that the user asks for, and return what was asked of lat and lon."""
    region, axes, parts = {}, roles.axes, roles.parts
    by_column = {part.column.name: part for part in parts}
    # The whole time comes last, since rows that are left out may have no valid one.
    for name, wanted in sorted(roles.select.items(), key=lambda item: item[0] is WHOLE_TIME):
        if name in axes:
            degrees = column_degrees(table, name, axes[name], decimal, request)
            found, region[axes[name]] = select_degrees(degrees, wanted, axes[name], name)
            table.text = table.text.iloc[found]
            continue
        if name is WHOLE_TIME or list(by_column) == [name]:
            labels = read_times(parts, table.text.index, decimal, request)
        else:
            dated = name in by_column and by_column[name].role == "date"
            form = request.date_format if dated and "%H" not in str(request.date_format) else None
            labels = _labels(table[name], wanted, decimal, form)
        table.text = table.text.iloc[positions(labels, wanted, name or "time")]
    return region


def _labels(column: pd.Series, wanted: Any, decimal: str, form: str | None) -> np.ndarray:
    """Parse a column to select from. A code such as NA is no gap to the user who asks for it."""
    codes = [x for x in np.ravel(wanted) if isinstance(x, str) and cells.is_missing(x.strip())]
    if not codes:
        return cells.labels(column, decimal, form)
    texts = cells.as_text(column).mask(column.isna(), "")
    if (texts == "").any() and not texts.isin(codes).any():
        raise ValueError(
            f"select asks for {column.name}={str(codes[0])!r}, but that column has gaps in its "
            "place. If pandas read the table, pass it keep_default_na=False."
        )
    return texts.to_numpy()
