"""Count a meridian once where a grid holds it twice, as 0° and 360° or in a halo of columns."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere.data.messages import warn
from pymc_sphere.data.packing import extremes
from pymc_sphere.data.request import matches

# Single precision resolves 360 degrees to 3e-5.
_TOLERANCE = 1e-4
# The largest difference that is slight, in standard deviations of the field.
_SLIGHT = 0.1


def drop_seam(field: xr.DataArray, selected: Any = None) -> xr.DataArray:
    """Drop the columns that repeat another, unless the `selected` longitudes name only those."""
    lon, dim = field.lon.values, field.lon.dims[0]
    first, again = _site_twins(field.lat.values, lon) if dim == "site" else _column_twins(lon)
    if not again.size:
        return field
    keep = np.ones(lon.size, dtype=bool)
    if selected is not None:
        named = matches(lon, selected)
        chosen = named[first] != named[again]
        keep[np.where(named[first], again, first)[chosen]] = False
        first, again = first[~chosen], again[~chosen]
    keep[again] = False
    west, east = field.values[..., first], field.values[..., again]
    with np.errstate(invalid="ignore"):  # Infinite values are refused later.
        gap = np.nan_to_num(np.abs(west - east))
    if count := np.count_nonzero(gap > 1e-6 * np.abs(extremes(field.values)).max()):
        at = np.unravel_index(gap.argmax(), gap.shape)
        problem = (
            f"Longitudes {lon[first[at[-1]]]:g} and {lon[again[at[-1]]]:g} are the same meridian, "
            f"but their values disagree in {count} places, by up to {gap[at]:g}."
        )
        if gap[at] > _SLIGHT * np.nanstd(field.values):
            raise ValueError(
                f"{problem} Choose between them with select={{'lon': ...}} in ps.read, giving a "
                f"range such as {lon[keep].min():.9g} to {lon[keep].max():.9g}, or with .sel."
            )
        warn(f"{problem} That is little beside the field's variation, so the first is kept.")
    if (unfilled := np.isnan(west) & ~np.isnan(east)).any():
        field = field.copy()
        field.values[..., first] = np.where(unfilled, east, west)
    return field.isel({dim: keep})


def _column_twins(lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    again = np.flatnonzero(lon >= lon.min() + 360 - _TOLERANCE)
    twins = np.abs(lon[again, None] - 360 - lon) < _TOLERANCE
    found = twins.any(axis=1)
    return twins.argmax(axis=1)[found], again[found]


def _site_twins(lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair the two edges of a flattened grid. Chance twins are repeated sites, and stay."""
    edges = lon <= lon.max() - 360 + _TOLERANCE, lon >= lon.min() + 360 - _TOLERANCE
    first, again = (np.flatnonzero(edge)[np.lexsort((lon[edge], lat[edge]))] for edge in edges)
    paired = first.size and np.array_equal(lat[first], lat[again]) and np.ptp(lat[first]) > 0
    if paired and np.allclose(lon[again] - lon[first], 360, 0, _TOLERANCE):
        return first, again
    return first[:0], again[:0]
