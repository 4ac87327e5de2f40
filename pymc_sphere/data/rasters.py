"""Rasters: maps of a covariate, which are looked up at any sites and times."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pymc_sphere._progress import log
from pymc_sphere.data.clock import Clock
from pymc_sphere.data.covariates import as_covariate
from pymc_sphere.data.files import read
from pymc_sphere.data.gridded.projections import native_grid
from pymc_sphere.data.gridded.variables import pick_variable
from pymc_sphere.data.labels import location_of, times_of
from pymc_sphere.data.layers import with_covariates
from pymc_sphere.data.rows import Rows
from pymc_sphere.sphere.sites import Array, Sites

# A raster of whole numbers holds codes, which are not interpolated, if it has at most so many.
_MOST_CODES = 100
# On a curved grid, a cell reaches this share of the way to its fourth nearest neighbour.
_REACH = 0.75
# The attribute of a field's coordinate whose values came from a raster.
_LOOKED_UP = "looked_up"

#: The positions of a cell along some axes, and its weight at each point.
_Corner = tuple[tuple[NDArray, ...], Array]


def _along(axis: Array, wanted: Array) -> list[_Corner]:
    """Interpolate along an ascending axis, the nearer cell first. Beyond it weights are NaN."""
    place = np.interp(np.nan_to_num(wanted), axis, np.arange(len(axis)))
    near = np.floor(place + 0.5).astype(np.intp)
    far = np.clip(near + np.where(place < near, -1, 1), 0, len(axis) - 1)
    # The outer cells reach as far outwards as inwards.
    low, high = axis[[0, -1]] + (0.5 + 1e-6) * (axis[[0, -1]] - axis[[1, -2]])
    share = np.where((low <= wanted) & (wanted <= high), np.abs(place - near), np.nan)
    return [((near,), 1 - share), ((far,), share)]


def _around(axis: Array, wanted: Array) -> list[_Corner]:
    """Do the same for longitudes in any convention, and across the seam of a global axis."""
    if axis[0] + 360 - axis[-1] > 1.5 * np.diff(axis).max():
        west = (axis[0] + axis[-1]) / 2 - 180
        return _along(axis, west + (wanted - west) % 360)
    count = int(axis.searchsorted(axis[0] + 360 - 1e-6))
    corners = _along(np.append(axis[:count], axis[0] + 360), axis[0] + (wanted - axis[0]) % 360)
    return [((cells % count,), weights) for (cells,), weights in corners]


def _ascending(degrees: Array, *, circular: bool) -> tuple[Array, NDArray]:
    """Return an axis in order, and that order. Longitudes may jump by a turn."""
    degrees = np.unwrap(degrees, period=360) if circular else degrees
    return np.unique(degrees, return_index=True)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Raster:
    """A covariate's map, in the form that a saved fit holds."""

    name: str
    #: With the shape (time, north, east), or (time, cell) if the cells lie along no axes.
    values: Array = field(repr=False)
    #: The axes, in the units of the `crs` or else in degrees. Or the degrees of each cell.
    north: Array = field(repr=False)
    east: Array = field(repr=False)
    crs: str | None = field(default=None, repr=False)
    #: The categories that the values number, if they do.
    labels: Sequence[str] | None = field(default=None, repr=False)
    #: Any times, and the fields of their `Clock`.
    times: Array | None = field(default=None, repr=False)
    clock: Sequence[str] | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        return f"fit.model.covariates[{self.name!r}]"

    @classmethod
    def of(cls, given: Any, name: str) -> Self:
        """Take a labelled array, a Dataset of one variable, or a file's path."""
        if isinstance(given, cls):
            return given if given.name == name else replace(given, name=name)
        title, dataset = f"The raster {name!r}", given if isinstance(given, xr.Dataset) else None
        if isinstance(given, str | os.PathLike):
            given = read(given)
        elif dataset is not None:
            given = dataset[name] if name in dataset else pick_variable(dataset)
        if not isinstance(given, xr.DataArray):
            raise TypeError(
                f"{title} must be a DataArray or a file's path; got {type(given).__name__}. Attach "
                "values at the data's own sites with ps.field(..., covariates=...), and name them "
                f"here, as in covariates=[{name!r}]."
            )
        array = given.squeeze()
        crs, axes = native_grid(array, dataset) or (None, location_of(array))
        if len(axes) < 2:
            raise ValueError(
                f"{title} does not say where it lies. Give it the coordinates lat and lon, or a "
                "CRS, with at least two cells along each axis."
            )
        spatial = list(dict.fromkeys(axes["lat"].dims + axes["lon"].dims))
        if (variable := as_covariate(array.variable, title)) is None:
            raise ValueError(f"{title} must hold numbers, or the labels of categories.")
        values, timing = (
            variable.transpose(..., *spatial).to_numpy(),
            _timing(array, spatial, title),
        )
        values, labels = values[timing.pop("order")], None
        if values.dtype.kind != "f":
            codes, distinct = pd.factorize(values.ravel(), sort=True)
            values = np.where(values == "", np.nan, codes.reshape(values.shape))
            labels = tuple(distinct)
        # Most rasters lose nothing by single precision, which halves a saved fit.
        single = values.astype(np.float32)
        values = single if np.array_equal(single, values, equal_nan=True) else values.copy()
        where = _placed(values, axes, spatial, crs)
        return cls(name=name, labels=labels, **where, **timing)

    @cached_property
    def holds_codes(self) -> bool:
        """Whether the values stand for categories, and so cannot be interpolated."""
        finite = self.values[np.isfinite(self.values)]
        few = not np.any(finite % 1) and len(np.unique(finite)) <= _MOST_CODES
        return few or self.labels is not None

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(Sites(self.north, self.east).vectors)

    def _in_space(self, sites: Sites) -> list[list[_Corner]]:
        if self.values.ndim == 2:
            chords, cells = self._tree.query(sites.vectors)
            reach = _REACH * self._tree.query(self._tree.data[cells], [5])[0][:, 0]
            return [[((cells,), np.where(chords <= reach, 1, np.nan))]]
        north, east, circular = sites.lat, sites.lon, True
        if self.crs is not None:
            import pyproj  # It takes a while to import.

            transformer = pyproj.Transformer.from_crs("EPSG:4326", self.crs, always_xy=True)
            east, north = transformer.transform((east + 180) % 360 - 180, north)
            circular = pyproj.CRS(self.crs).is_geographic
        with np.errstate(invalid="ignore"):
            return [_along(self.north, north), (_around if circular else _along)(self.east, east)]

    def _in_time(self, rows: Rows) -> list[_Corner]:
        if self.times is None:
            return [((np.zeros(1, np.intp),), np.ones(1))]
        if rows.clock is None:
            raise ValueError(
                f"The raster {self.name!r} has several times, but the data or the model have none. "
                'Select one of its times, or add time, as with ps.Matern(along=["time"]).'
            )
        own = Clock(*self.clock or ())
        try:
            times = rows.clock.numbers(xr.DataArray(own.labels(self.times), attrs=own.attrs))
        except ValueError as error:
            raise ValueError(f"The raster {self.name!r} cannot be used: its {error}") from None
        return _along(times, rows.column("time"))

    def __call__(self, rows: Rows) -> NDArray:
        """Interpolate linearly among the cells that have a value. A point's own cell needs one."""
        total, weight, nearest = np.zeros(len(rows)), np.zeros(len(rows)), None
        for corner in product(self._in_time(rows), *self._in_space(rows.sites)):
            values = self.values[tuple(cells for index, _ in corner for cells in index)]
            share = np.prod(np.broadcast_arrays(*(weights for _, weights in corner)), axis=0)
            if nearest is None:
                nearest = np.where(np.isnan(share), np.nan, values).astype(float)
            known = np.isfinite(values) & (share > 0)
            total, weight = total + np.where(known, values, 0) * share, weight + known * share
        assert nearest is not None
        if self.labels is not None:
            return np.array([*self.labels, ""], object)[np.nan_to_num(nearest, nan=-1).astype(int)]
        found = np.isfinite(nearest)
        values = nearest if self.holds_codes else total / np.where(found, weight, 1)
        return np.where(found, values, np.nan)


def is_raster(array: xr.DataArray) -> bool:
    """Tell a map, which has two dims in space, from values at a list of sites."""
    found = native_grid(array, None)
    axes = location_of(array) if found is None else found[1]
    return len({dim for axis in axes.values() for dim in axis.dims}) > 1


def _timing(array: xr.DataArray, spatial: list, title: str) -> dict[str, Any]:
    """Return a raster's `times` and `clock`, and under "order" what sorts it along a first axis."""
    if not (others := [dim for dim in array.dims if dim not in spatial]):
        return {"order": None}
    if not (found := [x for x in times_of(array) if x.dims == tuple(others)]):
        raise ValueError(
            f"{title} has the further dims {others}. Select one value of each but time."
        )
    clock = Clock.of(found[0])
    times, order = np.unique(clock.numbers(found[0]), return_index=True)
    if len(times) < found[0].size or np.isnan(times).any():
        raise ValueError(f"{title} has a time twice, or lacks one. Give each layer its own.")
    return {"times": times, "clock": astuple(clock), "order": order}


def _placed(values: NDArray, axes: Mapping, spatial: list, crs: Any) -> dict[str, Any]:
    """Return a raster's values, with its axes in order, or else with the degrees of each cell."""
    north, east = axes["lat"], axes["lon"]
    if north.ndim == east.ndim == 1 and len(spatial) == 2:
        north, down = _ascending(north.to_numpy(), circular=False)
        east, across = _ascending(east.to_numpy(), circular=crs is None or crs.is_geographic)
        values = values[:, down][..., across]
        return {"values": values, "north": north, "east": east, "crs": crs and crs.to_wkt()}
    sizes = dict(zip(spatial, values.shape[1:], strict=True))
    north, east = (axis.set_dims(sizes).to_numpy().ravel() for axis in (north, east))
    kept = np.isfinite(north + east)
    return {
        "values": values.reshape(len(values), -1)[:, kept],
        "north": north[kept],
        "east": east[kept],
    }


def _looked_up(field: xr.DataArray, raster: Raster) -> xr.Variable:
    """Return a raster at a field's sites, and at its times if both have any."""
    where = [field["lat"], field["lon"]]
    if clock := raster.times is not None and "time" in field.coords and Clock.of(field["time"]):
        where.append(field["time"].copy(data=clock.numbers(field["time"])))
    sizes = {dim: size for dim, size in field.sizes.items() if any(dim in x.dims for x in where)}
    lat, lon, *time = (x.variable.set_dims(sizes).to_numpy().ravel() for x in where)
    values = raster(Rows(Sites(lat, lon), dict(zip(["time"], time, strict=False)), clock or None))
    if np.all(values == "" if raster.labels else np.isnan(values)):
        raise ValueError(
            f"The raster {raster.name!r} has no value at any of the data's sites"
            f"{' and times' * bool(clock)}. Check its coordinates and its CRS."
        )
    return xr.Variable(tuple(sizes), values.reshape(tuple(sizes.values())), {_LOOKED_UP: 1})


def with_rasters(
    field: xr.DataArray, rasters: Mapping[str, Raster], *, quiet: bool = True
) -> xr.DataArray:
    """Give a field each raster's values, as a coordinate. One that the user gave it stays."""
    field = with_covariates(field, tuple(rasters))
    for name, raster in rasters.items():
        if name not in field.coords or _LOOKED_UP in field[name].attrs:
            field = field.assign_coords({name: _looked_up(field, raster)})
        elif not quiet:
            log.info(f"The data keep their own {name!r}. Its raster serves the predictions.")
    return field
