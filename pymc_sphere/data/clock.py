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

from pymc_sphere._text import decode_label
from pymc_sphere.data.compact_dates import compact_format, read_compact
from pymc_sphere.data.coordinates import same_labels
from pymc_sphere.data.time_units import STANDARD, YEARS, TimeUnits, calendar_name
from pymc_sphere.sphere.sites import Array

_EPOCH, _DAY = np.datetime64("1970-01-01"), np.timedelta64(1, "D")
_SINCE = "days since 1970-01-01"
# The kinds of time that are no calendar of cftime's.
_NUMBERS, _DURATIONS = "numbers", "durations"
_GREGORIAN = "standard", "gregorian", "proleptic_gregorian"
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
    items = [decode_label(x) if isinstance(x, bytes) else x for x in items]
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


def written(times: Any) -> list[str]:
    """Write times or other labels for a title, with no more than the second or a midnight's day."""
    index = pd.Index(times)
    index = index.round("s") if isinstance(index, pd.DatetimeIndex) else index
    return [
        f"{x:.10g}" if isinstance(x, float) else str(x).removesuffix(" 00:00:00") for x in index
    ]


def _attrs(values: Any) -> dict:
    return dict(getattr(values, "attrs", {}))


def _is_iso(item: Any) -> bool:
    return isinstance(item, str) and bool(re.match(r"\d{4}-\d\d?(?:-|$)", item))


def _kind(times: NDArray) -> str | None:
    if times.dtype.kind in "iufmM":
        return {"m": _DURATIONS, "M": STANDARD}.get(times.dtype.kind, _NUMBERS)
    calendars = {getattr(x, "calendar", None) for x in times.flat if not pd.isna(x)}
    calendars = {STANDARD if name in _GREGORIAN else name for name in calendars}
    return calendars.pop() if len(calendars) == 1 else None


def _words(kind: str | None) -> str:
    if kind in (None, _NUMBERS, _DURATIONS):
        return kind or "neither dates nor numbers"
    return "dates" + f" in the {kind} calendar" * (kind != STANDARD)


@dataclass(frozen=True)
class Clock:
    """The kind of a field's times."""

    #: A calendar's name, "numbers" or "durations".
    kind: str
    #: What the numbers count, if that is known.
    units: str = "days"
    #: The date from which they count and its calendar, as the data state them.
    origin: str = ""
    calendar: str = ""
    #: The format of numbers that spell dates and yet were kept as numbers, as in early saved fits.
    spelling: str = ""

    @classmethod
    def find(cls, values: Any) -> Self | None:
        """Return the clock of some times, or None if they are only labels."""
        if (kind := _kind(times := as_times(values))) != _NUMBERS:
            return cls(kind) if kind else None
        attrs = _attrs(values)
        units, _, origin = str(attrs.get("units", "")).partition(" since")
        calendar = str(attrs.get("calendar", ""))
        return cls(kind, units, origin.strip(), calendar, compact_format(times, attrs))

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

    @property
    def attrs(self) -> dict[str, str]:
        """The attributes that say what `labels` count. Dates and durations need none."""
        stated = {"units": self._full_units, "calendar": self.calendar}
        return {key: text for key, text in stated.items() if text and self.kind == _NUMBERS}

    @property
    def _full_units(self) -> str:
        """What `numbers` count, in CF's words."""
        if self.dated:
            return _SINCE
        return f"{self.units} since {self.origin}" if self.origin else self.units

    def numbers(self, values: Any) -> Array:
        """Convert times to this clock's numbers. A missing one becomes NaN.

        Times in other units, or from another origin, are converted if their attributes say so.
        Plain numbers are the clock's own, or for a clock of dates may be such as 20191231.
        """
        times = as_times(values)
        if self.dated:
            if self.kind in YEARS and np.asarray(values).dtype.kind in "OU":
                parse = np.frompyfunc(self._parsed, 1, 1)
                times = np.array(parse(np.asarray(values)), dtype=object)
            dates = read_compact(times, {**_attrs(values), "calendar": self.kind})
            times = times if dates is None else dates
        kind = _kind(times)
        if kind == STANDARD and self.spelling:
            texts = pd.to_datetime(times.ravel().astype("M8[s]")).strftime(self.spelling)
            return texts.to_numpy(dtype=float).reshape(times.shape)
        if kind is None:
            raise self._refusal(kind)
        given = Clock.of(values) if kind == _NUMBERS else Clock(kind)
        return self._converted(given._counted(times), given)

    def _counted(self, times: NDArray) -> Array:
        """Return the numbers of times that are of this clock's kind."""
        if times.dtype.kind in "mM":
            return np.asarray((times - _EPOCH if self.dated else times) / _DAY)
        if not self.dated:
            return times.astype(float)
        known, numbers = ~np.asarray(pd.isna(times)), np.full(times.shape, np.nan)
        numbers[known] = cftime.date2num(times[known], _SINCE)
        return numbers

    def _converted(self, numbers: Array, given: "Clock") -> Array:
        """Convert another clock's numbers to this one's."""
        if given.kind == self.kind != _NUMBERS or given == self:
            return numbers
        theirs, ours = given._in_step_with(self)
        if theirs.known and ours.known and theirs.origin and ours.origin:
            if calendar_name(theirs.calendar) == calendar_name(ours.calendar):
                return np.asarray(theirs.convert(numbers, ours))
        elif self.dated or given.dated:
            raise self._refusal(given.kind)
        elif given.origin and self.origin and given.origin != self.origin:
            pass  # The origins differ, and by how much is not known.
        elif lengths := theirs.scale_to(ours):
            return numbers * lengths[0] / lengths[1]
        elif given.kind != self.kind:
            raise self._refusal(given.kind)
        elif given.units == self.units or not (given._is_stated and self._is_stated):
            return numbers
        if self.dated and given.dated:
            raise self._refusal(given.kind)
        raise ValueError(
            f"time is in {given._described}, but the model's times are in {self._described}, and "
            "one cannot be converted to the other. Give it in the model's units."
        )

    def _in_step_with(self, other: "Clock") -> tuple[TimeUnits, TimeUnits]:
        """Parse both clocks' units. One that states no calendar takes the other's."""
        clocks = self, other
        stated = [clock.kind if clock.dated else clock.calendar for clock in clocks]
        in_months = [TimeUnits.of(clock.units).months for clock in clocks]
        # Every calendar has the same months, so a count of them suits any.
        first, second = (
            "" if months else name for name, months in zip(stated, in_months, strict=True)
        )
        return (
            TimeUnits.of(self._full_units, first or second),
            TimeUnits.of(other._full_units, second or first),
        )

    @property
    def _is_stated(self) -> bool:
        """Whether the units are certainly those of a time, and not a remark such as "UTC"."""
        return bool(self.origin) or TimeUnits.of(self.units).known

    @property
    def _described(self) -> str:
        if self.kind != _NUMBERS:
            return _words(self.kind)
        return repr(self._full_units) + (f" ({self.calendar} calendar)" if self.calendar else "")

    def _refusal(self, kind: str | None) -> ValueError:
        example = ', such as "2020-01-15"' if self.dated else ""
        return ValueError(
            f"time holds {_words(kind)}, but the model's times are {_words(self.kind)}. Give "
            f"it {_words(self.kind)}{example}."
        )

    def after(self, times: Any, spans: Any) -> NDArray:
        """Add spans of time, which are durations or numbers with units, to times of this clock."""
        own = Clock(_DURATIONS) if self.kind != _NUMBERS else Clock(_NUMBERS, self.units)
        if not TimeUnits.of(Clock.of(spans).units).scale_to(TimeUnits.of(own.units)):
            raise ValueError(f"The spans of time cannot be expressed in {own.units!r}.")
        return np.asarray(self.labels(self.numbers(times) + own.numbers(spans)))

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
        if self.kind in YEARS:
            return cftime.num2date(ticks, f"milliseconds{_SINCE[4:]}", self.kind)
        lapse = ticks.astype("timedelta64[ms]")
        return _EPOCH + lapse if self.dated else lapse

    def axis(self, numbers: Array) -> NDArray:
        """Return times that Matplotlib can plot. It has no calendar but the standard one."""
        if self.kind == STANDARD:
            return self.labels(numbers)
        return 1970 + numbers / self.period("year") if self.dated else numbers

    def period(self, cycle: str | float) -> float:
        """Return the length of a "year", a "day", or a cycle that is a number already."""
        if not isinstance(cycle, str):
            return cycle
        if self.kind == _NUMBERS:
            raise ValueError(
                f"season={cycle!r} needs dates, and the times are numbers. Give the length of the "
                "cycle in their units, as in season=24."
            )
        return 1.0 if cycle == "day" else YEARS.get(self.kind, 365.2425)


def same_times(first: xr.DataArray, second: xr.DataArray) -> bool:
    """Compare labels, or times whose zone, precision, units or repetition may differ."""
    ours, theirs = Clock.find(first), Clock.find(second)
    if ours is None or theirs is None:
        return same_labels(first, second)
    if ours == theirs and same_labels(first, second):
        return True
    # Dates can be compared with any numbers that say what they count.
    clock = theirs if theirs.dated and not ours.dated else ours
    try:
        apart = np.ravel(clock.numbers(first)) - np.ravel(clock.numbers(second))
    except ValueError:
        return same_labels(first, second) and not (ours.origin and theirs.origin)
    return bool(np.all(np.abs(apart) < 1e-8))
