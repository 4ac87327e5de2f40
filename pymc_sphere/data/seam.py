"""Count a meridian once where a grid holds it twice, as 0° and 360°."""

import numpy as np
import xarray as xr

# Single precision resolves 360 degrees to 3e-5.
_TOLERANCE = 1e-4


def drop_seam(field: xr.DataArray) -> xr.DataArray:
    """Drop the columns that repeat another one turn further east."""
    lon = field.lon.values
    if np.ptp(lon) < 360 - _TOLERANCE:
        return field
    dim = field.lon.dims[0]
    first, again = _site_twins(field.lat.values, lon) if dim == "site" else _column_twins(lon)
    if not again.size:
        return field
    west, east = field.values[..., first], field.values[..., again]
    rounding = 1e-6 * np.nanmax(np.abs(field.values))
    differs = ~np.isclose(west, east, rtol=0, atol=rounding, equal_nan=True)
    if differs.any():
        at = tuple(np.argwhere(differs)[0])
        raise ValueError(
            f"Longitudes {lon[first[at[-1]]]:g} and {lon[again[at[-1]]]:g} are the same meridian, "
            f"but their values disagree in {differs.sum()} places, such as {west[at]:g} and "
            f"{east[at]:g}. Drop the column that is wrong."
        )
    return field.isel({dim: np.delete(np.arange(lon.size), again)})


def _column_twins(lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    again = np.flatnonzero(lon >= lon.min() + 360 - _TOLERANCE)
    twins = np.abs(lon[again, None] - 360 - lon) < _TOLERANCE
    found = twins.any(axis=1)
    return twins.argmax(axis=1)[found], again[found]


def _site_twins(lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair the two edges of a flattened grid. Chance twins are repeated sites, and stay."""
    first, again = (np.flatnonzero(np.abs(lon - lon.min() - t) < _TOLERANCE) for t in (0, 360))
    first, again = (edge[np.argsort(lat[edge], kind="stable")] for edge in (first, again))
    if np.array_equal(lat[first], lat[again]) and np.ptp(lat[first]) > 0:
        return first, again
    return first[:0], again[:0]
