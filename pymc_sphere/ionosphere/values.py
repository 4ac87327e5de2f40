"""Reading fields as plain arrays, in known units."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere.sphere.sites import Array


def by_time(field: xr.DataArray) -> Array:
    """Return a field's values with shape (time, site)."""
    return field.to_numpy().reshape(field.sizes.get("time", 1), -1)


def observed_sites(values: Array) -> NDArray[np.bool_]:
    """Mark the sites that have values, which must be the same at every time."""
    present = ~np.isnan(values)
    if patchy := np.count_nonzero(present.any(axis=0) & ~present.all(axis=0)):
        raise ValueError(
            f"{patchy} sites have values at some times and not at others. Fill the gaps, drop "
            "those times, or mask those sites with field.where(field.notnull().all('time'))."
        )
    return present[0]


def unit_factor(field: xr.DataArray, name: str, factors: Mapping[str, float]) -> float:
    """Return what converts a field to the first of the units, which is assumed if it has none."""
    standard = next(iter(factors))
    units = str(field.attrs.get("units") or standard).strip()
    # Case matters in symbols, where mV is not MV, and not in words.
    key = units.lower().removesuffix("s") if len(units) > 2 else units
    if key not in factors:
        raise ValueError(
            f"The {name} has the units {units!r}. Convert it to {standard}, and say so with "
            f".assign_attrs(units={standard!r})."
        )
    return factors[key]
