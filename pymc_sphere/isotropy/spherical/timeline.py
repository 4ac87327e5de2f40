"""When each replicate was taken, in time steps, and how many steps make a year."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere.data.coordinates import is_dates
from pymc_sphere.sphere.sites import Array

_YEAR = 365.2425
_YEARS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_DAYS = {"week": 7, "day": 1, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86400}
# Steps a year that follow the calendar, and so vary in length: years, months, dekads and the like.
_CALENDAR_STEPS = (1, 2, 3, 4, 6, 12, 24, 36)


def _dates(labels: np.ndarray) -> np.ndarray:
    """Convert periods, ISO dates and numbers such as 199001 to dates. Leave other labels."""
    if isinstance(labels[0], pd.Period):
        return pd.PeriodIndex(labels).to_timestamp().to_numpy()
    pattern = None
    if isinstance(labels[0], str):
        pattern = "ISO8601"
    elif labels.dtype.kind in "iu":
        pattern = {6: "%Y%m", 8: "%Y%m%d"}.get(len(str(labels[0])))
    with suppress(ValueError):
        return pd.to_datetime(labels.astype(str), format=pattern).to_numpy() if pattern else labels
    return labels


def _elapsed(time: xr.DataArray) -> tuple[Array, float | None]:
    """Return the labels as numbers, and a year in the same unit where that is known."""
    labels = _dates(time.to_numpy())
    if is_dates(labels) or labels.dtype.kind == "m":
        days = (labels - labels[0]).astype("timedelta64[us]") / np.timedelta64(1, "D")
        return days, _YEARS.get(getattr(labels[0], "calendar", ""), _YEAR)
    if labels.dtype.kind not in "iuf":
        return np.arange(float(len(labels))), None
    year = _YEARS.get(time.attrs.get("calendar", ""), _YEAR)
    lengths = {"year": 1, "month": 12} | {unit: year / days for unit, days in _DAYS.items()}
    unit = re.match(r"\s*([a-z]+?)s?\b", str(time.attrs.get("units", "")).lower())
    return labels.astype(float), lengths.get(unit[1] if unit else "")


@dataclass(frozen=True, eq=False)
class Timeline:
    """The order that sorts the replicates, their sorted times in steps, and a year in steps."""

    order: NDArray[np.intp]
    steps: Array
    year: float | None

    @classmethod
    def of(cls, field: xr.DataArray) -> Self:
        """Read a field's times. Replicates that have mere names are one step apart."""
        unlabelled = "take them as consecutive with field.drop_vars('time')"
        if field.time.isnull().any():
            raise ValueError(f"Some replicates have no time. Mend their labels, or {unlabelled}.")
        times, year = _elapsed(field.time)
        order = np.argsort(times, kind="stable")
        times = times[order] - times.min()
        if not (gaps := np.diff(times)).all():
            raise ValueError(
                f"The time {field.time.to_numpy()[order][gaps.argmin()]} occurs more than once. "
                f"Drop the repeats, or if they are separate replicates, {unlabelled}."
            )
        step = float(np.quantile(gaps, 0.5, method="lower"))
        if year is None:
            return cls(order, times / step, None)
        count = min(_CALENDAR_STEPS, key=lambda count: abs(np.log(count * step / year)))
        whole = np.round(steps := times * count / year)
        if np.abs(steps - whole).max() < 0.4 and np.diff(whole).min() == 1:
            return cls(order, whole, count)
        return cls(order, times / step, year / step)

    def followers(self, lags: int) -> NDArray[np.intp]:
        """Index the sorted replicates that come after `lags` others without a break."""
        rows, follows = np.arange(lags, len(self.steps)), np.abs(np.diff(self.steps) - 1) < 0.3
        for lag in range(1, lags + 1):
            rows = rows[follows[rows - lag]]
        return rows

    def mean_basis(self, period: float | None, harmonics: int) -> Array:
        """Return the columns of the mean: a constant, and the seasonal sines and cosines."""
        frequencies = np.arange(1, harmonics + 1) / period if period else np.empty(0)
        angle = 2 * np.pi * np.outer(self.steps, frequencies)
        return np.column_stack([np.ones(len(angle)), np.sin(angle), np.cos(angle)])

    def climatology(self, period: float, field: xr.DataArray) -> Array | None:
        """Return a column for each step of the cycle, or None if the steps do not recur."""
        if abs(period - round(period)) < 1e-6:
            phase = np.round(self.steps) % round(period)
        elif period == self.year and is_dates(field.time.to_numpy()):
            phase = field.time.dt.dayofyear.to_numpy()[self.order]
        else:
            return None
        phases = np.unique(phase)
        return 1.0 * (phase[:, None] == phases) if len(phases) <= min(366, len(phase) / 2) else None
