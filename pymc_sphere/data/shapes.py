"""Polygons on the globe. Their edges are straight in longitude and latitude, as in GeoJSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from shapely import Geometry, Polygon
from shapely.affinity import translate

from pymc_sphere.data.messages import listing, warn
from pymc_sphere.data.region import eastward
from pymc_sphere.sphere.sites import Array, as_floats

# An edge that spans more degrees of longitude than this is taken to cross the seam.
_WIDEST = 270
# A projected shape's edges are cut into so many pieces, which then follow its curves.
_PIECES = 200


def _limits(given: Any, axis: str, ends: tuple[float, float]) -> Array:
    given = (given.start, given.stop) if isinstance(given, slice) else given
    if np.shape(given) != (2,):
        raise ValueError(f'A box takes two limits, as in {{"{axis}": (-5, 5)}}; got {given!r}.')
    given = [end if x is None else x for x, end in zip(given, ends, strict=True)]
    if not np.isfinite(limits := as_floats(given, f"The box's {axis}")).all():
        raise ValueError(f"The box's {axis} is missing or infinite. Give it in degrees.")
    return limits


def box_of(limits: Mapping[str, Any]) -> Polygon:
    """Return a box. Its longitudes run eastward, and an axis that is left out has no limits."""
    south, north = sorted(_limits(limits.get("lat", (None, None)), "lat", (-90, 90)))
    west, east = _limits(limits.get("lon", (None, None)), "lon", (-180, 180))
    _check_degrees(np.array([[west, south], [east, north]]), "The box")
    span = eastward(slice(west, east), np.empty(0))
    if south == north or span.start == span.stop:
        raise ValueError(f"The box {dict(limits)} is empty. Give each axis two different limits.")
    return shapely.box(span.start, south, min(span.stop, span.start + 360), north)


def _check_degrees(points: Array, title: str) -> None:
    (west, south), (east, north) = points.min(axis=0), points.max(axis=0)
    if not (max(-south, north) <= 90 + 1e-6 and max(-west, east) <= 540):
        raise ValueError(
            f"{title} is not in degrees: its longitudes span {west:g} to {east:g}, and its "
            f"latitudes {south:g} to {north:g}. A polygon's points are (lon, lat), in that order. "
            "If it is projected, pass a GeoDataFrame that has its CRS."
        )


def _is_flat(points: Array, title: str) -> bool:
    """Tell whether a ring is meant as it is drawn, or else crosses the seam of its longitudes."""
    steps, flat = np.abs(np.diff(points[:, 0])), Polygon(points)
    if steps.max() <= 180:
        return True
    if not flat.is_valid:
        return False
    if steps.max() >= 360:
        # A band has edges along the seam. A ring around a pole only touches it.
        ends = np.isin(points[:-1, 0], [points[:, 0].min(), points[:, 0].max()])
        return bool(np.any(ends & (steps == 0) & (np.diff(points[:, 1]) != 0)))
    is_box = flat.equals(flat.envelope)
    as_drawn = steps.max() < _WIDEST or (is_box and flat.exterior.is_ccw)
    if as_drawn and (steps.max() >= _WIDEST or not is_box):
        warn(
            f"{title} has an edge that spans {steps.max():g} degrees of longitude, which is taken "
            "as it is drawn. If it is to go the short way round, write its ends as in 170 and 190. "
            "If not, add a point in its middle."
        )
    return as_drawn


def _ring(ring: Geometry, title: str) -> Geometry:
    """Return what a ring encloses, between -180 and 180."""
    points = shapely.get_coordinates(ring)
    if not _is_flat(points, title):
        lon = np.unwrap(points[:, 0], period=360)
        if abs(lon[-1] - lon[0]) > 180:
            # It winds around the nearer pole. From the point nearest to that, the way is clear.
            pole = 90 * np.sign(np.trapezoid(points[:, 1], lon) * (lon[-1] - lon[0]) or 1)
            points = np.roll(points[:-1], -np.argmax(pole * points[:-1, 1]), axis=0)
            points = np.vstack([points, points[:1]])
            lon = np.unwrap(points[:, 0], period=360)
            points = np.vstack(
                [np.column_stack([lon, points[:, 1]]), [lon[-1], pole], [lon[0], pole]]
            )
        else:
            points = np.column_stack([lon, points[:, 1]])
    if not (flat := Polygon(points)).is_valid:
        raise ValueError(
            f"{title} is not a valid polygon: {shapely.is_valid_reason(flat)}. Correct its points, "
            "or pass shapely.make_valid of it."
        )
    turns = np.arange((points[:, 0].min() + 180) // 360, np.ceil((points[:, 0].max() + 180) / 360))
    moved = (translate(flat, -360 * k) for k in turns)
    return shapely.union_all([x & shapely.box(-180, -90, 180, 90) for x in moved])


def polygons_in(shape: Geometry) -> list[Polygon]:
    """List a shape's polygons, however deep they lie, and leave out its points and lines."""
    if isinstance(shape, Polygon):
        return [] if shape.is_empty else [shape]
    return [x for part in getattr(shape, "geoms", ()) for x in polygons_in(part)]


def checked_shape(shape: Any, title: str) -> Geometry:
    """Return a user's shape as a valid one in the plane of longitude and latitude."""
    if isinstance(shape, Mapping) and shape and set(shape) <= {"lat", "lon"}:
        return box_of(shape)
    if shape is None or (isinstance(shape, Geometry) and shape.is_empty):
        raise ValueError(f"{title} is empty. Give it a polygon with some area, or leave it out.")
    if not isinstance(shape, Geometry):
        raise TypeError(
            f'{title} must be a polygon of shapely\'s, or a box as in {{"lat": (-5, 5), "lon": '
            f"(190, 240)}}; got {type(shape).__name__}."
        )
    if not (polygons := polygons_in(shape)):
        raise ValueError(
            f"{title} is a {shape.geom_type}, which has no area. Give a polygon, as from its "
            "buffer(), or use predict for points."
        )
    _check_degrees(shapely.get_coordinates(shape), title)
    parts = []
    for polygon in polygons:
        shell, holes = _ring(polygon.exterior, title), [_ring(x, title) for x in polygon.interiors]
        if any((hole - shell).area > 1e-6 * hole.area for hole in holes):
            raise ValueError(f"{title} is not a valid polygon: a hole lies outside it. Correct it.")
        parts += polygons_in(
            shapely.difference(shell, shapely.union_all(holes)) if holes else shell
        )
    if not parts:
        raise ValueError(f"{title} is empty. Give it a polygon with some area, or leave it out.")
    return shapely.union_all(parts)


def is_geopandas(given: Any) -> bool:
    """Tell a GeoDataFrame or a GeoSeries, without importing their library."""
    return hasattr(given, "to_crs")


def in_degrees(frame: Any) -> Any:
    """Return the GeoSeries of a GeoDataFrame, in degrees. One without a CRS is taken to be so."""
    shapes = frame.geometry
    if shapes.crs is None:
        return shapes
    if not shapes.crs.is_geographic:
        shapes = shapes.segmentize(np.nan_to_num(shapes.length.to_numpy()) / _PIECES + 1e-9)
    return shapes.to_crs("EPSG:4326")


def labels_of(frame: Any) -> list:
    """Name a GeoDataFrame's rows: by its index, or if that only counts, by any column "name"."""
    columns = [x for x in getattr(frame, "columns", ()) if str(x).casefold() == "name"]
    named = columns and frame.index.dtype.kind == "i" and frame[columns[0]].is_unique
    labels = frame[columns[0]].astype(str) if named else frame.index.to_flat_index()
    if not labels.is_unique:
        twice = sorted(set(map(str, labels[labels.duplicated()])))
        raise ValueError(
            f"Several regions are called {listing(twice)}. Join them with dissolve(level=0), or "
            "number them with reset_index()."
        )
    return [str(x) if isinstance(x, tuple) else x for x in labels]
