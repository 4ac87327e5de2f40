"""Read a text table or a DataFrame: decide what each column is for."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere.data.coordinates import Axis, find, is_time_name, likeness, slug, to_degrees
from pymc_sphere.data.messages import listing, warn
from pymc_sphere.data.region import REGION, select_degrees
from pymc_sphere.data.request import Request, check_covariate, is_single, positions, resolve
from pymc_sphere.data.tables import cells
from pymc_sphere.data.tables.longform import check_not_pooled, to_array
from pymc_sphere.data.tables.text import Heading, read_cells
from pymc_sphere.sphere.sites import Array

# Headings of columns that number the rows. They are the values only if var= says so.
_IDENTIFIER = re.compile(r"|unnamed_\d+|(?:.*_)?id|index|row|site|station|name")


class Table:
    """A table's columns, by name."""

    def __init__(self, headings: list[Heading], text: pd.DataFrame) -> None:
        counts = Counter(heading.name for heading in headings)
        names = [h.name if counts[h.name] == 1 else h.text for h in headings]
        self.repeated = {name for name, count in Counter(names).items() if count > 1}
        self.headings = dict(zip(names, headings, strict=True))
        self.text = text.set_axis(names, axis=1)

    def __getitem__(self, name: str) -> pd.Series:
        if name in self.repeated:
            raise ValueError(f"Several columns are headed {name!r}. Give each its own heading.")
        return self.text[name]

    def resolve(self, wanted: str, option: str) -> str:
        """Find a column by its heading, with or without the units."""
        for name, heading in self.headings.items():
            if heading.text == wanted:
                return name
        return resolve(wanted, self.headings, option)

    def coordinate(self, wanted: str | None, axis: Axis) -> str:
        """Find the column of latitudes or longitudes."""
        return str(find(self.headings, axis)) if wanted is None else self.resolve(wanted, axis)


def open_table(path: Path, request: Request) -> tuple[Table, str]:
    """Return a file's columns as text, and its delimiter."""
    headings, text, delimiter = read_cells(path, request.encoding, lambda h: _axes(h, request))
    return Table(headings, text), delimiter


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
    keys = [heading.name for heading in headings[: len(levels)]]
    return _extract(Table(headings, plain), request, ",", keys)


def _plain(column: pd.Series) -> pd.Series:
    """Keep numbers and times, in NumPy's types, and write anything else as text."""
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_localize(None)
    if column.dtype.kind not in "biufm":
        return cells.as_text(column)
    if isinstance(column.dtype, np.dtype):
        return column
    return cells.as_text(column) if column.dtype.kind == "m" else column.astype(float)


def _extract(
    table: Table, request: Request, delimiter: str, keys: Sequence[str] = ()
) -> xr.DataArray:
    """Return the values with coordinates lat and lon, and perhaps a dimension time."""
    date_format = request.date_format
    lat, lon = table.coordinate(request.lat, "lat"), table.coordinate(request.lon, "lon")
    if lat == lon:
        raise ValueError(f"{lat!r} cannot be both lat and lon. Name two columns.")
    covariates = [table.resolve(name, "covariates") for name in request.covariates]
    clock = _time_columns(table, request)
    if date_format is not None and not clock:
        raise ValueError("date_format is given, but no column is time. Name one with time=.")
    aliases = {"lat": lat, "lon": lon} | ({"time": " ".join(clock)} if clock else {})
    select = {aliases.get(k) or table.resolve(k, "select"): v for k, v in request.select.items()}
    var = _value_column(table, request.var, taken=[lat, lon, *clock, *covariates, *select, *keys])
    for name in covariates:
        check_covariate(name, [var, lat, lon, *clock])
    numeric = [var, *covariates]
    decimal = request.decimal or cells.find_decimal(
        [table[n] for n in numeric], [table[lat], table[lon]], delimiter
    )

    axes: dict[str, Axis] = {lat: "lat", lon: "lon"}
    region = {}
    for name, wanted in select.items():
        if name in axes:
            labels = column_degrees(table, name, axes[name], decimal, request)
            found, region[axes[name]] = select_degrees(labels, wanted, axes[name], name)
            table.text = table.text.iloc[found]
            continue
        if name == aliases.get("time"):
            labels = _times(table, clock, decimal, date_format)
        else:
            labels = cells.labels(table[name], decimal, None)
        table.text = table.text.iloc[positions(labels, wanted, name)]

    rows = pd.DataFrame(index=table.text.index)
    for name, axis in axes.items():
        rows[axis] = column_degrees(table, name, axis, decimal, request)
        _warn_if_split(table, name, axis, rows[axis].to_numpy())
    if clock:
        times = _times(table, clock, decimal, date_format)
        picked = any(is_single(select[n]) for n in (*clock, aliases["time"]) if n in select)
        if not (picked and len(pd.unique(times)) == 1):
            rows["time"] = times
    unused = [name for name in table.headings if name not in (lat, lon, *clock, *numeric)]
    check_not_pooled(rows, table.text[[name for name in unused if name not in table.repeated]])

    columns = {name: request.mask(cells.numbers(table[name], decimal)) for name in numeric}
    array = to_array(rows, columns.pop(var), columns, force_time=request.time is not None)
    array = array.rename(var).assign_attrs(table.headings[var].attrs)
    for name in covariates:
        array[name].attrs.update(table.headings[name].attrs)
    if "time" in array.dims and array.time.dtype.kind in "iuf":
        array.time.attrs.update(table.headings[clock[0]].attrs)
    for name, axis in axes.items():
        if table.headings[name].units or re.search("deg|rad", slug(name)):
            array[axis].attrs["units"] = "degrees"
    array.encoding[REGION] = region
    return array


def column_degrees(table: Table, name: str, axis: Axis, decimal: str, request: Request) -> Array:
    """Parse a column of latitudes or longitudes."""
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


def _time_columns(table: Table, request: Request) -> list[str]:
    """Name the column of times, or the columns that together make one."""
    if request.time is not None:
        return [table.resolve(request.time, "time")]
    claimed = {str(name).casefold() for name in (request.var, *request.covariates)}
    names = {slug(n): n for n in table.headings if is_time_name(n) and n.casefold() not in claimed}
    for parts in (["year", "month", "day"], ["year", "month"], ["date", "time"]):
        if set(names) == set(parts):
            if "day" in parts:
                names |= {slug(n): n for n in table.headings if n.casefold() not in claimed}
                parts += takewhile(names.__contains__, ["hour", "minute"])
            return [names[part] for part in parts]
    if len(names) > 1:
        raise ValueError(
            f"Several columns look like time: {listing(names.values())}. Name one with time=."
        )
    return list(names.values())


def _times(table: Table, clock: list[str], decimal: str, date_format: str | None) -> np.ndarray:
    column = table[clock[0]]
    if len(clock) > 1:
        parts = [cells.as_text(table[name]) for name in clock]
        if slug(clock[0]) == "date":
            column = parts[0].str.removesuffix(" 00:00:00") + " " + parts[1]
        else:
            column = parts[0].str.zfill(4)
            for separator, part in zip("--T:", parts[1:], strict=False):
                column = column + separator + part.str.zfill(2)
        gaps = np.any([part.map(cells.is_missing) for part in parts], axis=0)
        column = column.mask(gaps, "").rename(" and ".join(clock))
    return cells.labels(column, decimal, date_format)


def _value_column(table: Table, var: str | None, taken: list[str]) -> str:
    if var is not None:
        name = table.resolve(var, "var")
        if name in taken[:2]:
            raise ValueError(f"var={var!r} is a coordinate. Name the column of values.")
        return name
    others = [n for n in table.headings if n not in taken and not _IDENTIFIER.fullmatch(slug(n))]
    names = [name for name in others if cells.has_numbers(table[name])] or others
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
