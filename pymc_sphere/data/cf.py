"""The metadata of the CF conventions, by which other programs place and label a result."""

from functools import cache
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from pymc_sphere._version import __version__
from pymc_sphere.data.coordinates import DEGREES, LONG_NAMES, is_dates

#: The coordinate that holds the grid mapping.
CRS = "crs"
#: The attributes of a whole dataset that say how it was made.
ORIGIN = {"Conventions": "CF-1.11", "source": f"pymc-sphere {__version__}"}

_LABELS = {
    "chain": {"long_name": "chain of the sampler"},
    "draw": {"long_name": "draw within the chain"},
    "sample": {"long_name": "simulated series"},
    "quantile": {"long_name": "probability of the quantile", "units": "1"},
}

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


@cache
def _wgs84() -> dict[str, Any]:
    import pyproj

    return {"long_name": "coordinate reference system"} | pyproj.CRS("EPSG:4326").to_cf()


def _time_attrs(time: xr.DataArray) -> dict[str, Any]:
    """Describe the times, which may be dates, numbers or the names of replicates."""
    if is_dates(time.to_numpy().ravel()):
        attrs = {"standard_name": "time", "long_name": "time"}
        # NumPy's dates count no leap seconds.
        return attrs | ({"units_metadata": "leap_seconds: none"} if time.dtype.kind == "M" else {})
    return {"long_name": "time" if "units" in time.attrs else "replicate"}


def with_cf_coordinates(result: Labelled) -> Labelled:
    """Describe the coordinates, and declare them as WGS 84, without which a GIS has no map."""
    # As a coordinate, the grid mapping follows each variable that is taken from a dataset.
    result = result.assign_coords({CRS: ((), np.int32(0), _wgs84())}).copy(deep=False)
    labels = dict(_LABELS)
    for axis, units in DEGREES.items():
        labels[axis] = dict.fromkeys(["standard_name", "long_name"], LONG_NAMES[axis])
        labels[axis]["units"] = units
    if "time" in result.coords:
        labels["time"] = _time_attrs(result["time"])
    for name, coordinate in result.coords.variables.items():
        own, ours = coordinate.attrs, labels.get(str(name), {"long_name": str(name)})
        coordinate.attrs = ours if name in DEGREES else ours | own
        if name in result.dims and (name in DEGREES or ours.get("standard_name") == "time"):
            coordinate.attrs["axis"] = {"lat": "Y", "lon": "X", "time": "T"}[str(name)]
        # CF allows no fill value in a coordinate.
        coordinate.encoding = coordinate.encoding | {"_FillValue": None}
    if isinstance(result, xr.DataArray):
        return result.assign_attrs(grid_mapping=CRS)
    return result.assign({k: x.assign_attrs(grid_mapping=CRS) for k, x in result.items()})
