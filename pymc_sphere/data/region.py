"""Select by latitude and longitude. Longitudes lie on a circle, so their ranges wrap."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere.data.coordinates import Axis
from pymc_sphere.data.messages import warn
from pymc_sphere.data.request import matches, positions

#: The key in an array's encoding that maps "lat" and "lon" to what was selected of them.
REGION = "selected_region"


def select_degrees(
    degrees: np.ndarray, wanted: Any, axis: Axis, name: object
) -> tuple[np.ndarray, Any]:
    """Return the flat positions that a selection picks, and the selection as `crop` takes it."""
    if axis == "lon":
        wanted = eastward(wanted, degrees)
    return positions(degrees.ravel(), wanted, name, wraps=axis == "lon"), wanted


def eastward(wanted: Any, lon: np.ndarray) -> Any:
    """Restate each range of longitudes so that it rises from its western end to its eastern."""
    if not isinstance(wanted, slice):
        return [eastward(item, lon) for item in wanted] if np.ndim(wanted) else wanted
    try:
        ends = [float(end) for end in (wanted.start, wanted.stop) if end is not None]
    except (TypeError, ValueError):
        return wanted  # `positions` refuses it.
    if len(ends) == 1 and np.isfinite(lon).any():
        least, most = np.nanmin(lon), np.nanmax(lon)
        if not least <= ends[0] <= most and (ends[0] - least) % 360 <= most - least:
            warn(
                f"The longitudes run from {least:g} to {most:g}, and a range with one end does not "
                f"wrap. Give it another end besides {ends[0]:g}."
            )
    if len(ends) < 2:
        return wanted
    west, east = ends
    if west > east and np.isfinite(ends).all():
        width = (east - west) % 360 or 360
        if 180 < width < 360:
            if lon.ndim == 1 and lon.size > 1 and np.all(np.diff(lon) < 0):
                return slice(east, west, wanted.step)  # In the axis's own direction.
            warn(
                f"Longitudes from {west:g} to {east:g} run {width:g} degrees eastward. For the "
                f"shorter way, swap the ends. For this way, end at {west + width:g}."
            )
        east = west + width
    return slice(west, east, wanted.step)


def crop(field: xr.DataArray, region: Mapping[str, Any]) -> xr.DataArray:
    """Keep the sites in a region, and renumber the longitudes if their seam would cut it in two."""
    if region and "site" in field.dims:
        inside = [matches(field[k].values, v, wraps=k == "lon") for k, v in region.items()]
        field = field.isel(site=np.all(inside, axis=0))
        if not field.size:
            raise ValueError(f"No site lies in select={dict(region)}. Widen the ranges.")
    span, lon = region.get("lon"), field.lon.values
    if not isinstance(span, slice) or span.start is None or span.stop is None:
        return field
    if not 0 < span.stop - span.start < 360:
        return field
    turns = np.round(((span.start + span.stop) / 2 - lon) / 360)
    if np.ptp(turns) == 0:
        return field
    joined = lon + 360 * turns
    if joined.max() > 360 and joined.min() >= 180:
        joined -= 360
    field = field.assign_coords(lon=(field.lon.dims, joined, field.lon.attrs))
    if "site" in field.dims:
        return field
    return field.sortby("lon", ascending=not np.all(np.diff(lon) < 0))
