"""The one way from a user's values and coordinates to sites on a plane."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere.data.arrays import field, in_axis_order
from pymc_sphere.data.convention import as_field, pick_variable
from pymc_sphere.data.coordinates import likeness
from pymc_sphere.data.messages import warn
from pymc_sphere.data.missing import decode, flag_sentinels
from pymc_sphere.data.objects import carries_sites
from pymc_sphere.isotropy.planar.projection import project
from pymc_sphere.sphere.sites import Array, Sites, as_floats

_FEWEST_SITES = 10


@dataclass(frozen=True, eq=False)
class Sample:
    """Finite values at rows of x and y. `globe` holds the sites that were projected, if any."""

    points: Array
    values: Array
    n_missing: int
    name: str
    units: str
    distance_units: str
    globe: Sites | None

    def __len__(self) -> int:
        return len(self.values)


def read_sample(values: Any, x: Any, y: Any, lat: Any, lon: Any) -> Sample:
    """Read values that vary, at sites given in any of the accepted ways."""
    if values is None:
        raise TypeError("values is None. Give one value for each site, or a field.")
    sample = read_sites(values, x, y, lat, lon)
    if np.ptp(sample.values) <= 1e-14 * np.abs(sample.values).max():
        raise ValueError(
            f"The values are constant at {sample.values[0]:g}, so they have no spatial structure. "
            "Check that this is the right variable."
        )
    return sample


def read_sites(values: Any, x: Any, y: Any, lat: Any, lon: Any) -> Sample:
    """Read the sites that have a value, or all of them if `values` is None."""
    given = [name for name, c in {"x": x, "y": y, "lat": lat, "lon": lon}.items() if c is not None]
    if isinstance(values, xr.Dataset):
        values = pick_variable(values)
    elif not given and carries_sites(values):
        values = as_field(values)
    if not given and _has_only_planar_axes(values):
        x, y, given = values["x"], values["y"], ["x", "y"]
    source = values
    if given == ["x", "y"]:
        table = _planar_table(_blank(y, x) if values is None else values, x, y)
    elif given == ["lat", "lon"]:
        filled = _blank(lat, lon) if values is None else values
        table = _field_table(field(filled, lat=lat, lon=lon))
    elif not given and _has_latitude(values):
        source = as_field(values)
        table = _field_table(source)
    else:
        raise TypeError(
            "Give the sites as x= and y=, or as lat= and lon=, or pass a field (an "
            f"xarray.DataArray with lat and lon); got {', '.join(given) or 'no coordinates'}."
        )

    complete = _complete_rows(table)
    globe = None if x is not None else Sites(complete[:, 1], complete[:, 0])
    # Tested before projecting, which would bend a parallel into an arc.
    spread = np.linalg.svd(complete[:, :2] - complete[:, :2].mean(axis=0), compute_uv=False)
    if spread[1] <= 1e-7 * spread[0] or spread[0] == 0:
        raise ValueError(
            "The sites lie on one line, so directions cannot be compared. Check that the two "
            "coordinates are different columns, and in the same unit. If they are the axes of a "
            "square grid, pass its values too."
        )
    name = getattr(source, "attrs", {}).get("long_name") or getattr(source, "name", None)
    return Sample(
        points=complete[:, :2] if globe is None else project(globe),
        values=complete[:, 2],
        n_missing=len(table) - len(complete),
        name=name if isinstance(name, str) else "value",
        units=_units(source),
        distance_units=_units(x) if globe is None else "km",
        globe=globe,
    )


def _blank(north: Any, east: Any) -> Array:
    """Stand in for values. Coordinates of different lengths can only be a grid's axes."""
    paired = np.shape(north) == np.shape(east)
    return np.zeros(np.shape(north) if paired else (np.size(north), np.size(east)))


def _units(array: Any) -> str:
    return str(getattr(array, "attrs", {}).get("units", ""))


def _has_only_planar_axes(array: Any) -> bool:
    return (
        isinstance(array, xr.DataArray)
        and {"x", "y"} <= set(array.coords)
        and not _has_latitude(array)
    )


def _has_latitude(array: Any) -> bool:
    coords = array.coords if isinstance(array, xr.DataArray) else {}
    return any(likeness(name, c.attrs, "lat") for name, c in coords.items())


def _field_table(array: xr.DataArray) -> Array:
    """Return rows of longitude, latitude and value."""
    if array.sizes.get("time", 1) > 1:
        raise ValueError(
            f"The planar tests take one field, but this has {array.sizes['time']} times. Select "
            "one, as in field.isel(time=0), or average them."
        )
    return np.column_stack([a.values.ravel() for a in xr.broadcast(array.lon, array.lat, array)])


def _planar_table(values: Any, x: Any, y: Any) -> Array:
    """Return rows of x, y and value."""
    if likeness(getattr(y, "name", None) or "", getattr(y, "attrs", {}), "lat"):
        warn(
            "y looks like latitude, but x= and y= are taken as distances, and a degree east is "
            "shorter than a degree north. Pass degrees as lat= and lon=."
        )
    if isinstance(values, xr.DataArray):
        values = in_axis_order(values.squeeze(), y, x, ("y", "x"))
        if values.ndim > 2:
            raise ValueError(
                f"The planar tests take one field, but values also runs along {values.dims[0]!r}. "
                f"Select one, as in values.isel({values.dims[0]}=0)."
            )
    if isinstance(x, xr.DataArray) and isinstance(y, xr.DataArray) and set(x.dims) == set(y.dims):
        x = x.transpose(*y.dims)
    data, east, north = _numbers(values, "values"), _numbers(x, "x"), _numbers(y, "y")
    if east.ndim == north.ndim == 1 and data.shape == (north.size, east.size):
        east, north = np.meshgrid(east, north)
    if not data.shape == east.shape == north.shape:
        remedy = (
            "The grid looks transposed: pass values.T."
            if data.shape == (east.size, north.size)
            else "Give one x and one y for each value, or one grid of shape (len(y), len(x))."
        )
        raise ValueError(
            f"values has shape {data.shape}, x has shape {east.shape} and y has shape "
            f"{north.shape}. {remedy}"
        )
    if data.size:
        flag_sentinels(xr.Variable("site", data.ravel()), "values")
    return np.column_stack([east.ravel(), north.ravel(), data.ravel()])


def _numbers(array: Any, name: str) -> Array:
    """Convert to floats, with NaN for every spelling of a missing value."""
    if isinstance(array, xr.DataArray):
        return decode(array.variable, name).values
    if isinstance(array, pd.Series | pd.DataFrame) and array.isna().to_numpy().any():
        array = array.to_numpy(dtype=object, na_value=np.nan)
    floats = as_floats(array, name)
    return decode(xr.DataArray(floats).variable, name).values


def _complete_rows(table: Array) -> Array:
    if infinite := np.count_nonzero(np.isinf(table).any(axis=1)):
        raise ValueError(
            f"The value or a coordinate is infinite at {infinite} sites. Replace it with NaN to "
            "leave the site out."
        )
    complete = table[~np.isnan(table).any(axis=1)]
    if len(complete) < _FEWEST_SITES:
        raise ValueError(
            f"Only {len(complete)} of {len(table)} sites have a value and coordinates. Give at "
            f"least {_FEWEST_SITES}; a test needs a few hundred to have much power."
        )
    if dropped := len(table) - len(complete):
        warn(f"Dropped {dropped} of {len(table)} sites, whose value or coordinates are missing.")
    return complete
