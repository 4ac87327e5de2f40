"""A field as a list of sites with values, and the sites at which a user asks for predictions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_sphere.data.convention import find_coordinates
from pymc_sphere.data.coordinates import same_degrees
from pymc_sphere.data.layers import layer_of, per_site
from pymc_sphere.data.messages import warn
from pymc_sphere.sphere.sites import Array, Sites, as_floats

_FEWEST_SITES = 10

Covariates = Mapping[str, ArrayLike]


@dataclass(frozen=True, eq=False)
class Points:
    """Sites with their covariates."""

    sites: Sites
    covariates: dict[str, Array]

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, index: slice | NDArray) -> "Points":
        return Points(self.sites[index], {k: v[index] for k, v in self.covariates.items()})

    def matrix(self, names: tuple[str, ...]) -> Array:
        """Return the named covariates as columns."""
        return np.array([self.covariates[name] for name in names]).reshape(-1, len(self)).T


@dataclass(frozen=True, eq=False)
class Observations:
    """The usable part of a field."""

    points: Points
    #: Shape (replicate, site), with NaN where a replicate has a gap.
    values: Array
    #: Each site's position in the flattened field.
    positions: NDArray[np.intp]
    #: The replicates' labels, or None if the field has no time axis.
    times: NDArray | None

    @classmethod
    def of(cls, field: xr.DataArray, covariates: tuple[str, ...], *, quiet: bool = False) -> Self:
        """Flatten a field, drop what is missing, and refuse what cannot be fitted."""
        if absent := [name for name in covariates if name not in field.coords]:
            raise ValueError(
                f"The model uses the covariates {absent}, but the field's coordinates are "
                f"{list(field.coords)}. Attach them with ps.field(..., covariates=...), "
                "ps.read(..., covariates=...) or field.assign_coords(...)."
            )
        layer = layer_of(field)

        def flat(name: str) -> Array:
            if "time" in field[name].dims:
                raise ValueError(f"The covariate {name!r} varies in time. Give one value a site.")
            return as_floats(per_site(field[name], layer), name)

        sites = Sites.from_degrees(lat=flat("lat"), lon=flat("lon"))
        points = Points(sites, {name: flat(name) for name in covariates})
        values = field.to_numpy().reshape(-1, len(sites))
        usable = ~np.isnan(values) & np.isfinite(points.matrix(covariates)).all(axis=1)
        rows, kept = usable.any(axis=1), np.flatnonzero(usable.any(axis=0))
        if (distinct := count_distinct(sites[kept])) < _FEWEST_SITES:
            raise ValueError(
                f"The field has usable values at {distinct} distinct sites. A fit needs at least "
                f"{_FEWEST_SITES}."
            )
        values = values[rows][:, kept]
        if np.nanmin(values) == np.nanmax(values):
            raise ValueError(
                f"The field is constant, at {np.nanmin(values):g}, so there is nothing to fit. "
                "Check the variable and the selection."
            )
        if not usable.all() and not quiet:
            empty = "" if rows.all() else f", and with them {np.sum(~rows)} empty replicates"
            lacking = " or lack a covariate" if covariates else ""
            count = f"{np.sum(~usable)} of {usable.size}"
            warn(f"Dropped {count} values that are missing{lacking}{empty}.")
        times = field["time"].to_numpy()[rows] if "time" in field.dims else None
        return cls(points[kept], values, kept, times)

    def same_as(self, other: "Observations") -> bool:
        """Say whether two fields have the same values at the same sites, in the same order."""
        ours, theirs = self.points.sites, other.points.sites
        return (
            np.array_equal(self.values, other.values, equal_nan=True)
            and same_degrees(ours.lat, theirs.lat)
            and same_degrees(ours.lon, theirs.lon)
        )


def count_distinct(sites: Sites) -> int:
    """Count the different points among the sites."""
    return len(sites.distinct()[0])


def points_at(
    lat: ArrayLike, lon: ArrayLike, covariates: Covariates | None, needed: tuple[str, ...]
) -> Points:
    """Check new sites and their covariates."""
    sites = Sites.from_degrees(lat=lat, lon=lon)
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
        if values.shape != np.atleast_1d(lat).shape or not np.isfinite(values).all():
            raise ValueError(
                f"The covariate {name!r} needs one finite value for each site, in the shape "
                f"{np.shape(lat)}. Its shape is {values.shape}, and "
                f"{np.sum(~np.isfinite(values))} values are not finite."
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
    ) -> Self:
        """Pair the coordinates, or cross them if they are a grid's axes."""
        if isinstance(lat, xr.DataArray) and isinstance(lon, xr.DataArray):
            grid = grid or (lat.ndim == lon.ndim == 1 and lat.dims != lon.dims)
        north, east = np.atleast_1d(as_floats(lat, "lat"), as_floats(lon, "lon"))
        flat = north.ndim == east.ndim == 1
        if grid and not flat:
            raise ValueError("With grid=True, lat and lon are the grid's axes, and must be 1-D.")
        if not grid and flat and len(north) != len(east):
            raise ValueError(
                f"lat has {len(north)} values and lon has {len(east)}. Give one of each for every "
                "site, or pass grid=True if they are a grid's axes."
            )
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


def _covariate(values: ArrayLike, name: str, lat: ArrayLike, lon: ArrayLike) -> Array:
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
    return np.atleast_1d(as_floats(values, name))
