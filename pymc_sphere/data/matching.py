"""Look a user's values up at given sites and times: by their labels, if they have any.

Each kind of label (latitude, longitude, time, an index) becomes a `_Key`. Keys that run along the
same dims are searched together, so a raster is searched along each axis and a table row by row.
Only a dim that has no usable labels is matched by position.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from pymc_sphere.data.clock import Clock
from pymc_sphere.data.coordinates import AXES, Axis, is_time, is_time_name, likeness, slug
from pymc_sphere.data.labels import as_labelled, is_counter, location_of, times_of
from pymc_sphere.data.missing import decode
from pymc_sphere.sphere.sites import Array, distinct_rows

# Angles agree within this many degrees, which allows for single precision.
_DEGREES = 1e-4
# Times agree within this share of the shortest step between them, or this many days (2 ms).
_SHARE_OF_STEP, _INSTANT = 1e-3, 2e-8
_BY_POSITION = "or pass its .values to match it by position."


@dataclass(frozen=True, eq=False)
class Frame:
    """The sites and times at which values are wanted, laid out as an array."""

    #: The sizes of the spatial dims, by the names that the user's own arrays give them.
    sizes: Mapping[Hashable, int]
    #: "lat" and "lon" in degrees, in shapes that broadcast to those sizes.
    location: Mapping[Axis, Array] = field(default_factory=dict)
    #: The labels that the user's own arrays have along those dims, such as stations' names.
    indexes: Mapping[Hashable, pd.Index] = field(default_factory=dict)
    #: The length of a first axis for time, if every site is taken at each time.
    steps: int | None = None
    #: The times along that axis, or else one time or that of each site. They are numbers on the
    #: `clock`, or without one any labels.
    times: NDArray | None = None
    clock: Clock | None = None

    @property
    def space(self) -> tuple[int, ...]:
        """The shape of the sites."""
        return tuple(self.sizes.values())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the sites, after any axis for time."""
        return self.space if self.steps is None else (self.steps, *self.space)

    @property
    def is_grid(self) -> bool:
        """Whether latitude and longitude each have an axis."""
        return len({degrees.shape for degrees in self.location.values()}) > 1

    def axis_of(self, dim: Hashable) -> int:
        """Return the axis of a spatial dim, counted from the end, or 0 for any other dim."""
        if dim in self.sizes:
            return list(self.sizes).index(dim) - len(self.sizes)
        for axis, name, letter in zip((-2, -1), AXES, "yx", strict=True):
            if self.is_grid and (slug(dim) == letter or likeness(dim, {}, name)):
                return axis
        return 0

    def along(self, axis: int, values: ArrayLike) -> NDArray:
        """Lay values along one axis of `shape`, counted from its end: -1 is the last."""
        return np.reshape(values, (-1, *[1] * (-axis - 1)))


class _Key(NamedTuple):
    """One label of the user's values, and of the frame. Those within 1 of each other agree."""

    own: xr.Variable
    wanted: NDArray


def look_up(values: object, frame: Frame, name: str) -> NDArray:
    """Return values in a shape that broadcasts to the frame's. `name` starts any error's sentence.

    The result is NaN at sites or times that labelled values lack. It is an error if they lack all.
    """
    if (array := as_labelled(values)) is None:
        return _by_position(values, frame, name)
    keys = _location_keys(array, frame, name) or _station_keys(array, frame)
    keys += _time_keys(array, keys, frame, name)
    keys, positions = _other_dims(array, keys, frame, name)
    found = np.ones((), dtype=bool)
    for group in _groups(keys):
        own, matched = _search(array, group, name)
        positions, found = positions | own, found & matched
    if not found.any():
        raise ValueError(
            f"{name} is labelled with other sites or times than those asked for. Select or "
            f"interpolate it at those first, {_BY_POSITION}"
        )
    variable = array.variable.to_base_variable()
    if variable.dtype.kind in "iuf":
        variable = decode(variable, name)
    picked = np.asarray(variable.values[tuple(positions[dim] for dim in array.dims)])
    return picked if found.all() else _with_gaps(picked, found)


def _with_gaps(values: NDArray, found: NDArray[np.bool_]) -> NDArray:
    if values.dtype.kind in "mM":
        return np.where(found, values, np.array("NaT", values.dtype))
    return np.where(found, values if values.dtype.kind == "f" else values.astype(object), np.nan)


def _by_position(values: object, frame: Frame, name: str) -> NDArray:
    array = np.asanyarray(values)
    if array.dtype.kind in "SUT":
        # Among text, NumPy would write a list's NaN as "nan".
        array = np.asanyarray(values, dtype=object)
    if array.size == 1:
        return array.reshape(())
    if array.shape == (frame.steps,) and frame.space == (1,):
        return array[:, None]
    sizes = zip(array.shape, frame.shape, strict=False)
    spreads = array.ndim == len(frame.shape) and all(own in (1, size) for own, size in sizes)
    if array.shape != frame.space and not spreads:
        raise _wrong_shape(name, array.shape, frame)
    return array


def _wrong_shape(name: str, shape: object, frame: Frame) -> ValueError:
    message = (
        f"{name} has shape {shape}. Give one value, or one value per site or grid cell, in shape "
        f"{frame.space}."
    )
    if frame.steps is not None:
        message += f" If it changes over time, give shape {frame.shape}, or label it with times."
    return ValueError(message)


def _angle_keys(axis: Axis, own: xr.Variable, wanted: Array) -> list[_Key]:
    if axis == "lat":
        return [_Key(own / _DEGREES, wanted / _DEGREES)]
    radius, angles = np.degrees(1) / _DEGREES, (np.radians(own), np.radians(wanted))
    circle = [_Key(*(radius * wave(x) for x in angles)) for wave in (np.cos, np.sin)]
    # A whole turn counts for a little, so that of columns at 0° and 360° the one asked for wins.
    return [*circle, _Key(own / 3600, wanted / 3600)]


def _location_keys(array: xr.DataArray, frame: Frame, name: str) -> list[_Key]:
    if not frame.location:
        return []
    location = location_of(array) or _unmarked_axes(array, frame, name)
    return [
        key
        for axis, own in location.items()
        for key in _angle_keys(axis, own, frame.location[axis])
    ]


def _unmarked_axes(array: xr.DataArray, frame: Frame, name: str) -> dict[Axis, xr.Variable]:
    """Recognise a raster's axes, whatever their names, by their holding the wanted degrees."""
    axes = {
        dim: xr.Variable((dim,), index.to_numpy(float))
        for dim, index in array.indexes.items()
        if dim in array.dims and index.dtype.kind in "iuf" and not is_time(array, dim)
    }
    if len(axes) < 2 or all(is_counter(array.indexes[dim]) for dim in axes):
        return {}

    def holds(axis: Axis, dim: Hashable) -> bool:
        keys = _angle_keys(axis, axes[dim], frame.location[axis])
        return bool(_search(array[dim], keys, name)[1].all())

    for down, across in permutations(sorted(axes, key=lambda dim: slug(dim) == "x"), 2):
        if slug(down) != "x" and holds("lat", down) and holds("lon", across):
            return {"lat": axes[down], "lon": axes[across]}
    if frame.is_grid and not set(axes) <= set(frame.sizes):
        raise ValueError(
            f"{name} has the axes {list(axes)}, which do not hold the grid's latitudes and "
            "longitudes, and no CRS that says where they lie. Give it coordinates lat and lon or "
            f"its grid mapping, {_BY_POSITION}"
        )
    return {}


def _station_keys(array: xr.DataArray, frame: Frame) -> list[_Key]:
    """Match a column or a level that has the name of the frame's index, as a long table has."""
    return [
        _label_key(array[dim].variable, frame.along(frame.axis_of(dim), index.to_numpy()))
        for dim, index in frame.indexes.items()
        if dim in array.coords and dim not in array.dims and array[dim].ndim and dim != "time"
    ]


def _time_keys(array: xr.DataArray, location: list[_Key], frame: Frame, name: str) -> list[_Key]:
    if frame.times is None:
        return []
    located = {dim for key in location for dim in key.own.dims}
    for own in times_of(array):
        # Where each site has one value, its times only tell when that was recorded.
        if set(own.dims) <= located and not _Rows.of(array, location).clashes(array).any():
            return []
        if not location and _indexes_the_sites(array, own, frame):
            return []
        # A column such as "month", or a mere count, is the time only if it has all that is wanted.
        counts = own.name in array.dims and is_counter(own.to_index())
        named = is_time_name(own.name) and slug(own.name) not in ("year", "month", "day")
        doubtful = not (named or own.name in array.dims or own.attrs.get("standard_name") == "time")
        try:
            key = _time_key(own, frame)
        except ValueError as error:
            if doubtful or counts:
                continue
            raise ValueError(
                f"{name} is labelled with times, as {own.name!r}, that cannot be matched with "
                f"those asked for: {error} Convert its times, {_BY_POSITION}"
            ) from error
        if not doubtful or _search(own, [key], name)[1].all():
            return [key]
    return []


def _indexes_the_sites(array: xr.DataArray, times: xr.DataArray, frame: Frame) -> bool:
    """Tell whether times are the index of `lat` too, as along a track, and so name the sites."""
    if array.dims != (times.name,) or (index := frame.indexes.get(times.name)) is None:
        return False
    return len(index) == times.size and bool(index.isin(times.to_index()).all())


def _time_key(own: xr.DataArray, frame: Frame) -> _Key:
    assert frame.times is not None
    if frame.steps is None:
        wanted = np.broadcast_to(frame.times, frame.space)
    else:
        wanted = frame.along(-len(frame.shape), frame.times)
    if frame.clock is None:
        return _label_key(own.variable, wanted)
    numbers = frame.clock.numbers(own)
    gaps = np.diff(np.unique(numbers[np.isfinite(numbers)]))
    tolerance = max(_INSTANT, _SHARE_OF_STEP * gaps.min() if gaps.size else 0)
    return _Key(xr.Variable(own.dims, numbers / tolerance), wanted / tolerance)


def _label_key(own: xr.Variable, wanted: NDArray) -> _Key:
    labels = pd.Index(own.values.ravel()).append(pd.Index(wanted.ravel()))
    codes = 10.0 * pd.factorize(labels)[0]
    own_codes = xr.Variable(own.dims, codes[: own.size].reshape(own.shape))
    return _Key(own_codes, codes[own.size :].reshape(wanted.shape))


def _other_dims(
    array: xr.DataArray, keys: list[_Key], frame: Frame, name: str
) -> tuple[list[_Key], dict[Hashable, NDArray]]:
    """Match the dims that no key covers, by an index that the frame shares or else by position."""
    keys, positions = list(keys), dict[Hashable, NDArray]()
    covered = {dim for key in keys for dim in key.own.dims}
    rest = [dim for dim in array.dims if dim not in covered]
    axes = {dim: axis for dim in rest if (axis := frame.axis_of(dim))}
    if frame.steps is not None:
        timed = [dim for dim in rest if dim not in axes and is_time(array, dim)]
        axes |= dict.fromkeys(timed[:1], -len(frame.shape))
    unnamed = [dim for dim in rest if dim not in axes and array.sizes[dim] > 1]
    # The times of the sites vary along the spatial axes too, but do not take them up.
    taken = {
        axis
        for key in keys
        if frame.steps is not None or not set(key.own.dims) <= _time_dims(array)
        for axis in range(-key.wanted.ndim, 0)
        if key.wanted.shape[axis] > 1
    }
    free = [axis for axis in range(-len(frame.shape), 0) if axis not in {*taken, *axes.values()}]
    if len(unnamed) < len(free):
        free = [axis for axis in free if axis >= -len(frame.sizes)]
    if unnamed and len(unnamed) != len(free):
        raise _wrong_shape(name, dict(array.sizes), frame)
    axes |= dict(zip(unnamed, free, strict=False))

    indexes = {frame.axis_of(dim): index for dim, index in frame.indexes.items()}
    for dim in rest:
        axis, size = axes.get(dim, -1), array.sizes[dim]
        own, wanted = array.indexes.get(dim), indexes.get(axis)
        if dim in axes and own is not None and wanted is not None and _comparable(own, wanted):
            labels = xr.Variable((dim,), own.to_numpy())
            keys.append(_label_key(labels, frame.along(axis, wanted.to_numpy())))
        elif size in (1, frame.shape[axis]):
            positions[dim] = frame.along(axis, np.arange(size))
        else:
            raise _wrong_shape(name, dict(array.sizes), frame)
    return keys, positions


def _time_dims(array: xr.DataArray) -> set[Hashable]:
    return {dim for times in times_of(array) for dim in times.dims}


def _comparable(own: pd.Index, wanted: pd.Index) -> bool:
    """Tell whether two indexes label the same things. A default index may come from any table."""
    if own.equals(wanted):
        return False
    shared = wanted.isin(own)
    if is_counter(wanted):
        return len(own) == len(wanted) and bool(shared.all())
    if is_counter(own):
        return bool(shared.all())
    return bool(shared.any()) or own.dtype.kind == wanted.dtype.kind


def _groups(keys: list[_Key]) -> list[list[_Key]]:
    """Gather the keys that share dims."""
    groups: list[list[_Key]] = []
    for key in keys:
        joined, apart = [key], []
        for group in groups:
            if any(set(other.own.dims) & set(key.own.dims) for other in group):
                joined += group
            else:
                apart.append(group)
        groups = [*apart, joined]
    return groups


class _Rows(NamedTuple):
    """The positions along some dims of an array as a list, with a column for each key."""

    sizes: dict[Hashable, int]
    labels: Array

    @classmethod
    def of(cls, array: xr.DataArray, keys: list[_Key]) -> "_Rows":
        """List the rows that some keys span."""
        spanned = {dim for key in keys for dim in key.own.dims}
        sizes = {dim: size for dim, size in array.sizes.items() if dim in spanned}
        return cls(sizes, np.column_stack([key.own.set_dims(sizes).values.ravel() for key in keys]))

    def clashes(self, array: xr.DataArray) -> NDArray[np.bool_]:
        """Mark the rows whose labels come back with other values."""
        distinct, group = distinct_rows(self.labels)
        if len(distinct) == len(group):
            return np.zeros(len(group), dtype=bool)
        values = array.transpose(*self.sizes, ...).to_numpy()
        codes = pd.factorize(values.ravel())[0].reshape(len(group), -1)
        first = np.unique(group, return_index=True)[1]
        return np.isin(group, group[(codes != codes[first[group]]).any(axis=1)])


def _search(
    array: xr.DataArray, keys: list[_Key], name: str
) -> tuple[dict[Hashable, NDArray], NDArray[np.bool_]]:
    """Return the position along each of the keys' dims of what is wanted, and where it is found."""
    rows, columns = _Rows.of(array, keys), np.broadcast_arrays(*(key.wanted for key in keys))
    wanted, shape = np.column_stack([column.ravel() for column in columns]), columns[0].shape
    nearest, found = np.zeros(len(wanted), dtype=np.intp), np.zeros(len(wanted), dtype=bool)
    usable = np.flatnonzero(np.isfinite(rows.labels).all(axis=1))
    if rows.labels.shape == wanted.shape and np.allclose(rows.labels, wanted, 0, 1, True):
        # Labels that agree row by row need no search, and may repeat.
        nearest, found = np.arange(len(wanted)), ~found
    elif usable.size:
        asked = np.isfinite(wanted).all(axis=1)
        distance, index = KDTree(rows.labels[usable]).query(wanted[asked], 1, 0, np.inf, 1)
        found[asked] = np.isfinite(distance)
        nearest[found] = usable[index[np.isfinite(distance)]]
        if rows.clashes(array)[nearest[found]].any():
            raise ValueError(
                f"{name} has different values under the same labels, so it is unclear which one "
                f"is meant. Keep one for each site and time, {_BY_POSITION}"
            )
    if not rows.sizes:
        return {}, found.reshape(shape)
    positions = np.unravel_index(nearest.reshape(shape), tuple(rows.sizes.values()))
    return dict(zip(rows.sizes, positions, strict=True)), found.reshape(shape)
