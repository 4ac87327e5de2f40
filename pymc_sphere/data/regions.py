"""The regions that a user asks about: the globe, boxes, polygons, masks and weights."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere.data.cells import (
    AREA,
    OUTLINE,
    box_areas,
    cell_nodes,
    implied_bounds,
    nodes_with_cells,
)
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.layers import layer_of, per_site, with_covariates
from pymc_sphere.data.messages import refuse, warn
from pymc_sphere.data.provenance import BOOLEAN
from pymc_sphere.data.quadrature import nodes_of
from pymc_sphere.data.shapes import checked_shape, in_degrees, is_geopandas, labels_of
from pymc_sphere.sphere.sites import EARTH_RADIUS, Array, Sites

GLOBE = "globe"


class Points(NamedTuple):
    """Sites that stand for a region. Arrays have the shape (time, site), or (1, site)."""

    sites: Sites
    weights: Array
    covariates: dict[str, NDArray]


class Region(NamedTuple):
    """A shape, or else given points."""

    #: What to call it, at the start of a sentence.
    title: str
    shape: shapely.Geometry | None
    #: For a shape, it holds only any covariates, each one value.
    given: Points
    #: Whether the weights are areas on a sphere of radius 1.
    by_area: bool = True
    #: The times along the first axis of the points' arrays, if they change.
    times: xr.DataArray | None = None

    def points(self, count: int, outlines: NDArray | None = None) -> Points:
        """Return the given points, or about so many for a shape, given any cells of the data."""
        if self.shape is None:
            return self.given
        if outlines is None:
            lat, lon, area = nodes_of(self.shape, count)
        else:
            lat, lon, area = nodes_with_cells(self.shape, outlines, count)
        own = {k: np.broadcast_to(x, (1, len(area))) for k, x in self.given.covariates.items()}
        return Points(Sites(lat, lon), area[None], own)


def _of_shape(shape: Any, title: str, covariates: Mapping[str, Any] = {}) -> Region:
    own = {name: np.array(value) for name, value in covariates.items()}
    return Region(
        title, checked_shape(shape, title), Points(Sites(*np.empty((2, 0))), np.empty(0), own)
    )


def _checked_weights(field: xr.DataArray, title: str, *, is_mask: bool) -> Array:
    weights = np.nan_to_num(field.to_numpy())
    refuse(weights < 0, f"{title} has a negative weight", "For a difference, ask for two regions.")
    weights = weights.reshape(field.sizes.get("time", 1), -1)
    if not weights.any(axis=1).all():
        when = f" at {np.sum(~weights.any(axis=1))} of its times" * (len(weights) > 1)
        raise ValueError(
            f"{title} is empty{when}: {'no cell is True' if is_mask else 'every weight is zero'}. "
            "Check its limits, and its convention of longitude."
        )
    if not is_mask and np.ptp(field["lat"].values) > 10 and set(np.unique(weights)) == {0, 1}:
        warn(
            f"{title} holds only zeros and ones, which are taken for weights, so that a small cell "
            "counts as much as a large one. To count cells by their area, pass mask > 0."
        )
    return weights


def _of_field(given: Any, title: str, reads: tuple[str, ...]) -> Region:
    """Take a mask, or weights. Their coordinates give the covariates that the model `reads`."""
    arrays = given.data_vars.values() if isinstance(given, xr.Dataset) else [given]
    arrays = [given[name] for name in given] if isinstance(given, pd.DataFrame) else arrays
    is_mask = any(x.dtype == bool and x.name not in reads for x in arrays)
    is_mask = is_mask or BOOLEAN in getattr(given, "encoding", ())
    field = with_covariates(as_field(given, [name for name in reads if name != "time"]), reads)
    layer, weights = layer_of(field), _checked_weights(field, title, is_mask=is_mask)
    if is_mask and AREA in field.coords:
        weights = weights * per_site(layer[AREA], layer) / EARTH_RADIUS**2
    elif is_mask:
        remedy = "Pass each one's area as its weight, as in area.where(mask, 0)."
        weights = weights * box_areas(*implied_bounds(layer, remedy)).ravel()
    kept = np.flatnonzero(weights.any(axis=0))

    def column(name: str) -> NDArray:
        like = field if "time" in field[name].dims else layer
        return per_site(field[name], like).reshape(-1, layer.size)[:, kept]

    sites, weights = Sites(column("lat")[0], column("lon")[0]), weights[:, kept]
    columns = {name: column(name) for name in reads if name in field.coords and name != "time"}
    if OUTLINE in field.coords:
        sites, shares = cell_nodes(sites, column(OUTLINE)[0])
        columns = {k: x.repeat(np.diff(shares.indptr), axis=1) for k, x in columns.items()}
        weights = weights @ shares
    times = field["time"] if "time" in field.dims else None
    return Region(title, None, Points(sites, weights, columns), is_mask, times)


def _region(given: Any, title: str, reads: tuple[str, ...]) -> Region:
    if isinstance(given, str):
        if given != GLOBE:
            raise ValueError(
                f'The only region with a name is "globe"; got {given!r}. Give a box, a polygon or '
                "a mask, or read a file's regions with geopandas.read_file."
            )
        return _of_shape(shapely.box(-180, -90, 180, 90), title)
    if is_geopandas(given):
        shapes = [checked_shape(shape, title) for shape in in_degrees(given)]
        return _of_shape(shapely.union_all(shapes), title)
    if isinstance(given, xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame):
        return _of_field(given, title, reads)
    return _of_shape(given, title)


def regions_of(given: Any, reads: tuple[str, ...]) -> tuple[list[Region], list | None]:
    """Check one region or several. Return too their labels, if there is to be a dim for them."""
    if is_geopandas(given):
        labels, columns = labels_of(given), [x for x in getattr(given, "columns", ()) if x in reads]
        regions = [
            _of_shape(shape, f"The region {label!r}", {x: given[x].iloc[k] for x in columns})
            for k, (label, shape) in enumerate(zip(labels, in_degrees(given), strict=True))
        ]
    else:
        if isinstance(given, xr.DataArray) and "region" in given.dims:
            labels = given["region"].to_numpy().tolist()
            given = {x: given.isel(region=k, drop=True) for k, x in enumerate(labels)}
        elif isinstance(given, Mapping) and isinstance(given.get("type"), str):
            raise TypeError("Pass GeoJSON through shapely.geometry.shape, or geopandas.read_file.")
        elif isinstance(given, Sequence | np.ndarray) and not isinstance(given, str):
            if len(given) and isinstance(given[0], Real | np.bool_ | np.ndarray | list):
                raise TypeError(
                    "Plain numbers do not say where they lie. Make a mask or weights with "
                    'ps.field(values, lat=, lon=), or a box as in {"lat": (-5, 5), "lon": (0, 9)}.'
                )
            given = dict(enumerate(given))
        is_box = isinstance(given, Mapping) and given and set(given) <= {"lat", "lon"}
        if is_box or isinstance(given, xr.Dataset) or not isinstance(given, Mapping):
            return [_region(given, "The region", reads)], None
        if wrong := [
            k for k, x in given.items() if np.ndim(x) == 1 and isinstance(x, tuple | list)
        ]:
            raise ValueError(
                f'A box has the keys "lat" and "lon" alone; got {list(given)}. Rename {wrong[0]!r}.'
            )
        labels = list(given)
        regions = [_region(x, f"The region {label!r}", reads) for label, x in given.items()]
    if not regions:
        raise ValueError("The list of regions is empty. Check the selection.")
    return regions, labels
