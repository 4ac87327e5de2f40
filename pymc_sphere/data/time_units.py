"""CF's units of time, such as "hours since 2000-01-01", and conversions between them.

Months and years follow the calendar, as the files that use them intend. cftime and xarray decode
them in the 360-day calendar at most.
"""

import re
import warnings
from dataclasses import dataclass
from typing import NamedTuple, Self

import cftime
import numpy as np

from pymc_sphere.sphere.sites import Array

STANDARD = "standard"
#: The days in a year of each calendar but the standard one.
YEARS = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0, "julian": 365.25}
_ALIASES = {"365_day": "noleap", "366_day": "all_leap", "365": "noleap", "360": "360_day"}
_SECONDS = {
    "nanosecond|ns": 1e-9,
    "microsecond|us": 1e-6,
    "millisecond|msec|ms": 1e-3,
    "second|sec|s": 1.0,
    "minute|min": 60.0,
    "hour|hr|h": 3600.0,
    "day|d": 86400.0,
    "week": 604800.0,
}
_MONTHS = {"month|mon": 1.0, "year|yr": 12.0}
_ORIGIN = re.compile(
    r"(-?\d{1,4})(?:-(0?[1-9]|1[0-2])(?:-(0?[1-9]|[12]\d|3[01]))?)?"
    r"(?:[T ]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r" *(?:Z|UTC|GMT)? *(?:([+-])(\d\d?):?(\d\d)?)?"
)


def calendar_name(stated: object) -> str:
    """Return cftime's name for a calendar. Any Gregorian or unknown one is the standard one."""
    name = str(stated).strip().lower()
    name = _ALIASES.get(name, name)
    return name if name in YEARS else STANDARD


class _Origin(NamedTuple):
    #: Counted from January of year 0.
    month: int
    #: Counted from the start of that month.
    seconds: float


@dataclass(frozen=True)
class TimeUnits:
    """The length of a unit, in seconds or else in months, and the time from which it counts."""

    seconds: float | None
    months: float | None
    origin: _Origin | None
    #: The calendar of the origin, by cftime's name.
    calendar: str = STANDARD

    @classmethod
    def of(cls, text: str, calendar: str = STANDARD) -> Self:
        """Parse units. Whatever is absent or not understood is None."""
        unit, _, origin = (part.strip() for part in text.lower().partition(" since "))
        seconds, months = (
            next((n for names, n in table.items() if re.fullmatch(f"(?:{names})s?", unit)), None)
            for table in (_SECONDS, _MONTHS)
        )
        # Before 1582 the standard calendar is the Julian one, and the proleptic one is not.
        name = calendar if calendar == "proleptic_gregorian" else calendar_name(calendar)
        return cls(seconds, months, _parse_origin(origin.upper()), name)

    @property
    def known(self) -> bool:
        """Whether the unit's length is known."""
        return bool(self.seconds or self.months)

    def scale_to(self, other: "TimeUnits") -> tuple[float, float] | None:
        """Return both units' lengths in one measure, or None if their ratio is not fixed."""
        if self.seconds and other.seconds:
            return self.seconds, other.seconds
        return (self.months, other.months) if self.months and other.months else None

    def convert(self, numbers: Array, other: "TimeUnits") -> Array:
        """Express times in other units. Both must be known, and have an origin."""
        assert self.origin
        assert other.origin
        if self.months and other.months and self.origin.seconds == other.origin.seconds:
            return (numbers * self.months + (self.origin.month - other.origin.month)) / other.months
        apart = self._month_start(0) - other._month_start(0)
        seconds = self._to_seconds(numbers) + (apart + self.origin.seconds - other.origin.seconds)
        return other._from_seconds(seconds)

    def _to_seconds(self, numbers: Array) -> Array:
        if self.seconds:
            return numbers * self.seconds
        assert self.months
        months = numbers * self.months
        return np.interp(months, *self._months_near(months))

    def _from_seconds(self, seconds: Array) -> Array:
        if self.seconds:
            return seconds / self.seconds
        assert self.months
        average = 86400 * YEARS.get(self.calendar, 365.2425) / 12
        months, starts = self._months_near(seconds / average)
        return np.interp(seconds, starts, months) / self.months

    def _months_near(self, months: Array) -> tuple[Array, Array]:
        """List the whole months around these, and the seconds from the first month to each."""
        whole = np.unique(np.append(np.floor(months[np.isfinite(months)]), 0))
        near = np.unique(np.add.outer(whole, np.arange(-2, 4)))
        starts = np.array([self._month_start(int(month)) for month in near])
        return near, starts - self._month_start(0)

    def _month_start(self, after: int) -> float:
        """Return the start of a month, counted from the origin's, in seconds of Julian days."""
        assert self.origin
        year, month = divmod(self.origin.month + after, 12)
        with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
            date = cftime.datetime(year, month + 1, 1, calendar=self.calendar, has_year_zero=True)
            return 86400.0 * date.toordinal()


def _parse_origin(text: str) -> _Origin | None:
    if not (found := _ORIGIN.fullmatch(text)):
        return None
    year, month, day = (int(part or 1) for part in found.groups()[:3])
    hour, minute, second, sign, zone_hour, zone_minute = found.groups("0")[3:]
    ahead = (60 * int(zone_hour) + int(zone_minute)) * (-1 if sign == "-" else 1)
    minutes = 1440 * (day - 1) + 60 * int(hour) + int(minute) - ahead
    return _Origin(12 * year + month - 1, 60 * minutes + float(second))
