"""Latitudes and longitudes of a region as kilometres on a plane."""

import numpy as np

from pymc_sphere.data.messages import warn
from pymc_sphere.sphere.longitudes import meridians
from pymc_sphere.sphere.sites import EARTH_RADIUS, Array, Sites

# Degrees from the centre. At the first, the projection stretches distances by 3%.
_LARGE, _GLOBAL = 20.0, 150.0


def project(sites: Sites) -> Array:
    """Return rows of km east and north of the sites' centre.

    The projection is stereographic. It keeps angles, so it adds no anisotropy of its own.
    """
    vectors = sites.vectors
    centre = Sites.from_vectors(vectors.mean(axis=0, keepdims=True))
    height = vectors @ centre.vectors[0]
    reach = np.degrees(np.arccos(np.clip(height.min(), -1, 1)))
    if reach > _GLOBAL:
        raise ValueError(
            "The sites surround the globe, so no plane can hold them. Select a region, or use "
            "ps.isotropy.sphere_test."
        )
    if reach > _LARGE:
        warn(
            f"The region is too large to treat as a plane: it reaches {reach:.0f}° from its "
            f"centre, where the projection stretches distances by {2 / (1 + height.min()) - 1:.0%}"
            f". Select a region within {_LARGE:.0f}° of its centre, or use ps.isotropy.sphere_test "
            "on a global field."
        )
    axes = np.vstack(centre.tangents)
    return 2 * EARTH_RADIUS * (vectors @ axes.T) / (1 + height[:, None])


def unwrap(lon: Array) -> Array:
    """Count longitudes from the end of their widest gap, so that a region stays in one piece."""
    east, gaps = meridians(lon)
    return (lon - east[0] + gaps[0] / 2) % 360
