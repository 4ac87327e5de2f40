"""Points on the sphere. Degrees come in; colatitude and radians stay in this subpackage."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.distance import cdist

Array = NDArray[np.float64]

# Latitudes stored in single precision, or converted from radians, overshoot the pole a little.
_POLE_TOLERANCE = 1e-4
# No longitude convention goes further; larger numbers are metres or fill values.
LONGITUDE_LIMIT = 720.0
#: The Earth's mean radius, and the distance to the far side of it, in km.
EARTH_RADIUS = 6371.0
ANTIPODE = np.pi * EARTH_RADIUS
#: The points of the compass between north and south, with their bearings in degrees.
BEARINGS = {
    "north-northeast": 22.5,
    "northeast": 45.0,
    "east-northeast": 67.5,
    "east": 90.0,
    "east-southeast": 112.5,
    "southeast": 135.0,
    "south-southeast": 157.5,
}


def as_floats(values: ArrayLike, name: str) -> Array:
    """Convert to a float array with NaN for masked entries, or say that `name` is not numeric."""
    try:
        array: np.ma.MaskedArray = np.ma.asarray(values)
        if array.dtype.kind in "biufO":
            return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    raise ValueError(f"{name} must hold real numbers, but its type is {array.dtype}. Convert it.")


def check_ranges(lat: Array, lon: Array) -> None:
    """Refuse coordinates that cannot be degrees north and east. NaN passes."""
    if np.any(np.abs(lat) > 90 + _POLE_TOLERANCE):
        raise ValueError(
            f"lat must lie between -90 and 90 degrees, but it spans {np.nanmin(lat):g} to "
            f"{np.nanmax(lat):g}. Are lat and lon swapped, or is it colatitude (use 90 - lat)?"
        )
    if np.any(np.abs(lon) > LONGITUDE_LIMIT):
        raise ValueError(
            f"lon must be in degrees east, but it spans {np.nanmin(lon):g} to {np.nanmax(lon):g}. "
            "Convert projected coordinates to degrees, and remove fill values."
        )


def extent_of(points: Array) -> float:
    """Return the points' root-mean-square distance from their centre: 1 for the whole globe."""
    return max(float(np.sqrt(points.var(axis=0).sum())), 1e-8)


def distinct_rows(points: Array) -> tuple[Array, NDArray[np.intp]]:
    """Return the rows that differ by more than rounding, sorted, and which of them each row is."""
    # Adding zero turns -0.0 into 0.0. np.unique would take several times as long.
    points = points.round(9) + 0.0
    order, index = np.lexsort(points.T[::-1]), np.empty(len(points), np.intp)
    new = np.diff(points[order], axis=0, prepend=np.inf).any(axis=1)
    index[order] = np.cumsum(new) - 1
    return points[order[new]], index


@dataclass(frozen=True, eq=False)
class Sites:
    """A list of points, as latitudes and longitudes in degrees."""

    lat: Array
    lon: Array

    @classmethod
    def from_degrees(cls, *, lat: ArrayLike, lon: ArrayLike) -> Self:
        """Check a user's coordinates, and flatten them."""
        lat, lon = np.atleast_1d(as_floats(lat, "lat"), as_floats(lon, "lon"))
        if lat.shape != lon.shape:
            raise ValueError(
                f"lat has shape {lat.shape} and lon has shape {lon.shape}. "
                "Give one latitude and one longitude for each site."
            )
        if lat.size == 0:
            raise ValueError("lat and lon are empty. Give at least one site.")
        if bad := np.count_nonzero(~(np.isfinite(lat) & np.isfinite(lon))):
            raise ValueError(f"lat or lon is missing or infinite at {bad} sites. Remove them.")
        check_ranges(lat, lon)
        return cls(np.clip(lat.ravel(), -90, 90), lon.ravel())

    @classmethod
    def from_vectors(cls, vectors: Array) -> Self:
        """Locate rows of x, y, z."""
        x, y, z = vectors.T
        return cls(np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)))

    @classmethod
    def on_grid(cls, lat: Array, lon: Array) -> Self:
        """List a grid's points, row by row."""
        return cls(np.repeat(lat, len(lon)), np.tile(lon, len(lat)))

    def __len__(self) -> int:
        return len(self.lat)

    def __getitem__(self, index: slice | NDArray) -> "Sites":
        return Sites(self.lat[index], self.lon[index])

    @cached_property
    def angles(self) -> Array:
        """Rows of colatitude in [0, π] and longitude in [0, 2π]."""
        return np.radians(np.column_stack([90 - self.lat, self.lon % 360]))

    @property
    def vectors(self) -> Array:
        """Rows of x, y, z on the unit sphere."""
        theta, phi = self.angles.T
        radius = np.sin(theta)
        return np.column_stack([radius * np.cos(phi), radius * np.sin(phi), np.cos(theta)])

    @property
    def tangents(self) -> tuple[Array, Array]:
        """Unit vectors that point east and north. At a pole they follow the site's meridian."""
        phi = self.angles[:, 1]
        east = np.column_stack([-np.sin(phi), np.cos(phi), np.zeros_like(phi)])
        return east, np.cross(self.vectors, east)

    def distinct(self) -> tuple[Array, NDArray[np.intp]]:
        """Return the different points as rows of x, y, z, and which of them each site is at."""
        return distinct_rows(self.vectors)

    def chords(self, other: "Sites") -> Array:
        """Return the straight-line distances to the `other` sites, in sphere radii."""
        return cdist(self.vectors, other.vectors)


def site_name(lat: float, lon: float) -> str:
    """Write a site for a reader."""
    return f"{abs(lat):.4g}°{'NS'[int(lat < 0)]}, {abs(lon):.4g}°{'EW'[int(lon < 0)]}"
