"""The sites at which a user asks for a field, and the labelling of results there."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_sphere import _checks
from pymc_sphere.data.convention import find_coordinates
from pymc_sphere.data.coordinates import same_degrees
from pymc_sphere.data.covariates import as_text
from pymc_sphere.data.observations import Points, is_known
from pymc_sphere.sphere.sites import Array, Sites, as_floats

Covariates = Mapping[str, ArrayLike]


def _concrete(values: Any, name: str) -> Any:
    """Refuse a PyTensor variable, such as `pm.Data`."""
    if type(values).__module__.startswith("pytensor."):
        raise TypeError(
            f"{name} is a PyMC variable, but sites and covariates are fixed when a field is "
            "declared, and would not follow pm.set_data. Pass an array, such as "
            "data.get_value(), and add other sites with `conditional`."
        )
    return values


def points_at(
    lat: ArrayLike, lon: ArrayLike, covariates: Covariates | None, needed: tuple[str, ...]
) -> Points:
    """Check new sites and their covariates."""
    sites = Sites.from_degrees(lat=_concrete(lat, "lat"), lon=_concrete(lon, "lon"))
    covariates = {} if covariates is None else covariates
    if not isinstance(covariates, Mapping | pd.DataFrame):
        raise TypeError("covariates must map names to values, as in {'elevation': values}.")
    if absent := [name for name in needed if name not in covariates]:
        raise ValueError(
            f"The model needs {absent} at the new sites. Pass covariates={{{absent[0]!r}: values}}."
        )
    if not needed and len(covariates):
        raise ValueError(
            "The model uses no covariates. Leave them out here, or name them when you make it."
        )
    columns = {name: _covariate(covariates[name], name, lat, lon) for name in needed}
    for name, values in columns.items():
        if values.shape != np.atleast_1d(lat).shape or not is_known(values).all():
            raise ValueError(
                f"The covariate {name!r} needs one finite value for each site, or one label, in "
                f"the shape {np.shape(lat)}. Its shape is {values.shape}, and "
                f"{np.sum(~is_known(values))} values are missing or infinite."
            )
    return Points(sites, {name: values.ravel() for name, values in columns.items()})


@dataclass(frozen=True, eq=False)
class Targets:
    """Sites to predict at, and how to label results in the user's own coordinates."""

    points: Points
    sizes: dict[str, int]
    coords: dict[str, Any]

    @classmethod
    def of(
        cls,
        lat: ArrayLike,
        lon: ArrayLike,
        grid: bool,
        covariates: Covariates | None,
        needed: tuple[str, ...],
        *,
        results: int,
        remedy: str,
    ) -> Self:
        """Pair the coordinates, or cross them if they are a grid's axes.

        Work whose `results` at each site would not fit in memory is refused, with the `remedy`.
        """
        if isinstance(lat, xr.DataArray) and isinstance(lon, xr.DataArray):
            grid = grid or (lat.ndim == lon.ndim == 1 and lat.dims != lon.dims)
        north, east = (
            np.atleast_1d(as_floats(_concrete(axis, name), name))
            for name, axis in {"lat": lat, "lon": lon}.items()
        )
        flat = north.ndim == east.ndim == 1
        if grid and not flat:
            raise ValueError("With grid=True, lat and lon are the grid's axes, and must be 1-D.")
        if not grid and flat and len(north) != len(east):
            raise ValueError(
                f"lat has {len(north)} values and lon has {len(east)}. Give one of each for every "
                "site, or pass grid=True if they are a grid's axes."
            )
        count = north.size * east.size if grid else north.size
        # The sites themselves are held in several forms, of about ten numbers in all.
        floats = (2 * results + 10.0) * count
        _checks.fits_in_memory(floats, f"{results:,} values at each of {count:,} sites", remedy)
        if not grid:
            points = points_at(north, east, covariates, needed)
            coords = {"lat": ("site", north.ravel()), "lon": ("site", east.ravel())}
            return cls(points, {"site": len(points)}, coords)
        mesh_lat, mesh_lon = np.meshgrid(north, east, indexing="ij")
        points = points_at(mesh_lat, mesh_lon, covariates, needed)
        return cls(points, {"lat": len(north), "lon": len(east)}, {"lat": north, "lon": east})

    def label(self, values: Array, leading: dict[str, Any], like: xr.DataArray) -> xr.DataArray:
        """Label an array of shape (*leading, site), with the name and units of the field `like`."""
        shape = *map(len, leading.values()), *self.sizes.values()
        attrs = {key: like.attrs[key] for key in ("long_name", "units") if key in like.attrs}
        return xr.DataArray(
            values.reshape(shape), leading | self.coords, (*leading, *self.sizes), like.name, attrs
        )


def _covariate(values: ArrayLike, name: str, lat: ArrayLike, lon: ArrayLike) -> NDArray:
    """Return a covariate's values. If it says where they are, that must be at the sites."""
    if isinstance(values, xr.DataArray):
        try:
            north, east = find_coordinates(values)
        except ValueError:
            pass
        else:
            own_lat, own_lon = xr.broadcast(values[north], values[east])
            values = values.transpose(*own_lat.dims, ...)
            if not (
                same_degrees(own_lat.values.ravel(), np.ravel(lat))
                and same_degrees(own_lon.values.ravel(), np.ravel(lon))
            ):
                raise ValueError(
                    f"The covariate {name!r} is labelled with other sites, or another order, than "
                    "lat and lon. Select or interpolate it at those sites first."
                )
    array = np.atleast_1d(np.asarray(_concrete(values, f"The covariate {name!r}")))
    if array.dtype.kind in "OSUT" and any(isinstance(item, str | bytes) for item in array.flat):
        labels = np.atleast_1d(np.asarray(values, dtype=object))
        return np.where(pd.isna(labels), "", np.frompyfunc(as_text, 1, 1)(labels))
    return np.atleast_1d(as_floats(values, name))
