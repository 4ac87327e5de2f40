"""Points that stand for a shape, each with its true area on a sphere of radius 1."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array
from shapely import Geometry

from pymc_sphere.data.shapes import polygons_in
from pymc_sphere.sphere.sites import Array, Sites

# An edge that slants is followed in steps of at most so many degrees.
_STEP = 0.1
# However thin a shape is, at most so many tiles are tried.
_MOST_TILES = 300_000


class Nodes(NamedTuple):
    """The centroids of some tiles, and their areas."""

    lat: Array
    lon: Array
    area: Array


def is_box(shapes: Geometry | NDArray) -> NDArray[np.bool_]:
    """Tell the shapes that fill their bounds."""
    return np.isclose(shapely.area(shapes), shapely.area(shapely.envelope(shapes)), 1e-12, 0)


def _equal_area(shape: Geometry) -> Geometry:
    """Project to longitude and the sine of latitude, where areas are as on the sphere."""

    def project(points: Array) -> Array:
        return np.column_stack([np.radians(points[:, 0]), np.sin(np.radians(points[:, 1]))])

    west, south, east, north = shape.bounds
    step = min(_STEP, max(east - west, north - south) / 20)
    projected = shapely.transform(shape if is_box(shape) else shape.segmentize(step), project)
    # Edges that nearly touch can cross by rounding.
    return projected if projected.is_valid else shapely.make_valid(projected)


def _tiles(bounds: Array, spacing: float) -> Array:
    """Cut a projected box into rows of nearly square tiles. Return the bounds of each."""
    (west, east), (south, north) = bounds[::2], np.arcsin(bounds[1::2])
    edges = np.sin(np.linspace(south, north, max(round((north - south) / spacing), 1) + 1))
    height = (north - south) / (len(edges) - 1)
    counts = np.maximum(((east - west) * np.diff(edges) / height / spacing).round(), 1).astype(int)
    row = np.arange(len(counts)).repeat(counts)
    column, width = (
        np.arange(len(row)) - (counts.cumsum() - counts)[row],
        (east - west) / counts[row],
    )
    return np.array(
        [west + column * width, edges[row], west + (column + 1) * width, edges[row + 1]]
    )


def _located(x: Array, y: Array, area: Array) -> Nodes:
    return Nodes(np.degrees(np.arcsin(y.clip(-1, 1))), np.degrees(x), area)


@lru_cache(maxsize=4096)
def box_nodes(south: float, north: float, width: float, count: int) -> Nodes:
    """Return about so many nodes for a box that starts at longitude 0."""
    low, high = np.sin(np.radians([south, north]))
    spacing = np.sqrt(np.radians(width) * (high - low) / count)
    west, below, east, above = _tiles(np.array([0, low, np.radians(width), high]), spacing)
    return _located((west + east) / 2, (below + above) / 2, (east - west) * (above - below))


def nodes_of(shape: Geometry, count: int) -> Nodes:
    """Return about so many nodes. A tile on the edge counts by its part that lies within."""
    if is_box(shape):
        west, south, east, north = shape.bounds
        nodes = box_nodes(south, north, east - west, count)
        return nodes._replace(lon=nodes.lon + west)
    parts = polygons_in(_equal_area(shape))
    spans = shapely.area(shapely.envelope(parts)).sum()
    spacing = np.sqrt(max(shapely.area(parts).sum() / count, spans / _MOST_TILES))
    pieces = []
    for part in parts:
        shapely.prepare(part)
        tiles = shapely.box(*_tiles(np.array(part.bounds), spacing))
        tiles = tiles[shapely.intersects(part, tiles)]
        cut = ~shapely.contains(part, tiles)
        tiles[cut] = shapely.intersection(tiles[cut], part)
        pieces.append(tiles[shapely.area(tiles) > 0])
    tiles = np.concatenate(pieces)
    centres = shapely.centroid(tiles)
    # The centroid of a bent piece can lie outside it, where a raster may have no value.
    outside = ~shapely.contains(tiles, centres)
    centres[outside] = shapely.point_on_surface(tiles[outside])
    return _located(shapely.get_x(centres), shapely.get_y(centres), shapely.area(tiles))


def clusters(sites: Sites, weights: Array, count: int) -> tuple[Sites, csr_array]:
    """Gather sites into compact clusters of about equal weight.

    Return the clusters' centroids, and the matrix that adds up each one's sites.
    """
    vectors, cluster = sites.vectors, np.zeros(len(sites), np.intp)
    left, found = [(np.arange(len(sites)), count)], 0
    while left:
        own, parts = left.pop()
        if parts == 1 or len(own) <= parts:
            cluster[own] = found + (np.arange(len(own)) if parts > 1 else 0)
            found += len(own) if parts > 1 else 1
            continue
        own = own[vectors[own, np.ptp(vectors[own], axis=0).argmax()].argsort(kind="stable")]
        total = weights[own].cumsum()
        cut = np.clip(total.searchsorted(total[-1] * (parts // 2) / parts) + 1, 1, len(own) - 1)
        left += [(own[:cut], parts // 2), (own[cut:], parts - parts // 2)]
    members = csr_array((np.ones(len(sites)), (cluster, np.arange(len(sites)))))
    return Sites.from_vectors(members @ (weights[:, None] * vectors)), members
