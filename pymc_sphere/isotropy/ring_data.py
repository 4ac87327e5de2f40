"""Take whole rings of values from a field, or from a circle."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere.data.convention import as_field, find_coordinate
from pymc_sphere.data.coordinates import likeness
from pymc_sphere.data.objects import carries_sites
from pymc_sphere.simulate.arguments import axis
from pymc_sphere.sphere.rings import ROUNDING, ring_order
from pymc_sphere.sphere.sites import Array, as_floats


def latitudes(lat: Any) -> Array:
    """Return `lat`, which must be one latitude or a pair."""
    if np.shape(lat) not in ((), (1,), (2,)):
        raise ValueError(f"lat must be one latitude, or a pair for the cross- form; got {lat!r}.")
    return axis(lat, "lat")


def take_rings(data: Any, lat: Any) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the two sides of a moment, with their last axes in step and running east.

    They are one object unless `lat` is a pair. Each has its latitude as a coordinate, if any.
    """
    circle = _as_circle(data)
    if circle is not None:
        if lat is not None:
            raise ValueError(
                "These values have no latitude, so they are a circle. Leave lat out, or make a "
                "field with ps.field(values, lat=lat, lon=lon)."
            )
        ring = _eastward(circle, "the circle")[0].squeeze("lat", drop=True)
        return ring, ring

    field = as_field(data)
    if lat is None and "lat" in field.dims:
        rings = _eastward(field, "the field")[0]
        return rings, rings
    if lat is None:
        each = [_ring_at(field, value)[0] for value in _distinct(field.lat.values)]
        if len({ring.sizes["lon"] for ring in each}) > 1:
            raise ValueError("The rings differ in their numbers of sites. Choose one with lat=.")
        # A ring already selected, as by field.sel(lat=30), gets no new dimension.
        rings = xr.concat(each, "lat").transpose(..., "lat", "lon") if each[1:] else each[0]
        return rings, rings

    (first, start), *others = (_ring_at(field, value) for value in latitudes(lat))
    if not others:
        return first, first
    second, second_start = others[0]
    step = 360 / first.sizes["lon"]
    shift = (second_start - start) / step
    if first.shape != second.shape or abs(shift - round(shift)) * step > ROUNDING:
        raise ValueError(
            f"The rings at latitudes {first.lat.item():g} and {second.lat.item():g} have different "
            "longitudes. Interpolate them to the same ones, or take one latitude at a time."
        )
    return first, second.roll(lon=round(shift))


def _as_circle(data: Any) -> xr.DataArray | None:
    """Return values without a latitude as a field of one row, and None for anything else."""
    if carries_sites(data):
        return None
    if not isinstance(data, xr.DataArray):
        values = as_floats(data, "values")
        if values.ndim not in (1, 2):
            raise ValueError(
                f"A circle's values have shape (lon,) or (time, lon); got {values.shape}. For a "
                "grid, make a field with ps.field(values, lat=lat, lon=lon)."
            )
        lon = ("lon", np.linspace(0, 360, values.shape[-1], endpoint=False), {"units": "degrees"})
        data = xr.DataArray(values, dims=("time", "lon")[-values.ndim :], coords={"lon": lon})
    if "lat" in data.dims or any(likeness(k, v.attrs, "lat") for k, v in data.coords.items()):
        return None
    find_coordinate(data, "lon")  # Its error should not list the stand-in latitude.
    return as_field(data.expand_dims(lat=[0.0]))


def _distinct(values: Array) -> Array:
    return values[np.sort(np.unique(values, return_index=True)[1])]


def _ring_at(field: xr.DataArray, lat: float) -> tuple[xr.DataArray, float]:
    lats = field.lat.values
    nearest = lats[np.abs(lats - lat).argmin()]
    if abs(nearest - lat) > ROUNDING:
        raise ValueError(f"The field has no latitude {lat:g}. The nearest is {nearest:g}.")
    rows = np.flatnonzero(lats == nearest)
    ring = field.isel(lat=rows[0]) if "lat" in field.dims else field.isel(site=rows)
    ring, start = _eastward(ring, f"latitude {nearest:g}")
    return ring.assign_coords(lat=nearest), start


def _eastward(rings: xr.DataArray, where: str) -> tuple[xr.DataArray, float]:
    """Order the last axis, and return the longitude at which it starts."""
    lon = rings.lon.values
    if lon.size < 2 or (found := ring_order(lon)) is None:
        raise ValueError(
            f"The estimators need longitudes that go once round the globe in equal steps, but "
            f"{where} has {lon.size}, from {lon.min():g} to {lon.max():g}. Interpolate a global "
            "field to such a grid; for a region, use ps.isotropy.directional_variogram."
        )
    if gaps := np.count_nonzero(np.isnan(rings.values)):
        raise ValueError(
            f"The estimators need whole rings, but {where} has {gaps} missing values. Choose "
            "latitudes or times without gaps, or fill them first."
        )
    dims = rings.dims[:-1]
    coords = {dim: rings[dim].variable for dim in dims if dim in rings.coords}
    return xr.DataArray(rings.values[..., found[0]], coords, (*dims, "lon")), found[1]
