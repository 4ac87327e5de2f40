"""A table's columns, by name, from a file or a DataFrame."""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_sphere.data.coordinates import Axis, find, likeness, slug, to_degrees
from pymc_sphere.data.messages import listing, warn
from pymc_sphere.data.request import Request, resolve
from pymc_sphere.data.tables import cells, libraries
from pymc_sphere.data.tables.text import Heading, has_header, read_cells, text_of, with_units
from pymc_sphere.sphere.sites import Array

Columns = Sequence[tuple[Heading, pd.Series]]


class Table:
    """A table's columns, by name."""

    def __init__(
        self, headings: list[Heading], text: pd.DataFrame, request: Request, delimiter: str = ","
    ) -> None:
        counts = Counter(heading.name for heading in headings)
        names = [h.name if counts[h.name] == 1 else h.text for h in headings]
        self.repeated = {name for name, count in Counter(names).items() if count > 1}
        self.headings = dict(zip(names, headings, strict=True))
        if request.missing_text:
            text = text.mask(text.isin(request.missing_text), "")
        self.text = text.set_axis(names, axis=1)
        self.delimiter = delimiter
        #: The levels of a frame's index, and its columns of type category.
        self.keys: list[str] = []
        self.categorical: list[str] = []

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


def open_table(path: Path, request: Request) -> Table:
    """Return a file's columns."""
    if (frame := libraries.frame_in(path)) is not None:
        return from_frame(frame, request)
    locate = partial(_axes, request=request)
    if sheets := libraries.sheets_in(path):
        names = [name for name, text in sheets.items() if has_header(text, locate)]
        if len(names) > 1:
            raise ValueError(
                f"{path.name} has sites on the sheets {listing(names)}. Save one of them by "
                "itself, or open it with pandas and pass that."
            )
        if not (text := sheets[names[0]] if names else "".join(sheets.values())).strip():
            raise ValueError(f"{path.name} is empty. Give it a header and rows of data.")
    else:
        text = text_of(path, request.encoding)
    headings, rows, delimiter = read_cells(text, path.name, locate)
    return Table(headings, rows, request, delimiter)


def from_frame(frame: pd.DataFrame | pd.Series, request: Request) -> Table:
    """Return a frame's columns, after the levels of its index."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if (frame := libraries.with_point_columns(frame)).empty:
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
    headings = [_heading(name) for name, _ in columns]
    plain = pd.concat([_plain(column.set_axis(rows)) for _, column in columns], axis=1)
    first = ["" if pd.isna(cell) else str(cell) for cell in plain.iloc[0]]
    if len(plain) > 1 and (described := with_units(headings, first, lambda h: _axes(h, request))):
        headings, plain = described, plain.iloc[1:]
    table = Table(headings, plain, request)
    names = list(table.text.columns)
    table.keys = names[: len(levels)]
    table.categorical = [
        n for n, (_, c) in zip(names, columns, strict=True) if c.dtype == "category"
    ]
    return table


def _heading(label: Hashable) -> Heading:
    """Read a column's label. A pair is a name and its units, from a header of two rows."""
    if not (isinstance(label, tuple) and len(label) == 2):
        return Heading.of(str(label).strip())
    name, units = (str(part).strip() for part in label)
    blank = not units or units.startswith("Unnamed: ")
    return Heading.of(name if blank else f"{name} ({units.strip('()[]')})")


def _plain(column: pd.Series) -> pd.Series:
    """Keep numbers and times, in NumPy's types, and write anything else as text."""
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_localize(None)
    if column.dtype.kind not in "biufm":
        return cells.as_text(column).mask(column.isna(), "")
    if isinstance(column.dtype, np.dtype):
        return column
    return cells.as_text(column) if column.dtype.kind == "m" else column.astype(float)


def column_degrees(table: Table, name: str, axis: Axis, decimal: str, request: Request) -> Array:
    """Parse a coordinate. A cell's own compass letter overrides the heading's."""
    written = request.mask_coordinate(cells.numbers(table[name], decimal, axis), axis)
    lettered = np.zeros(len(written), dtype=bool)
    if cells.is_text(table[name]) and re.search("(?i)[NSEW]", "".join(table[name].values)):
        lettered = table[name].str.contains(r"(?i)^[NSEW]\W*\d|\d\W*[NSEW]$").to_numpy(dtype=bool)
    written[~lettered] = to_degrees(written[~lettered], name, table.headings[name].units, axis)
    return written


def warn_if_split(table: Table, name: str, axis: Axis, degrees: Array) -> None:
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
