"""A replicated field that is read a block of times at a time, so that it need not fit in memory.

Each block goes through the input layer as a field of its own, and so is decoded and checked as the
whole would be.
"""

import re
import warnings
from collections.abc import Callable, Hashable, Iterator

import numpy as np
import xarray as xr

from pymc_sphere.data.assembly import build
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.coordinates import is_time
from pymc_sphere.data.forecasts import at_valid_times
from pymc_sphere.data.gridded.dataset import Picked
from pymc_sphere.data.gridded.projections import georeference
from pymc_sphere.data.gridded.variables import pick_variable
from pymc_sphere.data.layers import layer_of
from pymc_sphere.data.messages import warn
from pymc_sphere.sphere.sites import Array

# The values in a block. A block that keeps a stored chunk whole may be larger, by the factor.
_BLOCK, _STRETCH = 2**21, 4
_FIGURES = re.compile(r"-?\d[\d.e+-]*|[][, ]")
_MOVING = (
    "The sites move over time, but replicates must share their sites. Put the data on fixed sites "
    "first."
)


class Replicates:
    """A field's coordinates, with its values in blocks. A field in memory is one block."""

    #: A field with the right coordinates, name and units. Only `blocks` gives its values.
    frame: xr.DataArray

    def __init__(self, field: xr.DataArray) -> None:
        if (
            "time" in field.coords
            and field["time"].dims == ("site",)
            and field["time"].to_index().nunique() > 1
        ):
            raise ValueError(_MOVING)
        self.frame = field

    @staticmethod
    def of(obj: object) -> "Replicates":
        """Take what `as_field` takes, and leave it unread if it is on disk or in Dask."""
        if isinstance(obj, Replicates):
            return obj
        array = pick_variable(obj) if isinstance(obj, xr.Dataset) else obj
        if isinstance(array, xr.DataArray) and not array.variable._in_memory and array.size:
            array, lat, lon = georeference(array, obj if isinstance(obj, xr.Dataset) else None)
            array = at_valid_times(array, lat, lon)
            if (time := _replicate_dim(array, lat, lon)) is None:
                return Replicates(build(array, lat, lon))
            return _Unread(array, time, lambda part: build(part, lat, lon))
        return Replicates(as_field(obj))

    @staticmethod
    def picked(picked: Picked) -> "Replicates":
        """Take a part of a file, and leave it unread if it has replicates."""
        time = _replicate_dim(picked.array, picked.lat, picked.lon, picked.time)
        if time is None:
            return Replicates(picked.read())
        return _Unread(picked.array, time, picked.read)

    def __len__(self) -> int:
        return self.frame.sizes.get("time", 1)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block's times, and its values (time, site), which must not be changed."""
        yield slice(0, len(self)), self.frame.to_numpy().reshape(len(self), -1)


class _Unread(Replicates):
    """An array that `convert` makes a field of, a part of its dim `time` at a time."""

    def __init__(
        self, array: xr.DataArray, time: Hashable, convert: Callable[[xr.DataArray], xr.DataArray]
    ) -> None:
        fixed = [
            k for k, c in array.coords.items() if time not in c.dims and k not in array.xindexes
        ]
        self._array = array.assign_coords({k: array[k].variable.compute() for k in fixed})
        self._time, self._convert, self._warned = time, convert, set[str]()
        layer = layer_of(self._empty([0]))
        self.frame = layer.expand_dims(time=array.sizes[time])
        if "time" in (series := _at_one_site(array, time)).coords:
            self.frame = self.frame.assign_coords(time=series["time"].variable)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Read each block."""
        blank = True
        for span in _spans(self._array, self._time):
            if (field := self._read(span)) is None:
                yield span, np.broadcast_to(np.nan, (span.stop - span.start, self.frame[0].size))
                continue
            blank = False
            if not all(np.array_equal(field[k], self.frame[k]) for k in ("lat", "lon")):
                raise ValueError(_MOVING)
            yield span, field.to_numpy().reshape(len(field), -1)
        if blank:
            label = "The field" if self.frame.name is None else repr(self.frame.name)
            raise ValueError(
                f"{label} is empty: all {self.frame.size} values are missing. Give it data."
            )

    def _empty(self, times: list[int]) -> xr.DataArray:
        """Convert some times' coordinates, under values that no check can object to."""
        part = self._array.isel({self._time: times})
        part = part.copy(deep=False, data=np.full(part.shape, np.pi))
        part.encoding = {k: v for k, v in part.encoding.items() if k != "dtype"}
        part.attrs = {k: v for k, v in part.attrs.items() if k in ("units", "coordinates")}
        return self._field(part, "")

    def _read(self, span: slice) -> xr.DataArray | None:
        """Return a block as a field, or None if it is all missing."""
        part = self._array.isel({self._time: span})
        part = part.copy(deep=False, data=part.to_numpy())
        where = f"This is of replicates {span.start} to {span.stop - 1}, which were read together."
        try:
            return self._field(part, " " + where)
        except ValueError as error:
            if " is empty: all " in str(error):
                return None
            error.add_note(where)
            raise

    def _field(self, part: xr.DataArray, where: str) -> xr.DataArray:
        """Convert, and give each warning once, though its figures differ from block to block."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            field = self._convert(part)
        for item in caught:
            if (kind := _FIGURES.sub("", str(item.message))) not in self._warned:
                self._warned.add(kind)
                warn(item.category(f"{item.message}{where}"))
        return field


def _replicate_dim(
    array: xr.DataArray, lat: Hashable, lon: Hashable, named: Hashable | None = None
) -> Hashable | None:
    """Name the one dim that holds several replicates, if there is one."""
    times = [dim for dim in array.dims if is_time(array, dim)] if named is None else [named]
    times = [dim for dim in times if array.sizes.get(dim, 1) > 1]
    # Along a ship's track, the times are the sites.
    spatial = {*array[lat].dims, *array[lon].dims}
    return times[0] if len(times) == 1 and spatial != {*times} else None


def _at_one_site(array: xr.DataArray, time: Hashable) -> xr.DataArray:
    """Make a field of zeros with all the times, labelled as the input layer would label them."""
    series = array.isel({dim: 0 for dim in array.dims if dim != time}, drop=True)
    series = series.copy(deep=False, data=np.zeros(series.size)).drop_attrs(deep=False)
    series.encoding = {}
    series = series.expand_dims("site").assign_coords(lat=("site", [0]), lon=("site", [0]))
    return build(series, "lat", "lon", time)


def _spans(array: xr.DataArray, time: Hashable) -> Iterator[slice]:
    """Cut the times into two blocks or more, between the stored chunks where those are small."""
    count = array.sizes[time]
    length = array.encoding.get("preferred_chunks", {}).get(time, 1)
    lengths = array.variable.chunksizes.get(time) or [length] * -(-count // length)
    ends, fitting = np.minimum(np.cumsum(lengths), count), _BLOCK * count / array.size
    usual, most = (int(np.clip(factor * fitting, 1, count // 2)) for factor in (1, _STRETCH))
    start = 0
    while start < count:
        first, beyond = np.searchsorted(ends, [start, start + usual], "right")
        stop = int(ends[beyond - 1] if beyond > first else min(ends[first], start + most))
        yield slice(start, stop)
        start = stop
