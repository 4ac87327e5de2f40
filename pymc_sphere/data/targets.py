"""The sites at which a user asks for a field, and the labelling of results there."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_sphere import _checks
from pymc_sphere.data.cf import with_cf_coordinates
from pymc_sphere.data.clock import Clock
from pymc_sphere.data.covariates import as_text
from pymc_sphere.data.labels import as_labelled, column_of, location_of
from pymc_sphere.data.matching import Frame, look_up
from pymc_sphere.data.messages import warn
from pymc_sphere.data.observations import is_known
from pymc_sphere.data.rasters import Raster, is_raster
from pymc_sphere.data.rows import Rows
from pymc_sphere.sphere.sites import Array, Sites, as_floats

Covariates: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame | xr.Dataset

_NEEDS_TIME = "The model has time in it. Pass time=, with one time or one for each site."
_NO_TIME = (
    "The model has no time, so it cannot tell one time from another. Leave out time=, or fit one "
    'that has, such as ps.Matern(along=["time"]) or ps.Needlet(time=ps.AR1()).'
)


class Every(NamedTuple):
    """Times at which to take every site."""

    times: NDArray | xr.DataArray


class Lookups(NamedTuple):
    """What a model adds to the covariates that it is given."""

    #: What supplies a covariate that is not given: a raster, or another function of the rows.
    defaults: Mapping[str, Callable[[Rows], NDArray]] = {}
    #: Marks, for each transform of the covariates that has any, the rows where it is not finite.
    undefined: Callable[[Rows], Mapping[str, NDArray[np.bool_]]] = lambda rows: {}


_NO_LOOKUPS = Lookups()


def _concrete(values: Any, name: str) -> Any:
    """Refuse a PyTensor variable, such as `pm.Data`."""
    if type(values).__module__.startswith("pytensor."):
        raise TypeError(
            f"{name} is a PyMC variable, but sites and covariates are fixed when a field is "
            "declared, and would not follow pm.set_data. Pass an array, such as "
            "data.get_value(), and add other sites with `conditional`."
        )
    return values


def _site_frame(lat: ArrayLike, lon: ArrayLike, grid: bool) -> Frame:
    """Pair the coordinates, or cross them if they are a grid's axes."""
    north = np.atleast_1d(as_floats(_concrete(lat, "lat"), "lat"))
    east = np.atleast_1d(as_floats(_concrete(lon, "lon"), "lon"))
    if grid:
        if north.ndim != 1 or east.ndim != 1:
            raise ValueError("With grid=True, lat and lon are the grid's axes, and must be 1-D.")
        names = (*getattr(lat, "dims", ()), *getattr(lon, "dims", ()))
        names = names if len(set(names)) == 2 else ("lat", "lon")
        sizes = dict(zip(names, (len(north), len(east)), strict=True))
        return Frame(sizes, {"lat": north[:, None], "lon": east})
    frame = Frame({f"site_{axis}": size for axis, size in enumerate(north.shape)})
    if (labelled := as_labelled(lat)) is not None and labelled.shape == north.shape:
        indexes = {dim: x for dim, x in labelled.indexes.items() if dim in labelled.dims}
        frame = Frame(dict(labelled.sizes), indexes=indexes)
        if as_labelled(lon) is not None and east.size == north.size:
            east = as_floats(look_up(lon, frame, "lon"), "lon").reshape(north.shape)
    if north.shape != east.shape:
        raise ValueError(
            f"lat has shape {north.shape} and lon has shape {east.shape}. Give one of each for "
            "every site, or pass grid=True if they are a grid's axes."
        )
    return replace(frame, location={"lat": north, "lon": east})


def _is_axis(time: Any, lat: ArrayLike, frame: Frame) -> bool:
    """Tell times at which to take every site from one time for each site."""
    if np.ndim(time) != 1:
        return False
    if frame.is_grid:
        return True
    sites = math.prod(frame.space)
    if getattr(time, "dims", None) != ("time",):
        return sites == 1 and len(time) != 1
    # A track has its sites along time too.
    on_track = "time" in frame.sizes or (not isinstance(lat, xr.DataArray) and location_of(time))
    return not on_track or len(time) != sites


def _with_times(frame: Frame, time: Any, clock: Clock, every: bool) -> Frame:
    """Add the times: along a first axis if `every`, and otherwise one, or one for each site."""
    numbers = clock.numbers(_concrete(time, "time"))
    if bad := np.count_nonzero(~np.isfinite(numbers) if every else np.isinf(numbers)):
        raise ValueError(f"time is missing or infinite at {bad} places. Remove them.")
    if not numbers.size:
        raise ValueError("time is empty. Give at least one time.")
    if every:
        return replace(frame, steps=numbers.size, times=numbers.ravel(), clock=clock)
    sites, labelled = math.prod(frame.space), as_labelled(time)
    if numbers.size == 1:
        numbers = numbers.reshape(())
    elif labelled is not None and (numbers.size == sites or location_of(labelled)):
        times = xr.DataArray(numbers.reshape(labelled.shape), labelled.coords, labelled.dims)
        # Sites that were moved, as in lat=field.lat + 1, keep the times that they came with.
        moved = dict(times.sizes) == frame.sizes and not _holds_sites(times, frame)
        numbers = look_up(times, replace(frame, location={}) if moved else frame, "time")
    elif numbers.size == sites:
        numbers = numbers.reshape(frame.space)
    else:
        raise ValueError(
            f"time has {numbers.size} values, for {sites} sites. Give one time, or one "
            'for each site. To take every site at each, pass xr.DataArray(times, dims="time").'
        )
    return replace(frame, times=numbers, clock=clock)


def _holds_sites(array: xr.DataArray, frame: Frame) -> bool:
    """Tell whether an array is labelled with all of a frame's sites, in any order."""
    try:
        return not np.isnan(look_up(xr.zeros_like(array), frame, "time")).any()
    except ValueError:
        return False


def _check_request(
    covariates: Covariates | None, needed: tuple[str, ...], time: Any, lookups: Lookups
) -> None:
    """Refuse a time or covariates that the model needs and lacks, or has no use for."""
    if (timed := "time" in needed) != (time is not None):
        raise ValueError(_NEEDS_TIME if timed else _NO_TIME)
    names = [name for name in needed if name != "time"]
    covariates = {} if covariates is None else covariates
    if not isinstance(covariates, Mapping | pd.DataFrame):
        raise TypeError("covariates must map names to values, as in {'elevation': values}.")
    if absent := [
        name for name in names if name not in covariates and name not in lookups.defaults
    ]:
        raise ValueError(
            f"The model needs {absent} at the new sites. Pass covariates={{{absent[0]!r}: values}}."
        )
    if not names and len(covariates):
        raise ValueError(
            "The model uses no covariates. Leave them out here, or name them when you make it."
        )


def held_in_words(covariates: Covariates | None) -> str:
    """List the covariates that were given one value for every site, as in "height = 0"."""
    given = covariates.items() if isinstance(covariates, Mapping) else ()
    held = {name: np.asarray(x).item() for name, x in given if np.ndim(x) == 0}
    return ", ".join(
        f"{k} = {x:.6g}" if isinstance(x, float) else f"{k} = {x}" for k, x in held.items()
    )


def _covariate(covariates: Covariates, name: str, frame: Frame) -> NDArray:
    """Return a covariate at each point of a frame: floats, or labels with "" for a missing one."""
    title = f"The covariate {name!r}"
    values = look_up(_concrete(column_of(covariates, name, frame.indexes), title), frame, title)
    if values.dtype.kind in "OSUT" and any(isinstance(item, str | bytes) for item in values.flat):
        labels = np.atleast_1d(np.asarray(values, dtype=object))
        missing = pd.isna(labels) | np.ma.getmaskarray(values)
        values = np.where(missing, "", np.frompyfunc(as_text, 1, 1)(labels))
    elif infinite := np.count_nonzero(np.isinf(values := as_floats(values, title))):
        raise ValueError(f"{title} has {infinite} infinite values. Correct them, or make them NaN.")
    return np.broadcast_to(values, frame.shape).flatten()


def _rows(
    frame: Frame, covariates: Covariates | None, needed: tuple[str, ...], lookups: Lookups
) -> Rows:
    """List a frame's points, time by time. Their covariates and times may have gaps."""
    lat, lon = np.broadcast_arrays(frame.location["lat"], frame.location["lon"])
    sites, columns = Sites.from_degrees(lat=lat, lon=lon), {}
    if frame.times is not None and frame.steps is not None:
        columns["time"] = np.repeat(frame.times, len(sites))
        sites = sites[np.tile(np.arange(len(sites)), frame.steps)]
    elif frame.times is not None:
        columns["time"] = np.broadcast_to(frame.times, frame.space).flatten()
    bare = Rows(sites, columns, frame.clock)

    def column(name: str) -> NDArray:
        default = lookups.defaults.get(name)
        if covariates is None or name not in covariates:
            return lookups.defaults[name](bare)
        given = covariates[name]
        # Another raster may take the place of the fitted one.
        if isinstance(default, Raster) and isinstance(given, xr.DataArray) and is_raster(given):
            return Raster.of(covariates if isinstance(covariates, xr.Dataset) else given, name)(
                bare
            )
        return _covariate(covariates, name, frame)

    return Rows(sites, {k: column(k) for k in needed if k != "time"} | columns, frame.clock)


def _gaps(rows: Rows, lookups: Lookups) -> tuple[NDArray[np.bool_], str]:
    """Mark the points that have every covariate and a time, and say what the others lack."""
    known = {name: is_known(values) for name, values in rows.covariates.items()}
    whole = np.all([np.ones(len(rows), dtype=bool), *known.values()], axis=0)
    lacking = [repr(name) for name, present in known.items() if not present.all()]
    problems = [f"{' or '.join(lacking)} is missing"] if lacking else []
    others = np.flatnonzero(whole)
    for text, wrong in lookups.undefined(rows[others] if lacking else rows).items():
        whole[others[wrong]] = False
        problems.append(f"{text} is not finite")
    return whole, f"{' or '.join(problems)} at {np.sum(~whole):,} of {len(whole):,} points"


def known_points(
    lat: ArrayLike,
    lon: ArrayLike,
    covariates: Covariates | None,
    needed: tuple[str, ...],
    time: Any = None,
    clock: Clock | None = None,
    lookups: Lookups = _NO_LOOKUPS,
) -> tuple[Rows, NDArray[np.bool_], str]:
    """Check a list of sites. Mark those that have every covariate, and say what the others lack.

    The times are read by the model's `clock`, or by their own.
    """
    frame = _site_frame(lat, lon, grid=False)
    _check_request(covariates, needed, time, lookups)
    if time is not None:
        if np.size(_concrete(time, "time")) > 1 and _is_axis(time, lat, frame):
            raise ValueError(
                "time runs along an axis of its own, but here each site has one time. List every "
                "site once for each of its times, and give those as a plain array, as time.values."
            )
        frame = _with_times(frame, time, clock or Clock.of(time), every=False)
    rows = _rows(frame, covariates, needed, lookups)
    return rows, *_gaps(rows, lookups)


def points_at(*arguments: Any, **keywords: Any) -> Rows:
    """Return the `known_points`, where nothing may be missing."""
    rows, known, problem = known_points(*arguments, **keywords)
    if not known.all():
        raise ValueError(f"{problem}. Give a value for each, or leave those sites out.")
    return rows


@dataclass(frozen=True, eq=False)
class Targets:
    """Sites to predict at, and how to label results in the user's own coordinates."""

    #: The points that have every covariate and a time. Results at the others are NaN.
    rows: Rows
    #: Which of the points that were asked for those are.
    known: NDArray[np.bool_]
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
        time: Any = None,
        clock: Clock | None = None,
        *,
        lookups: Lookups = _NO_LOOKUPS,
        results: int,
        remedy: str,
    ) -> Self:
        """Lay out the sites and times, and look the covariates up at them.

        Work whose `results` at each site would not fit in memory is refused, with the `remedy`.
        """
        if isinstance(lat, xr.DataArray) and isinstance(lon, xr.DataArray):
            grid = grid or (lat.ndim == lon.ndim == 1 and lat.dims != lon.dims)
        frame = _site_frame(lat, lon, grid)
        count = math.prod(frame.space)
        every = isinstance(time, Every) or bool(clock and _is_axis(time, lat, frame))
        time = time.times if isinstance(time, Every) else time
        steps = len(time) if every else 1
        # The sites themselves are held in several forms, of about ten numbers in all.
        floats, when = (2 * results + 10.0) * count, f" and {steps:,} times" if steps > 1 else ""
        what = f"{results:,} values at each of {count:,} sites{when}"
        _checks.fits_in_memory(floats * steps, what, remedy)
        _check_request(covariates, needed, time, lookups)
        if clock:
            frame = _with_times(frame, time, clock, every)
        known, problem = _gaps(rows := _rows(frame, covariates, needed, lookups), lookups)
        if not known.all():
            warn(
                f"{problem}, so the results there are NaN. To fill them, give a value at every "
                "site and time that is asked for, by interpolation if need be."
            )
            rows = rows[known]

        north, east = (degrees.ravel() for degrees in frame.location.values())
        sizes = {"lat": len(north), "lon": len(east)} if grid else {"site": count}
        coords: dict[str, Any] = {
            "lat": ("lat" if grid else "site", north),
            "lon": ("lon" if grid else "site", east),
        }
        if clock and frame.times is not None:
            if every:
                sizes, coords = (
                    {"time": steps} | sizes,
                    {"time": ("time", clock.labels(frame.times), clock.attrs)} | coords,
                )
            elif np.size(time) == 1 and (grid or count > 1 or not np.ndim(time)):
                coords["time"] = (), _labels(frame.times.ravel(), clock).reshape(()), clock.attrs
            else:
                labels = _labels(np.broadcast_to(frame.times, frame.space).ravel(), clock)
                coords["time"] = tuple(sizes), labels.reshape(tuple(sizes.values())), clock.attrs
        return cls(rows, known, sizes, coords)

    def label(
        self, values: Array, leading: dict[str, Any], name: Hashable, attrs: Mapping[str, str]
    ) -> xr.DataArray:
        """Label an array of shape (*leading, point)."""
        if not self.known.all():
            whole = np.full((*values.shape[:-1], len(self.known)), np.nan)
            whole[..., self.known] = values
            values = whole
        shape = *map(len, leading.values()), *self.sizes.values()
        coords = {**leading, **self.coords}
        array = xr.DataArray(values.reshape(shape), coords, (*leading, *self.sizes), name, attrs)
        return with_cf_coordinates(array)


def _labels(numbers: Array, clock: Clock) -> NDArray:
    """Turn numbers back into times, and leave the missing ones missing."""
    missing = np.isnan(numbers)
    labels = clock.labels(np.where(missing, 0, numbers))
    if not missing.any():
        return labels
    gap = np.array("NaT", labels.dtype) if labels.dtype.kind in "mM" else np.nan
    return np.where(missing, gap, labels)
