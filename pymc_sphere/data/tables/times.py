"""Make one time for each row from the columns that hold its parts."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sphere.data.compact_dates import FORMATS
from pymc_sphere.data.coordinates import slug
from pymc_sphere.data.messages import warn
from pymc_sphere.data.request import Request
from pymc_sphere.data.tables import cells
from pymc_sphere.data.tables.text import Heading
from pymc_sphere.sphere.sites import Array

# Without an hour, minutes and seconds count from midnight.
_RANGES = {"year": (-9999, 9999), "month": (1, 12), "day": (1, 31), "doy": (1, 366.99999)}
_RANGES |= {"hour": (0, 24), "minute": (0, 1440), "second": (0, 86400)}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_MONTHS = ["jan|ene|gen", "f[eé][bv]", "m[aä]r|mrz", "a[pvb]r", "ma[iyg]", "jui?n|giu"]
_MONTHS += ["jui?l|lug", "aug|ao[uû]|ago", "se[pt]", "o[ckut]t", "nov", "d[eéi][cz]"]
# Spreadsheets and pandas put a clock time on their day zero.
_CLOCK = re.compile(
    r"(?:(?:0 days|1899-12-3[01]|1900-01-01)[ t])?(\d\d?)(?:[:h](\d\d)(?::(\d\d(?:\.\d+)?))?)?"
    r" ?(?:([ap])\.?m\.?)? ?(?:h|z|utc|gmt)?(?(2)(?:([+-])(\d\d):?(\d\d)?)?)"
)


class Part(NamedTuple):
    """A column that holds the time, or some of it.

    The role is date, year, month, day, doy (the day of the year), hour (or a clock time), minute,
    second, or label for anything else.
    """

    role: str
    heading: Heading
    column: pd.Series


def measure(part: Part) -> Array:
    """Return a part's numbers, with NaN for a gap and infinity for a cell that does not fit."""
    codes, unique = pd.factorize(part.column, use_na_sentinel=False)
    texts = [text.casefold().replace(",", ".") for text in cells.as_text(pd.Series(unique))]
    values = np.array([_number(text, part.role) for text in texts])
    plain = np.array([":" not in text for text in texts])
    if part.role == "hour":
        padded = max((len(text) for text in texts if re.fullmatch(r"0\d+", text)), default=0)
        bare = plain & np.isfinite(values)
        values[bare] = _hours(values[bare], padded, part.heading)
    low, high = _RANGES[part.role]
    # A time zone can carry a clock time into another day.
    bad = plain & ((values < low) | (values > high))
    if part.role in ("year", "month", "day"):
        bad |= values > np.floor(values)
    return np.where(bad, np.inf, values)[codes]


def _number(text: str, role: str) -> float:
    if cells.is_missing(text):
        return np.nan
    with suppress(ValueError):
        return float(text)
    if role == "month":
        return next((n for n, name in enumerate(_MONTHS, 1) if re.match(name, text)), np.inf)
    if role != "hour" or not (clock := _CLOCK.fullmatch(text)):
        return np.inf
    hour, minute, second, half, sign, *zone = clock.groups("0")
    if int(hour) > 24 or int(minute) > 59 or float(second) > 60:
        return np.inf
    hours = int(hour) % 12 + 12 * (half == "p") if half != "0" else int(hour)
    ahead = (int(zone[0]) + int(zone[1]) / 60) * (-1 if sign == "-" else 1)
    return hours + int(minute) / 60 + float(second) / 3600 - ahead


def _hours(values: Array, padded: int, heading: Heading) -> Array:
    """Convert bare numbers, which may be hours, HHMM, HHMMSS or in the heading's units."""
    units, spelled = slug(heading.units), slug(f"{heading.name} {heading.units}").replace("_", "")
    for pattern, hours in {"s|sec(ond)?s?": 1 / 3600, "min(ute)?s?": 1 / 60, "d|days?": 24}.items():
        if re.fullmatch(pattern, units):
            return values * hours
    top = np.median(values) if len(values) else 0
    if "hhmmss" in spelled or padded == 6 or top > 86400:
        hour, minute, second = values // 10_000, values // 100 % 100, values % 100
    elif re.search("hhmm|hrmn", spelled) or padded == 4 or (top >= 50 and values.max() >= 100):
        hour, minute, second = values // 100, values % 100, 0 * values
    else:
        # Fractions alone could be of an hour or, as in a spreadsheet, of a day.
        return values + (np.inf if 0 < values.max(initial=0) < 1 else 0)
    return np.where(np.maximum(minute, second) < 60, hour + minute / 60 + second / 3600, np.inf)


def read_times(parts: Sequence[Part], rows: pd.Index, decimal: str, request: Request) -> np.ndarray:
    """Return the rows' dates if the parts make dates, and otherwise numbers or text."""
    parts = [part._replace(column=part.column.loc[rows]) for part in parts]
    by_role, form = {part.role: part for part in parts}, request.date_format
    if len(parts) == 1:
        return _dates(parts[0], decimal, form, compact=False)
    roles = set(by_role)
    calendars = [{"date"}, {"date", "day"}, {"year", "doy"}, {"year", "month", "day"}]
    dated = roles - set(_SECONDS) in calendars or roles == {"year", "month"}
    # A format with a gap for each column describes them side by side, as in "%d/%m/%Y %H%M".
    if form and form.count(" ") >= sum(str(p.column.iloc[0]).count(" ") + 1 for p in parts) - 1:
        return cells.labels(_join(parts), decimal, form)
    if not dated or len(roles) < len(parts):
        if form and (date := by_role.get("date")):
            iso = pd.Series(_dates(date, decimal, form, compact=True), rows).astype(str)
            parts = [part._replace(column=iso) if part is date else part for part in parts]
        for part in parts:
            cells.warn_if_serial(part.column)
        joined = _join(parts)
        return joined.mask(joined == "").to_numpy(dtype=object)
    numbers = {role: _checked(part, request) for role, part in by_role.items() if role != "date"}
    if "date" in by_role:
        days = _dates(by_role["date"], decimal, form, compact=True)
        if "day" in numbers and days.dtype.kind == "M":
            days = days.astype("M8[M]") + _duration((numbers["day"] - 1) * 86400)
    else:
        days = _calendar(by_role, numbers)
    times = _with_clock(days, numbers) if roles & set(_SECONDS) else days
    # Take the unit that this pandas gives to dates in one column, if they fit in it.
    with suppress(pd.errors.OutOfBoundsDatetime):
        if times.dtype.kind == "M":
            times = pd.DatetimeIndex(times).as_unit(pd.to_datetime(["2000"]).unit).to_numpy()
    return times


def _join(parts: Sequence[Part]) -> pd.Series:
    """Write the parts side by side, with numbers padded so that they sort. A gap gives no text."""
    texts = [cells.as_text(part.column) for part in parts]
    gaps = np.any([text.map(cells.is_missing) for text in texts], axis=0)
    padded = []
    for part, text in zip(parts, texts, strict=True):
        width = max(text.str.len().max(), {"label": 1, "doy": 3}.get(part.role, 2))
        text = text.str.removesuffix(" 00:00:00")
        padded.append(text.mask(text.str.isdigit(), text.str.zfill(width)))
    first, *others = padded
    name = " and ".join(str(part.column.name) for part in parts)
    return first.str.cat(others, sep=" ").mask(gaps, "").rename(name)


def _dates(part: Part, decimal: str, form: str | None, *, compact: bool) -> np.ndarray:
    """Parse one column, in the format that the user, its heading or its digits give."""
    if form is None and part.column.dtype.kind != "M":
        guesses = [_stated_format(text) for text in (part.heading.units, part.heading.name)]
        if compact:
            guesses.append(FORMATS.get(int(cells.as_text(part.column[:50]).str.len().max())))
        for guess in filter(None, guesses):
            with suppress(ValueError):
                return cells.labels(part.column, decimal, guess)
    dates = cells.labels(part.column, decimal, form)
    if compact and dates.dtype.kind in "iuf":
        return cells.labels(part.column, decimal, "%Y%m%d")
    return dates


def _stated_format(text: str) -> str | None:
    """Translate a heading such as dd:mm:yyyy."""
    text = re.sub("(hh.?)mm", r"\1%M", text.lower())
    for field, code in {"yyyy": "Y", "yy": "y", "mm": "m", "dd": "d", "hh": "H", "ss": "S"}.items():
        text = text.replace(field, f"%{code}", 1)
    return text if re.fullmatch(r"(?:%\w[^\w%]?){2,}", text) and "%y" in text.lower() else None


def _checked(part: Part, request: Request) -> Array:
    values = measure(part)
    bad = np.isinf(values)
    # Only an impossible number can be a code, so that missing=0 spares midnight.
    codes = pd.to_numeric(part.column[bad], errors="coerce").to_numpy(float)
    values[bad] = np.where(np.isnan(request.mask(codes)) & ~np.isnan(codes), np.nan, np.inf)
    _refuse(np.isinf(values), part)
    return values


def _refuse(bad: np.ndarray, part: Part) -> None:
    if bad.any():
        row, cell = next(cells.as_text(part.column[bad][:1]).items())
        kind = {"doy": "day of that year, counted from 1", "hour": "time of day"}
        raise ValueError(
            f"Row {row}, column {part.column.name!r}: {cell!r} is no "
            f"{kind.get(part.role, part.role)}. Correct it, or leave its rows out with select=. "
            "If the column is no part of the time, name those that are with time=."
        )


def _calendar(by_role: dict[str, Part], numbers: dict[str, Array]) -> np.ndarray:
    """Return the days. If some are in no real calendar, as in a model's, all are ISO text."""
    year = _full_years(numbers["year"], by_role["year"])
    month, day = (numbers.get(role, np.ones_like(year)) for role in ("month", "day"))
    start = np.datetime64("0000-01") + (12 * year + month - 1).astype("m8[M]")
    if "doy" in numbers:
        day = np.floor(numbers["doy"]) if "hour" in numbers else numbers["doy"]
    days = start + _duration((day - 1) * 86400)
    if "doy" in numbers:
        _refuse(days >= start + np.timedelta64(12, "M"), by_role["doy"])
    elif (beyond := days >= start + np.timedelta64(1, "M")).any():
        fields = zip(start, day, np.isnat(days), strict=True)
        days = np.array([None if gap else f"{m}-{d:02.0f}" for m, d, gap in fields], dtype=object)
        if np.nanmax(day) > 30:
            row = by_role["day"].column.index[beyond.argmax()]
            warn(f"Row {row}: there is no {days[beyond][0]}, so the dates stay text. Correct it.")
    return days


def _full_years(year: Array, part: Part) -> Array:
    """Give years of two digits their century."""
    known, heading = np.unique(year[~np.isnan(year)]), part.heading
    declared = "yy" in (slug(heading.name), slug(heading.units))
    # A model counts its years from 0 or 1.
    counted = known.size and known[0] <= 1 and known[-1] <= known.size
    if not np.any(known < 100):
        return year
    if not declared:
        if counted or cells.as_text(part.column.drop_duplicates()).str.len().max() > 2:
            return year
        warn(
            f"The years in {heading.name!r} have two digits, and are read as 1950 to 2049. Write "
            "them in full, or head the column YY to confirm that."
        )
    return np.where(year < 100, 1950 + (year - 50) % 100, year)


def _with_clock(days: np.ndarray, numbers: dict[str, Array]) -> np.ndarray:
    seconds = np.zeros(len(days))
    if days.dtype.kind == "M":
        seconds = (days - days.astype("M8[D]")) / np.timedelta64(1, "s")
    for (role, size), span in zip(_SECONDS.items(), (86400, 3600, 60), strict=True):
        # Files often repeat, in a column of its own, what the date or the clock time holds.
        if role in numbers and not np.any(seconds % span > 0):
            seconds = seconds + np.round(numbers[role] * size, 6)
    if days.dtype.kind == "M":
        return days.astype("M8[D]") + _duration(seconds)
    return np.array(
        [
            None
            if pd.isna(d) or np.isnan(s)
            else f"{d}T{s // 3600:02.0f}:{s // 60 % 60:02.0f}"
            + (f":{s % 60:02.0f}" if s % 60 else "")
            for d, s in zip(days, seconds, strict=True)
        ],
        dtype=object,
    )


def _duration(seconds: Array) -> np.ndarray:
    return np.round(seconds * 1e6).astype("m8[us]")
