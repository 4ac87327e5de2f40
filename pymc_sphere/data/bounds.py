"""`read(cells=True)`: the cells of a file, from CF's bounds, from polygons, or from its grid."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from pymc_sphere._progress import log
from pymc_sphere.data.cells import boxes_of, centres_of, implied_bounds, shapes_of, with_outlines
from pymc_sphere.data.coordinates import AXES, to_degrees
from pymc_sphere.data.layers import layer_of
from pymc_sphere.data.missing import decode

# While a field is assembled, its cells travel with it as coordinates whose names start so.
_CORNER, NUMBER = "corner of the cell", "number of the cell"


def with_corners(array: xr.DataArray, dataset: xr.Dataset, *axes: Hashable) -> xr.DataArray:
    """Attach the step from each site to each of its bounds, if both axes have those."""
    names = [array[x].attrs.get("bounds", array[x].encoding.get("bounds")) for x in axes]
    if not all(name in dataset.variables for name in names):
        return array
    for axis, own, name in zip(AXES, axes, names, strict=True):
        units = str(array[own].attrs.get("units", ""))
        centre, bounds = (
            x.copy(data=to_degrees(decode(x, str(name)).values, name, units, axis))
            for x in (array[own].variable.to_base_variable(), dataset[name].variable)
        )
        # Files that were joined along time repeat their bounds at each.
        vertex = next(dim for dim in bounds.dims[::-1] if dim not in array.dims)
        others = {dim: 0 for dim in bounds.dims if dim not in (*centre.dims, vertex)}
        for k in range(bounds.sizes[vertex]):
            step = bounds.isel({vertex: k, **others}) - centre
            step = step - 360 * (step / 360).round() if axis == "lon" else step
            array = array.assign_coords({f"{_CORNER} {axis} {k}": step.to_base_variable()})
    return array


def as_points(frame: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """Put a GeoDataFrame's polygons at their centres. Return too the shapes, which it numbers."""
    shapes = shapes_of(frame)
    numbers = pd.factorize(shapely.to_wkb(shapes))[0]
    centres = centres_of(shapes := shapes[np.unique(numbers, return_index=True)[1]])[numbers]
    points = frame.set_geometry(shapely.points(centres.lon, centres.lat), crs="EPSG:4326")
    return points.assign(**{NUMBER: numbers}), shapes


def with_cells(field: xr.DataArray, shapes: np.ndarray | None = None) -> xr.DataArray:
    """Give a field the cells that it carries, or else those that its grid implies."""
    layer = layer_of(field)
    if shapes is not None:
        # A table may lack a region at its first time.
        numbers = field[NUMBER].max([dim for dim in field[NUMBER].dims if dim == "time"])
        return with_outlines(field.drop_vars(NUMBER), shapes[numbers.to_numpy().astype(int)])
    if not (names := [str(name) for name in field.coords if str(name).startswith(_CORNER)]):
        bounds = implied_bounds(layer, "Give their shapes, with ps.field(values, cells=...).")
        log.info("Each cell is taken to reach halfway to its neighbours.")
        return with_outlines(field, boxes_of(*bounds))
    lat, lon = (
        np.array([(layer[axis] + layer[x]).transpose(*layer.dims) for x in names if axis in x[-7:]])
        for axis in AXES
    )
    if not np.isfinite(lat + lon).all():
        raise ValueError("Some cells' bounds are missing. Correct them, or remove the bounds.")
    if len(lat := lat.clip(-90, 90)) == 2:
        shapes = boxes_of(lat, lon)
    else:
        rings = shapely.polygons(
            np.stack([lon, lat], axis=-1).reshape(len(lat), -1, 2).swapaxes(0, 1)
        )
        shapes = shapes_of(rings).reshape(layer.shape)
    return with_outlines(field.drop_vars(names), shapes)
