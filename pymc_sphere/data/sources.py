"""Several sources of one quantity, as one field whose coordinate "source" tells them apart."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere.data.cells import AREA, OUTLINE, POINT
from pymc_sphere.data.clock import Clock
from pymc_sphere.data.coordinates import RESERVED
from pymc_sphere.data.layers import layer_of, per_site
from pymc_sphere.data.messages import listing

SOURCE = "source"


def _labels(fields: Sequence[xr.DataArray]) -> list[str]:
    names = [str(field.name) for field in fields if field.name is not None]
    distinct = len(set(names)) == len(fields)
    return names if distinct else [str(k) for k in range(1, len(fields) + 1)]


def _times(fields: Sequence[xr.DataArray]) -> list[xr.DataArray | None]:
    """Return each source's times, as those of the first are written."""
    timed = ["time" in x.coords or "time" in x.dims for x in fields]
    if not any("time" in x.dims or ("time" in x.coords and x["time"].ndim) for x in fields):
        return [None] * len(fields)
    if not all(timed):
        raise ValueError(
            f"Source {timed.index(True) + 1} has times, and source {timed.index(False) + 1} has "
            "none. Give it its time with ps.field(..., time=...), or select one time of the other."
        )
    times = [field["time"] for field in fields]
    if (clock := Clock.find(times[0])) is None:
        return list(times)
    return [
        x.copy(data=clock.labels(clock.numbers(x).ravel()).reshape(x.shape))
        .drop_attrs()
        .assign_attrs(clock.attrs)
        for x in times
    ]


def _listed(field: xr.DataArray, time: xr.DataArray | None, layered: bool) -> xr.DataArray:
    """Flatten a field's sites. Unless it is to stay `layered`, its times are flattened too."""
    like = layer_of(field) if layered else field
    names = [name for name, x in field.coords.items() if name not in RESERVED and x.ndim]
    coords: dict[Any, Any] = {}
    for name in "lat", "lon", *names:
        changes = layered and "time" in field[name].dims
        values = per_site(field[name], field if changes else like)
        dims = ("time", "site") if changes else ("site",)
        coords[name] = dims, values.reshape(*[len(field)] * changes, -1), field[name].attrs
    if time is not None:
        values = time.to_numpy() if layered else per_site(time, like)
        coords["time"] = "time" if layered else "site", values, time.attrs
    values = field.to_numpy().reshape(*[len(field)] * layered, -1)
    listed = xr.DataArray(values, coords, ("time", "site") if layered else ("site",))
    return listed.dropna("site", how="all")


def joined(fields: Sequence[xr.DataArray], defaults: Mapping[str, Any]) -> xr.DataArray:
    """Join fields along their sites. One that lacks a coordinate gets its default, or a gap."""
    if len(units := {x.attrs["units"] for x in fields if "units" in x.attrs}) > 1:
        raise ValueError(
            f"The sources are in different units, {listing(sorted(units))}. Convert them to one, "
            'or if they only spell it differently, set their attrs["units"] alike.'
        )
    if any(SOURCE in field.coords for field in fields):
        raise ValueError(
            f"A field in the list has a coordinate {SOURCE!r}, which is to tell the fields apart. "
            "Rename it."
        )
    layered, times = all("time" in field.dims for field in fields), _times(fields)
    parts = [_listed(x, time, layered) for x, time in zip(fields, times, strict=True)]
    every = {name: x for part in parts for name, x in part.coords.items() if name not in RESERVED}
    defaults = {OUTLINE: POINT, AREA: 1.0, **defaults}
    for k, (part, label) in enumerate(zip(parts, _labels(fields), strict=True)):
        fills = {name: np.nan if x.dtype.kind == "f" else "" for name, x in every.items()}
        fills = {
            name: defaults.get(str(name), x) for name, x in fills.items() if name not in part.coords
        }
        for name, value in (fills | {SOURCE: label}).items():
            kind = object if isinstance(value, str) else float
            parts[k] = parts[k].assign_coords(
                {name: ("site", np.full(part.sizes["site"], value, kind))}
            )
    whole = xr.concat(parts, "site", coords="minimal", compat="override", join="outer")
    return whole.rename(fields[0].name).assign_attrs(fields[0].attrs)
