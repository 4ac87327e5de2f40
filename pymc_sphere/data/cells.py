"""Data that are means over cells or regions. A field holds each one's outline, as well-known text.

As a coordinate of text, the outlines follow the values through every selection, file and fold.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from shapely.affinity import translate

from pymc_sphere.data.quadrature import Nodes, box_nodes, is_box, nodes_of
from pymc_sphere.data.rows import Rows, Weights
from pymc_sphere.data.shapes import checked_shape, in_degrees, is_geopandas
from pymc_sphere.sphere.longitudes import meridians
from pymc_sphere.sphere.sites import EARTH_RADIUS, Array, Sites

#: The coordinates that hold each cell's outline, and its area on the Earth in km².
OUTLINE, AREA = "cell_outline", "cell_area"
#: The outline of a value at a point, among others over cells.
POINT = "POINT EMPTY"
# A cell has about this many nodes. Polygons share at most the second number, with at least the
# third each, since every pair of them has a covariance of its own.
_NODES, _SHARED, _FEWEST = 16, 16_000, 4
# A raster is averaged over about this many points for each node, and at most the second in all.
_FINER, _MOST_POINTS = 36, 2**21
# A region takes the nodes of at most so many cells, whose edges may be off by this many degrees.
_MOST_WHOLE, _ROUNDING = 1000, 1e-7
# Steps between cells agree to this share.
_EVEN = 1e-3


def cell_columns(field: xr.DataArray) -> tuple[str, ...]:
    """Name the coordinate of the outlines, if a field has cells."""
    return (OUTLINE,) if OUTLINE in field.coords else ()


def shapes_of(cells: Any) -> NDArray:
    """Check the regions that a user gives, one for each value."""
    if is_geopandas(cells):
        cells = in_degrees(cells)
    elif isinstance(cells, Mapping) and not set(cells) <= {"lat", "lon"}:
        cells = cells.values()
    elif isinstance(cells, Mapping | str | shapely.Geometry) or not hasattr(cells, "__iter__"):
        raise TypeError(
            "cells must hold a region for each value: a GeoDataFrame, or a list of polygons or "
            f"boxes. For a grid's own cells, pass cells=True. Got {type(cells).__name__}."
        )
    given = cells.ravel() if isinstance(cells, np.ndarray) else cells
    return np.array([checked_shape(x, f"The cell {k}") for k, x in enumerate(given)], object)


def centres_of(shapes: NDArray) -> Sites:
    """Return each shape's centroid on the sphere."""
    nodes = (nodes_of(shape, _NODES) for shape in shapes)
    centres = Sites.from_vectors(np.array([x.area @ Sites(x.lat, x.lon).vectors for x in nodes]))
    return Sites(centres.lat.round(9), centres.lon.round(9))


def _between(centres: Array) -> Array:
    """Return the two edges of each cell along a sorted axis, halfway to its neighbours."""
    steps = np.diff(centres)
    usual = np.median(steps)
    # A wide gap lies between cells, and belongs to neither.
    half = np.where(steps > 1.9 * usual, usual, steps) / 2
    return np.array([centres - np.append(half[0], half), centres + np.append(half, half[-1])])


def _edges(degrees: Array, axis: str, *, gridded: bool) -> Array:
    """Return the edges of each site's cell along one axis. Listed sites must lie on a lattice."""
    place = degrees.round(6)
    if axis == "lon":
        place = (place - meridians(place)[0][0] + 1e-7) % 360
    centres, which = np.unique(place.round(6), return_inverse=True)
    steps = np.diff(centres)
    if not len(steps) or not (
        gridded or np.allclose(x := steps / steps.min(), x.round(), rtol=_EVEN, atol=0)
    ):
        raise ValueError(f"there is no regular step in {axis}")
    edges = _between(centres) if gridded else centres + np.array([[-0.5], [0.5]]) * steps.min()
    edges = (edges - centres)[:, which] + degrees
    return edges.clip(-90, 90) if axis == "lat" else edges


def implied_bounds(field: xr.DataArray, remedy: str) -> tuple[Array, Array]:
    """Return the edges in latitude and longitude, on a first axis, of a grid or a part of one."""
    gridded = "site" not in field.dims
    try:
        lat, lon = (_edges(field[k].to_numpy(), k, gridded=gridded) for k in ("lat", "lon"))
        # Scattered sites with rounded degrees lie on a fine lattice too, but hardly ever touch.
        if not gridded and np.median(_gaps(field, lat, lon)) > 1.5:
            raise ValueError("they are scattered")
    except ValueError as error:
        raise ValueError(f"The sites are no grid's cells, since {error}. {remedy}") from None
    return (lat[:, :, None], lon[:, None]) if gridded else (lat, lon)


def _gaps(field: xr.DataArray, lat: Array, lon: Array) -> Array:
    """Return the steps of the lattice from each distinct site to the nearest other."""
    steps = [field[k].to_numpy() / np.ptp(x, axis=0).max() for k, x in (("lat", lat), ("lon", lon))]
    points = np.unique(np.column_stack(steps), axis=0)
    return KDTree(points).query(points, [2])[0]


def box_areas(lat: Array, lon: Array) -> Array:
    """Return the areas between such edges, on a sphere of radius 1."""
    return abs(np.radians(lon[1] - lon[0]) * np.subtract(*np.sin(np.radians(lat))))


def boxes_of(lat: Array, lon: Array) -> NDArray:
    """Return the shapes between such edges."""
    return shapely.box(lon.min(axis=0), lat.min(axis=0), lon.max(axis=0), lat.max(axis=0))


def with_outlines(field: xr.DataArray, shapes: NDArray) -> xr.DataArray:
    """Give a field its cells, which are in the shape of its sites."""
    dims, texts = ("site",) if "site" in field.dims else ("lat", "lon"), shapely.to_wkt(shapes, 9)
    distinct, which = np.unique(texts, return_inverse=True)
    areas = np.array([x.area.sum() for x in _nodes(distinct, 1)])[which] * EARTH_RADIUS**2
    if not areas.all():
        raise ValueError(f"{np.sum(areas == 0):,} cells have no area. Correct their bounds.")
    return field.assign_coords(
        {
            OUTLINE: (dims, texts.astype(object), {"long_name": "outline of the cell"}),
            AREA: (dims, areas.reshape(texts.shape), {"long_name": "area", "units": "km2"}),
        }
    )


@lru_cache(maxsize=2**14)
def _polygon_nodes(outline: str, count: int) -> Nodes:
    return nodes_of(shapely.from_wkt(outline), count)


def _nodes(outlines: NDArray, finer: int) -> list[Nodes]:
    """Return the nodes of distinct cells, or so many times as many."""
    try:
        shapes = shapely.from_wkt(outlines)
    except shapely.errors.ShapelyError as error:
        raise ValueError(
            f"The coordinate {OUTLINE!r} must hold polygons as well-known text ({error}). Make the "
            "field again, with ps.field(values, cells=...)."
        ) from None
    boxes, found = is_box(shapes), []
    count = int(np.clip(_SHARED // max(int(np.sum(~boxes)), 1), _FEWEST, _NODES))
    for outline, box, (west, south, east, north) in zip(
        outlines, boxes, shapely.bounds(shapes).tolist(), strict=True
    ):
        if box:
            own = box_nodes(south, north, round(east - west, 9), _NODES * finer)
            found.append(own._replace(lon=own.lon + west))
        else:
            found.append(_polygon_nodes(outline, count * finer))
    return found


def cell_nodes(sites: Sites, outlines: NDArray, finer: int = 1) -> tuple[Sites, csr_array]:
    """Return the nodes of some cells, and each one's share, with shape (cell, node)."""
    is_cell = outlines != POINT
    which, distinct = pd.factorize(outlines[is_cell])
    each = _nodes(np.asarray(distinct, object), finer)
    own = [Nodes(sites.lat[[k]], sites.lon[[k]], np.ones(1)) for k in np.flatnonzero(~is_cell)]
    order = np.empty(len(sites), np.intp)
    order[is_cell], order[~is_cell] = which, len(each) + np.arange(len(own))
    every = [*each, *own]
    nodes = [every[k] for k in order]
    lat, lon = (np.concatenate([x[axis] for x in nodes]) for axis in (0, 1))
    shares = np.concatenate([x.area / x.area.sum() for x in nodes])
    starts = np.cumsum([0, *(len(x.area) for x in nodes)])
    return Sites(lat, lon), csr_array((shares, np.arange(len(shares)), starts))


def _at_every_turn(shape: shapely.Geometry) -> shapely.Geometry:
    """Repeat a shape east and west, and widen it by a rounding error."""
    copies = [translate(shape, turn) for turn in (-360, 0, 360)]
    return shapely.union_all(shapely.buffer(copies, _ROUNDING, join_style="mitre"))


def nodes_with_cells(shape: shapely.Geometry, outlines: NDArray, count: int) -> Nodes:
    """Return a shape's nodes, which are the data's own in the cells that it holds whole.

    Its mean then follows from those cells' values with no error of quadrature.
    """
    distinct = pd.unique(outlines[outlines != POINT])
    cells = shapely.from_wkt(distinct)
    shapely.prepare(wide := _at_every_turn(shape))
    inside = np.flatnonzero(shapely.covers(wide, cells))
    if not 0 < len(inside) <= _MOST_WHOLE:
        return nodes_of(shape, count)
    # Cells that overlap, as those of two satellites do, would count some of it twice.
    if (taken := shapely.union_all(cells[inside])).area < 0.999 * shapely.area(cells[inside]).sum():
        return nodes_of(shape, count)
    every, rest = _nodes(distinct, 1), shape - _at_every_turn(taken)
    parts = [every[k] for k in inside]
    if rest.area > 1e-6 * shape.area:
        parts.append(nodes_of(rest, int(count * rest.area / shape.area) + _NODES))
    return Nodes(*map(np.concatenate, zip(*parts, strict=True)))


def _spread(rows: Rows, finer: int) -> Weights:
    """Return the cells' nodes. Each has its cell's covariates."""
    sites, matrix = cell_nodes(rows.sites, rows.covariates[OUTLINE], finer)
    counts = np.diff(matrix.indptr)
    columns = {name: values.repeat(counts) for name, values in rows.covariates.items()}
    return Weights(Rows(sites, columns, rows.clock), matrix)


def over_cells(rows: Rows, rasters: Mapping[str, Any] = {}) -> Rows:
    """Turn rows that have outlines into the means over those, with any rasters at their nodes."""
    if np.all(rows.covariates.get(OUTLINE, POINT) == POINT):
        return rows
    nodes, matrix = rows.weights or _spread(rows, 1)
    found = {
        k: _at_nodes(x, rows, nodes, matrix) for k, x in rasters.items() if k in rows.covariates
    }
    means = {name: matrix @ x for name, x in found.items() if x.dtype.kind == "f"}
    nodes = Rows(nodes.sites, nodes.covariates | found, nodes.clock)
    return Rows(rows.sites, rows.covariates | means, rows.clock, weights=Weights(nodes, matrix))


def _at_nodes(raster: Any, rows: Rows, nodes: Rows, matrix: csr_array) -> NDArray:
    """Return a raster's mean around each node. Codes are those at the nodes themselves."""
    given, is_cell = nodes.covariates[raster.name], nodes.covariates[OUTLINE] != POINT
    if raster.holds_codes:
        values = raster(nodes)
        return np.where(is_cell & ~pd.isna(values) & (values != ""), values, given)
    points, shares = _spread(rows, int(np.clip(_MOST_POINTS // len(nodes), 1, _FINER)))

    def placed(own: Rows, weights: csr_array) -> Array:
        cell = np.arange(len(rows)).repeat(np.diff(weights.indptr))
        return np.column_stack([own.sites.vectors, 4.0 * cell])

    nearest = KDTree(placed(nodes, matrix)).query(placed(points, shares))[1]
    weights = shares.data * np.isfinite(values := raster(points))
    sums, totals = (
        np.bincount(nearest, x, len(nodes)) for x in (weights * np.nan_to_num(values), weights)
    )
    return np.where(is_cell & (totals > 0), sums / np.where(totals > 0, totals, 1), given)
