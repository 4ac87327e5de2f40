"""Times as numbers: days for dates in any calendar, and otherwise the user's own units."""

import datetime
import re
from dataclasses import dataclass
from typing import Any, Self

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere.sphere.sites import Array

_EPOCH, _DAY = np.datetime64("1970-01-01"), np.timedelta64(1, "D")
_SINCE = "days since 1970-01-01"
# The kinds of time that are no calendar of cftime's.
_NUMBERS, _DURATIONS, _STANDARD = "numbers", "durations", "standard"
_GREGORIAN = "standard", "gregorian", "proleptic_gregorian"
_YEARS = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0, "julian": 365.25}
_PARTS = "year", "month", "day", "hour", "minute", "second"
_ISO = re.compile(r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d))?)?Z?)?)?)?")


def keep_dates(values: Any) -> Any:
    """Hold xarray's zoned times in microseconds: in nanoseconds, its `values` are bare integers."""
    if isinstance(values, xr.DataArray | xr.Variable) and getattr(values.dtype, "tz", None):
        times = pd.DatetimeIndex(values.data).as_unit("us")
        return xr.Variable(values.dims, times, values.attrs, values.encoding)
    return values


def as_times(values: Any) -> NDArray:
    """Return numbers, durations, dates in UTC or cftime's dates. Other labels stay as they are."""
    if np.ma.is_masked(values):
        values = np.where(np.ma.getmaskarray(values), np.nan, np.asarray(values, dtype=object))
    if (array := np.asarray(keep_dates(values))).dtype.kind not in "OSUT":
        return array
    codes, distinct = pd.factorize(array.astype(object).ravel())
    items = [x.to_timestamp() if isinstance(x, pd.Period) else x for x in distinct]
    items = [x.decode() if isinstance(x, bytes) else x for x in items]
    try:
        if pd.api.types.infer_dtype(items) in ("integer", "floating", "mixed-integer-float"):
            table = np.array([*items, np.nan], dtype=float)
        elif all(isinstance(x, datetime.timedelta | np.timedelta64) for x in items):
            table = pd.to_timedelta([*items, None]).to_numpy()
        elif all(isinstance(x, datetime.date | np.datetime64) or _is_iso(x) for x in items):
            dates = pd.to_datetime(np.array([*items, None]), utc=True, format="ISO8601")
            table = dates.tz_localize(None).to_numpy()
        else:
            return array
    except (ValueError, OverflowError):
        return array
    return table[codes].reshape(array.shape)


def _is_iso(item: Any) -> bool:
    return isinstance(item, str) and bool(re.match(r"\d{4}-\d\d?(?:-|$)", item))


def _kind(times: NDArray) -> str | None:
    if times.dtype.kind in "iufmM":
        return {"m": _DURATIONS, "M": _STANDARD}.get(times.dtype.kind, _NUMBERS)
    calendars = {getattr(x, "calendar", None) for x in times.flat if not pd.isna(x)}
    calendars = {_STANDARD if name in _GREGORIAN else name for name in calendars}
    return calendars.pop() if len(calendars) == 1 else None


def _words(kind: str | None) -> str:
    if kind in (None, _NUMBERS, _DURATIONS):
        return kind or "neither dates nor numbers"
    return "dates" + f" in the {kind} calendar" * (kind != _STANDARD)


@dataclass(frozen=True)
class Clock:
    """The kind of a field's times."""

    #: A calendar's name, "numbers" or "durations".
    kind: str
    #: What the numbers count, if that is known.
    units: str = "days"

    @classmethod
    def find(cls, values: Any) -> Self | None:
        """Return the clock of some times, or None if they are only labels."""
        if (kind := _kind(as_times(values))) != _NUMBERS:
            return cls(kind) if kind else None
        return cls(kind, str(getattr(values, "attrs", {}).get("units", "")).partition(" since")[0])

    @classmethod
    def of(cls, values: Any) -> Self:
        """Return the clock of some times, or refuse them."""
        if (clock := cls.find(values)) is None:
            raise ValueError(
                f"The times, such as {str(np.ravel(values)[0])!r}, are neither numbers nor dates "
                "of one calendar. Convert them, as with pandas.to_datetime."
            )
        return clock

    @property
    def dated(self) -> bool:
        """Whether the times are dates."""
        return self.kind not in (_NUMBERS, _DURATIONS)

    def numbers(self, values: Any) -> Array:
        """Convert times of this kind. A missing one becomes NaN."""
        times = as_times(values)
        if self.kind in _YEARS and np.asarray(values).dtype.kind in "OU":
            times = np.array(np.frompyfunc(self._parsed, 1, 1)(np.asarray(values)), dtype=object)
        if (kind := _kind(times)) != self.kind:
            example = ', such as "2020-01-15"' if self.dated else ""
            raise ValueError(
                f"time holds {_words(kind)}, but the model's times are {_words(self.kind)}. Give "
                f"it {_words(self.kind)}{example}."
            )
        if times.dtype.kind in "mM":
            return np.asarray((times - _EPOCH if self.dated else times) / _DAY)
        if not self.dated:
            return times.astype(float)
        known, numbers = ~np.asarray(pd.isna(times)), np.full(times.shape, np.nan)
        numbers[known] = cftime.date2num(times[known], _SINCE)
        return numbers

    def _parsed(self, item: Any) -> Any:
        """Read text as a date in this calendar, which may have days that the standard one lacks."""
        if not isinstance(item, str) or not (found := _ISO.fullmatch(item.strip())):
            return item
        parts: Any = [int(x or k < 3) for k, x in enumerate(found.groups())]
        try:
            return cftime.datetime(**dict(zip(_PARTS, parts, strict=True)), calendar=self.kind)
        except ValueError:
            raise ValueError(
                f"The {self.kind} calendar has no {item}. Give another date."
            ) from None

    def labels(self, numbers: Array) -> NDArray:
        """Undo `numbers`, to the nearest millisecond."""
        if self.kind == _NUMBERS:
            return numbers
        ticks = np.round(np.asarray(numbers) * 86_400_000)
        if self.kind in _YEARS:
            return cftime.num2date(ticks, f"milliseconds{_SINCE[4:]}", self.kind)
        lapse = ticks.astype("timedelta64[ms]")
        return _EPOCH + lapse if self.dated else lapse

    def period(self, cycle: str | float) -> float:
        """Return the length of a "year", a "day", or a cycle that is a number already."""
        if not isinstance(cycle, str):
            return cycle
        if self.kind == _NUMBERS:
            raise ValueError(
                f"season={cycle!r} needs dates, and the times are numbers. Give the length of the "
                "cycle in their units, as in season=24."
            )
        return 1.0 if cycle == "day" else _YEARS.get(self.kind, 365.2425)
