"""The field convention, and the entry to it for objects in memory.

A field is a float64 DataArray with dims (site,) or (lat, lon), after an optional time. Its `lat`
and `lon` are finite degrees, and NaN marks a missing value. Any other coordinate that spans the
spatial dims, but for the `site` labels, is a covariate: float64, or text for categories. Where each
observation has a time of its own, the dims are (site,), and `time` is a coordinate along them.
"""

from collections.abc import Collection, Hashable

import pandas as pd
import xarray as xr

from pymc_sphere.data.assembly import build
from pymc_sphere.data.coordinates import (
    find_coordinate,
)
from pymc_sphere.data.forecasts import at_valid_times
from pymc_sphere.data.gridded.projections import georeference
from pymc_sphere.data.gridded.variables import pick_variable
from pymc_sphere.data.objects import as_xarray
from pymc_sphere.data.request import Request
from pymc_sphere.data.tables.table import read_frame
from pymc_sphere.sphere.sites import Sites


def as_field(obj: object, reads: Collection[str] = ()) -> xr.DataArray:
    """Return an object of xarray, pandas or pyshtools as a field.

    The input is never changed, though the result may share its memory. A field comes back equal,
    and without the warnings it has already had. `reads` names the coordinates that a model reads.
    """
    obj = as_xarray(obj)
    if isinstance(obj, pd.Series | pd.DataFrame):
        obj = read_frame(obj, Request())
    elif isinstance(obj, xr.Dataset):
        return _from_array(pick_variable(obj), obj, reads)
    if not isinstance(obj, xr.DataArray):
        raise TypeError(
            f"Expected a field (an xarray or pandas object with lat and lon), but got "
            f"{type(obj).__name__}. Make one with ps.field(values, lat=lat, lon=lon), or read a "
            "file with ps.read(path)."
        )
    return _from_array(obj, None, reads)


def _from_array(
    array: xr.DataArray, dataset: xr.Dataset | None, reads: Collection[str]
) -> xr.DataArray:
    array, lat, lon = georeference(array, dataset)
    return build(at_valid_times(array, lat, lon), lat, lon, reads=reads)


def sites_of(field: xr.DataArray | xr.Dataset) -> Sites:
    """List a field's sites in the order of its flattened values."""
    lat, lon = xr.broadcast(field.lat, field.lon)
    return Sites(lat.to_numpy().ravel(), lon.to_numpy().ravel())


def find_coordinates(array: xr.DataArray) -> tuple[Hashable, Hashable]:
    """Name an array's latitude and longitude."""
    return find_coordinate(array, "lat"), find_coordinate(array, "lon")
