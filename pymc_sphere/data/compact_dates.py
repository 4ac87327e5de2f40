"""Dates that are written as digits alone, such as 201912, 20191231 or 2019123106."""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress

import cftime
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_sphere.data.covariates import as_text
from pymc_sphere.data.time_units import STANDARD, TimeUnits, calendar_name
from pymc_sphere.sphere.sites import Array

#: The format of each number of digits.
FORMATS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Ten digits that start below 1900 may well be seconds since 1970.
_FIRST_YEAR, _FIRST_YEAR_OF_TEN, _LAST_YEAR = 1600, 1900, 2199
# These are never read without the user's word, since the order or the century is open.
_DOUBTFUL = "%y%m%d", "%d%m%Y", "%m%d%Y"

Attrs = Mapping[Hashable, object]


def read_compact(values: NDArray, attrs: Attrs) -> NDArray | None:
    """Return the dates that numbers or text spell, or None unless all of them spell one.

    Numbers whose `units` count time, such as "seconds", are never dates.
    """
    if (found := _distinct(values, attrs)) is None:
        return None
    codes, numbers = found
    dates = _dates(numbers, calendar_name(attrs.get("calendar")))
    if pd.isna(dates).any():
        return None
    # The code of a missing entry, -1, picks the last.
    table = np.append(dates, np.array([None], dates.dtype))
    return table[codes].reshape(values.shape)


def compact_format(values: NDArray, attrs: Attrs) -> str:
    """Return the format in which most of the values are dates, or "" if there is none."""
    if (found := _distinct(values, attrs)) is None:
        return ""
    numbers = found[1]
    fitting = numbers[~pd.isna(_dates(numbers, STANDARD))]
    return FORMATS[_digits(fitting)] if 2 * len(fitting) > len(numbers) else ""


def doubt_about_dates(values: NDArray, attrs: Attrs) -> str:
    """Say why times that stayed numbers may be dates, or return "" if they are not like any."""
    if (found := _distinct(values, attrs)) is None or np.any(found[1] % 1):
        return ""
    numbers = found[1]
    if form := compact_format(values, attrs):
        wrong = numbers[pd.isna(_dates(numbers, STANDARD))]
        cause = f"but {wrong[0]:.0f} is none, so they" if len(wrong) else "but"
        return (
            f"The times look like dates in the format {form!r}, {cause} are taken as plain "
            "numbers. Correct them and pass the field to ps.read, or state their units."
        )
    for form in _DOUBTFUL:
        width = len(pd.Timestamp("2000-01-01").strftime(form))
        texts = [f"{number:0{width}.0f}" for number in numbers]
        if (
            _digits(numbers) == width
            and pd.to_datetime(texts, format=form, errors="coerce").notna().all()
        ):
            return (
                f"The times, such as {texts[0]}, are taken as plain numbers. If they are dates, "
                f"pass a format such as date_format={form!r} to ps.read, or convert them with "
                "pandas.to_datetime. If not, state their units."
            )
    return ""


def _distinct(values: NDArray, attrs: Attrs) -> tuple[NDArray[np.intp], Array] | None:
    """Factorize values that are numbers of a date's length, or text that spells such numbers."""
    units = str(attrs.get("units", ""))
    counts = TimeUnits.of(units).known or re.search("since|step", units)
    if values.dtype.kind not in "iufOSUT" or counts:
        return None
    flat = values.ravel()
    codes, distinct = pd.factorize(flat if flat.dtype.kind in "iuf" else flat.astype(object))
    if distinct.dtype.kind not in "iuf":
        if not all(re.fullmatch(r"(?:\d{6,14}(?:\.\d*)?)?", as_text(x)) for x in distinct):
            return None
        numbers = np.array([*(float(as_text(x) or "nan") for x in distinct), np.nan])
        codes, distinct = pd.factorize(numbers[codes])
    numbers = np.asarray(distinct, dtype=float)
    return (codes, numbers) if len(numbers) and _digits(numbers) in FORMATS else None


def _digits(numbers: Array) -> int:
    """Count the digits of a typical number's whole part."""
    finite = numbers[np.isfinite(numbers)]
    typical = np.quantile(finite, 0.5, method="higher") if len(finite) else 0
    return len(f"{max(np.floor(typical), 0):.0f}")


def _dates(numbers: Array, calendar: str) -> NDArray:
    """Read numbers in the format of their typical length. One that is no date becomes missing."""
    digits = _digits(numbers)
    first_year = _FIRST_YEAR_OF_TEN if digits == 10 else _FIRST_YEAR
    unit = 10 ** (digits - 4)
    valid = (numbers >= first_year * unit) & (numbers < (_LAST_YEAR + 1) * unit)
    fraction, whole = np.modf(np.where(valid, numbers, 0))
    # Only a day may have a fraction, as on the absolute time axis of CDO.
    valid &= (fraction == 0) | (digits in (7, 8))
    year, rest = np.divmod(whole.astype(np.int64), unit)
    if digits == 7:
        month, day, seconds = np.ones_like(rest), rest, 0 * rest
    else:
        rest = rest * 10 ** (14 - digits)
        month, day, hour, minute, second = (rest // 100**k % 100 for k in (4, 3, 2, 1, 0))
        day, seconds = day + (digits == 6), 3600 * hour + 60 * minute + second
        valid &= (month >= 1) & (month <= 12) & (minute < 60) & (second < 60) & (seconds <= 86400)
    valid &= day >= 1
    lapse = 86400 * (day - 1) + seconds + np.round(fraction * 86400).astype(np.int64)

    months = np.where(valid, 12 * year + month - 1, 12 * first_year)
    start, end = (_month_starts(months + k, calendar) for k in (0, 12 if digits == 7 else 1))
    valid &= day <= (end - start).astype("m8[D]").astype(int)
    lapse = np.where(valid, lapse, 0).astype("m8[s]")
    if calendar != STANDARD:
        return np.where(valid, start + lapse.astype(object), np.array(None))
    dates = np.where(valid, start + lapse, np.datetime64("NaT", "s"))
    # Take the unit that this pandas gives to dates, if they fit in it.
    with suppress(pd.errors.OutOfBoundsDatetime):
        return pd.DatetimeIndex(dates).as_unit(pd.to_datetime(["2000"]).unit).to_numpy()
    return dates


def _month_starts(months: NDArray[np.int64], calendar: str) -> NDArray:
    """Return the first moment of each month, counted from January of year 0."""
    if calendar == STANDARD:
        return (np.datetime64("0000-01") + months.astype("m8[M]")).astype("M8[s]")
    distinct, which = np.unique(months, return_inverse=True)
    starts = [cftime.datetime(k // 12, k % 12 + 1, 1, calendar=calendar) for k in distinct.tolist()]
    return np.array(starts)[which]
