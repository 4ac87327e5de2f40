"""Read a text table or a DataFrame: decide what each column is for."""

import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere.data.coordinates import Axis, find, is_time_name, likeness, slug, to_degrees
from pymc_sphere.data.messages import listing, warn
from pymc_sphere.data.region import REGION, select_degrees
from pymc_sphere.data.request import Request, check_covariate, is_single, positions, resolve
from pymc_sphere.data.tables import cells, kinds, time_columns
from pymc_sphere.data.tables.longform import check_not_pooled, to_array
from pymc_sphere.data.tables.text import Heading, read_cells
from pymc_sphere.data.tables.time_names import Columns, is_sure
from pymc_sphere.data.tables.times import Part, read_times
from pymc_sphere.sphere.sites import Array

# Headings of columns that number the rows. They are the values only if var= says so.
_IDENTIFIER = re.compile(r"|unnamed_\d+|(?:.*_)?id|index|row|site|station|name")
# In a selection, the time as a whole, whichever columns hold it.
_TIME = None


class Table:
    """A table's columns, by name."""

    def __init__(self, headings: list[Heading], text: pd.DataFrame, request: Request) -> None:
        counts = Counter(heading.name for heading in headings)
        names = [h.name if counts[h.name] == 1 else h.text for h in headings]
        self.repeated = {name for name, count in Counter(names).items() if count > 1}
        self.headings = dict(zip(names, headings, strict=True))
        if request.missing_text:
            text = text.mask(text.isin(request.missing_text), "")
        self.text = text.set_axis(names, axis=1)

    def __getitem__(self, name: str) -> pd.Series:
        if name in self.repeated:
            raise ValueError(f"Several columns are headed {name!r}. Give each its own heading.")
        return self.text[name]

    def columns(self, *, without: Collection[str] = ()) -> Columns:
        """List the columns in order, those that share a heading included."""
        return [(self.headings[n], column) for n, column in self.text.items() if n not in without]

    def resolve(self, wanted: str, option: str) -> str:
        """Find a column by its heading, with or without the units."""
        in_full = {heading.text: name for name, heading in self.headings.items()}
        if str(wanted).casefold() in map(str.casefold, in_full):
            return in_full[resolve(wanted, in_full, option)]
        return resolve(wanted, self.headings, option)

    def coordinate(self, wanted: str | None, axis: Axis) -> str:
        """Find the column of latitudes or longitudes."""
        return str(find(self.headings, axis)) if wanted is None else self.resolve(wanted, axis)


def open_table(path: Path, request: Request) -> tuple[Table, str]:
    """Return a file's columns as text, and its delimiter."""
    headings, text, delimiter = read_cells(path, request.encoding, lambda h: _axes(h, request))
    return Table(headings, text, request), delimiter


def read_table(path: Path, request: Request) -> xr.DataArray:
    """Read a file with one row for each site, or for each site and time."""
    table, delimiter = open_table(path, request)
    return _extract(table, request, delimiter)


def read_frame(frame: pd.DataFrame | pd.Series, request: Request) -> xr.DataArray:
    """Read the same from pandas. The levels of the index count as columns, but not as values."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if frame.empty:
        raise ValueError(f"The table is empty: its shape is {frame.shape}. Give it data.")
    index = frame.index
    numbered = index.dtype.kind in "iu" and index.is_unique and index.name is None
    rows = index if numbered else pd.RangeIndex(len(index))
    levels = {}
    for position, name in enumerate(index.names):
        level = index.get_level_values(position)
        if name is None and isinstance(level, pd.DatetimeIndex | pd.PeriodIndex):
            name = "time"
        if name is not None and name not in frame.columns:
            levels[name] = level.to_series()
    columns = [*levels.items(), *frame.items()]
    headings = [Heading.of(str(name).strip()) for name, _ in columns]
    plain = pd.concat([_plain(column.set_axis(rows)) for _, column in columns], axis=1)
    table = Table(headings, plain, request)
    names = list(table.text.columns)
    categorical = [n for n, (_, c) in zip(names, columns, strict=True) if c.dtype == "category"]
    return _extract(table, request, ",", names[: len(levels)], categorical)


def _plain(column: pd.Series) -> pd.Series:
    """Keep numbers and times, in NumPy's types, and write anything else as text."""
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_localize(None)
    if column.dtype.kind not in "biufm":
        return cells.as_text(column).mask(column.isna(), "")
    if isinstance(column.dtype, np.dtype):
        return column
    return cells.as_text(column) if column.dtype.kind == "m" else column.astype(float)


def _extract(
    table: Table,
    request: Request,
    delimiter: str,
    keys: Collection[str] = (),
    categorical: Collection[str] = (),
) -> xr.DataArray:
    """Return the values with coordinates lat and lon, and perhaps a dimension time."""
    lat, lon = table.coordinate(request.lat, "lat"), table.coordinate(request.lon, "lon")
    if lat == lon:
        raise ValueError(f"{lat!r} cannot be both lat and lon. Name two columns.")
    # A covariate goes by the user's spelling, which the model will be given too.
    covariates = {str(n).strip(): table.resolve(n, "covariates") for n in request.covariates}
    var, parts, select = _assign(table, request, lat, lon, list(covariates.values()), keys)
    clock = [str(part.column.name) for part in parts]
    for name in *covariates, *covariates.values():
        check_covariate(name, [var, lat, lon, *clock])
    labelled = [n for n in covariates.values() if n in categorical or kinds.holds_labels(table[n])]
    numeric = [name for name in (var, *covariates.values()) if name not in labelled]
    decimal = request.decimal or cells.find_decimal(
        [table[n] for n in numeric], [table[lat], table[lon]], delimiter
    )

    axes: dict[str, Axis] = {lat: "lat", lon: "lon"}
    region = _select(table, select, axes, parts, decimal, request)
    rows = pd.DataFrame(index=table.text.index)
    for name, axis in axes.items():
        rows[axis] = column_degrees(table, name, axis, decimal, request)
        _warn_if_split(table, name, axis, rows[axis].to_numpy())
    if parts:
        times = read_times(parts, rows.index, decimal, request)
        picked = any(is_single(select[n]) for n in (*clock, _TIME) if n in select)
        if not (picked and len(pd.unique(times)) == 1):
            rows["time"] = times
    used = [lat, lon, *numeric, *labelled]
    unused = [name for name in table.headings if name not in (*used, *clock, *table.repeated)]
    check_not_pooled(rows, table.text[unused], clock)
    time_columns.warn_if_left_out(table.columns(without=used), rows, parts)

    def parsed(name: str) -> np.ndarray:
        if name in numeric:
            return request.mask(kinds.quantities(table[name], decimal))
        known = table[name].unique() if name in categorical else None
        return request.mask(kinds.categories(table[name], known))

    extra = {name: parsed(column) for name, column in covariates.items()}
    array = to_array(rows, parsed(var), extra, force_time=request.time is not None)
    array = array.rename(var).assign_attrs(table.headings[var].attrs)
    for name, column in covariates.items():
        array[name].attrs.update(table.headings[column].attrs)
    if "time" in array.dims and array.time.dtype.kind in "iuf":
        array.time.attrs.update(parts[0].heading.attrs)
    for name, axis in axes.items():
        if table.headings[name].units or re.search("deg|rad", slug(name)):
            array[axis].attrs["units"] = "degrees"
    array.encoding[REGION] = region
    return array


def _assign(
    table: Table, request: Request, lat: str, lon: str, covariates: list[str], keys: Collection[str]
) -> tuple[str, list[Part], dict[str | None, Any]]:
    """Return the column of values, the parts of the time, and the selection by column."""
    aliases = {"lat": lat, "lon": lon, "time": _TIME}
    select = {
        aliases[key] if key in aliases else table.resolve(key, "select"): wanted
        for key, wanted in request.select.items()
    }
    taken = [lat, lon, *covariates, *select, *keys]
    var = None if request.var is None else table.resolve(request.var, "var")
    if var in (lat, lon):
        raise ValueError(f"var={request.var!r} is a coordinate. Name the column of values.")
    if var is None and request.time is None:
        # A day of the year, say, is the value if nothing else could be.
        others = _value_columns(table, [*taken, *filter(is_time_name, table.headings)])
        var = others[0] if len(others) == 1 else None

    if request.time is not None:
        named = [(table.headings[name], table[name]) for name in _named_time(table, request.time)]
        parts = time_columns.named_parts(named, request.date_format)
    else:
        columns = table.columns(without=[lat, lon, *covariates, *([] if var is None else [var])])
        parts = time_columns.find_parts(columns, table.text[[lat, lon]], request.date_format)
        # One season, once picked, adds nothing to its year.
        single = [name for name, wanted in select.items() if is_single(wanted)]
        parts = [p for p in parts if p.role != "label" or p.column.name not in single] or parts
    if not parts and (request.date_format is not None or _TIME in select):
        asked = "select asks for a time" if _TIME in select else "date_format is given"
        raise ValueError(f"{asked}, but no column is time. Name one with time=.")
    if var is None:
        var = _only_value_column(table, [*taken, *(part.column.name for part in parts)])
    return var, parts, select


def _named_time(table: Table, time: str) -> list[str]:
    """Find the column that the user names as the time, or several with commas between them."""
    try:
        return [table.resolve(time, "time")]
    except ValueError:
        names = str(time).split(",") if np.ndim(time) == 0 else time
        return [table.resolve(name.strip(), "time") for name in names]


def _select(
    table: Table,
    select: dict[str | None, Any],
    axes: dict[str, Axis],
    parts: list[Part],
    decimal: str,
    request: Request,
) -> dict[Axis, Any]:
    """Keep the rows that the user asks for, and return what was asked of lat and lon."""
    region = {}
    by_column = {part.column.name: part for part in parts}
    # The whole time comes last, since rows that are left out may have no valid one.
    for name, wanted in sorted(select.items(), key=lambda item: item[0] is _TIME):
        if name in axes:
            degrees = column_degrees(table, name, axes[name], decimal, request)
            found, region[axes[name]] = select_degrees(degrees, wanted, axes[name], name)
            table.text = table.text.iloc[found]
            continue
        if name is _TIME or list(by_column) == [name]:
            labels = read_times(parts, table.text.index, decimal, request)
        else:
            dated = name in by_column and by_column[name].role == "date"
            form = request.date_format if dated and "%H" not in str(request.date_format) else None
            labels = cells.labels(table[name], decimal, form)
        table.text = table.text.iloc[positions(labels, wanted, name or "time")]
    return region


def column_degrees(table: Table, name: str, axis: Axis, decimal: str, request: Request) -> Array:
    """Parse a coordinate. A cell's own compass letter overrides the heading's."""
    written = request.mask_coordinate(cells.numbers(table[name], decimal, axis), axis)
    lettered = np.zeros(len(written), dtype=bool)
    if cells.is_text(table[name]) and re.search("(?i)[NSEW]", "".join(table[name].values)):
        lettered = table[name].str.contains(r"(?i)^[NSEW]\W*\d|\d\W*[NSEW]$").to_numpy(dtype=bool)
    written[~lettered] = to_degrees(written[~lettered], name, table.headings[name].units, axis)
    return written


def _warn_if_split(table: Table, name: str, axis: Axis, degrees: Array) -> None:
    """Warn if the next column holds a coordinate's minutes or its hemisphere."""
    names = list(table.text.columns)
    after = names.index(name) + 1
    if after == len(names):
        return
    column = table.text.iloc[:, after]
    minutes = re.fullmatch(rf"(?:{axis}[a-z]*_?)?min(?:s|utes?)?", slug(names[after]))
    letters = {"lat": ["S", "N", ""], "lon": ["W", "E", ""]}[axis]
    signs = cells.is_text(column) and (column == letters[0]).any() and column.isin(letters).all()
    if (minutes and not np.any(degrees % 1 > 0)) or (signs and not np.any(degrees < 0)):
        warn(
            f"Column {names[after]!r} looks like part of {name!r}, but is not read as such. If it "
            f"is, join them in one column, as in 12°30'{letters[0]}."
        )


def _axes(heading: Heading, request: Request) -> set[str]:
    """Say which of lat and lon a heading could be."""
    spellings = (heading.name.casefold(), heading.text.casefold())
    wanted: dict[Axis, str | None] = {"lat": request.lat, "lon": request.lon}
    return {
        axis
        for axis, name in wanted.items()
        if likeness(heading.name, heading.attrs, axis) or (name and name.casefold() in spellings)
    }


def _value_columns(table: Table, taken: list[Any]) -> list[str]:
    others = [n for n in table.headings if n not in taken and not _IDENTIFIER.fullmatch(slug(n))]
    return [
        name for name in others if name in table.repeated or cells.has_numbers(table[name])
    ] or others


def _only_value_column(table: Table, taken: list[Any]) -> str:
    names = _value_columns(table, taken)
    # Files often give the time in more ways than one.
    names = [name for name in names if not is_sure(table.headings[name])] or names
    if not names:
        raise ValueError(
            f"Found no column of values among {listing(table.headings)}. Add one, or name it "
            "with var=."
        )
    if len(names) > 1:
        raise ValueError(
            f"Expected one column of values, but found {listing(names)} among "
            f"{listing(table.headings)}. Choose one with var=."
        )
    return names[0]
