"""When each replicate was taken, in time steps, and how many steps make a year."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere.data.coordinates import is_dates
from pymc_sphere.sphere.sites import Array

_YEAR = 365.2425
_YEARS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}


@dataclass(frozen=True, eq=False)
class Timeline:
    """The order that sorts the replicates, their sorted times in steps, and a year in steps."""

    order: NDArray[np.intp]
    steps: Array
    year: float | None

    @classmethod
    def of(cls, field: xr.DataArray) -> Self:
        """Read a field's dates. Replicates without dates are one step apart, as they stand."""
        labels = field.time.to_numpy()
        if not is_dates(labels):
            return cls(np.arange(len(labels)), np.arange(float(len(labels))), None)
        if field.time.isnull().any():
            raise ValueError(
                "Some replicates have no date. Mend the dates, or take the replicates as "
                "consecutive with field.drop_vars('time')."
            )
        days = (labels - labels[0]).astype("timedelta64[us]") / np.timedelta64(1, "D")
        order = np.argsort(days, kind="stable")
        gaps = np.diff(days[order])
        if not gaps.all():
            raise ValueError(
                f"The date {labels[order][np.argmin(gaps)]} occurs more than once. Drop the "
                "repeats. If they are separate replicates, use field.drop_vars('time')."
            )
        year = _YEARS.get(getattr(labels[0], "calendar", ""), _YEAR)
        step = float(np.quantile(gaps, 0.5, method="lower"))
        # Months and years differ in length by a few days, yet each is one step.
        months = round(step * 12 / year)
        if months and abs(step - months * year / 12) < 3:
            step = months * year / 12
        lengths = gaps / step
        whole = np.round(lengths)
        lengths = np.where((whole > 0) & (np.abs(lengths - whole) < 0.11), whole, lengths)
        return cls(order, np.append(0, np.cumsum(lengths)), year / step)

    def followers(self, lags: int) -> NDArray[np.intp]:
        """Index the sorted replicates that come after `lags` others without a break."""
        rows = np.arange(lags, len(self.steps))
        for lag in range(1, lags + 1):
            rows = rows[np.abs(self.steps[rows] - self.steps[rows - lag] - lag) < 1e-6]
        return rows

    def mean_basis(self, period: float | None, harmonics: int) -> Array:
        """Return the columns of the mean: a constant, and the seasonal sines and cosines."""
        frequencies = np.arange(1, harmonics + 1) / period if period else np.empty(0)
        angle = 2 * np.pi * np.outer(self.steps, frequencies)
        return np.column_stack([np.ones(len(angle)), np.sin(angle), np.cos(angle)])
