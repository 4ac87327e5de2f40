"""The area that each site stands for, and the share of the sphere that sites cover."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree, SphericalVoronoi

from pymc_sphere.sphere.harmonics import gauss_legendre_grid
from pymc_sphere.sphere.sites import Array, Sites

# Sites closer than this, about 60 m on the Earth, share one cell.
_SAME_PLACE = 1e-5


def even_sites(count: int) -> Sites:
    """Return sites that each stand for about the same area, along Fibonacci's spiral."""
    steps = np.arange(count) + 0.5
    return Sites(np.degrees(np.arcsin(2 * steps / count - 1)), steps * 180 * (3 - 5**0.5) % 360)


def _band_edges(rows: Array) -> Array:
    return np.concatenate([[-90], (rows[1:] + rows[:-1]) / 2, [90]])


def band_areas(lat: Array) -> Array:
    """Return the area of the band that is nearest to each latitude. The areas sum to 4π."""
    rows, row, repeats = np.unique(lat, return_inverse=True, return_counts=True)
    return (2 * np.pi * np.diff(np.sin(np.radians(_band_edges(rows)))) / repeats)[row]


def band_coverage(lat: Array) -> float:
    """Return the share of the sphere that lies within a usual step of a full ring."""
    rows = np.unique(lat)
    step = np.median(np.diff(rows)) if len(rows) > 1 else 0
    edges = _band_edges(rows)
    south, north = np.radians([np.fmax(edges[:-1], rows - step), np.fmin(edges[1:], rows + step)])
    return float(np.sum(np.sin(north) - np.sin(south)) / 2)


def cell_areas(sites: Sites) -> Array:
    """Return the area of each site's Voronoi cell. Repeated sites split theirs."""
    # Exact repeats go first: a pole row alone would otherwise give millions of pairs.
    points, point = sites.distinct()
    pairs = KDTree(points).query_pairs(_SAME_PLACE, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points),) * 2)
    place = connected_components(links, directed=False)[1]
    centres = points[np.unique(place, return_index=True)[1]]
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    cell = place[point]
    return (SphericalVoronoi(centres).calculate_areas() / np.bincount(cell))[cell]


def _distances(sites: Sites) -> tuple[Array, Array]:
    """Return the chord to the nearest site from each of many probes, and the probes' shares."""
    lat, lon, weight = gauss_legendre_grid(200)
    probes = Sites.on_grid(lat, lon)
    return KDTree(sites.vectors).query(probes.vectors)[0], np.repeat(weight, len(lon)) / (4 * np.pi)


def share_near(sites: Sites, degrees: float) -> float:
    """Return the share of the sphere that lies within so many degrees of a site."""
    chord, share = _distances(sites)
    return float(share[chord <= 2 * np.sin(np.radians(degrees) / 2)].sum())


def site_coverage(sites: Sites) -> float:
    """Return the share of the sphere that lies within two usual spacings of a site."""
    (chord, share), count = _distances(sites), len(sites.distinct()[0])
    covered = 1.0
    # The usual spacing depends on the area covered; a few rounds settle both.
    for _ in range(5):
        covered = float(share[chord <= 2 * np.sqrt(4 * np.pi * covered / count)].sum())
    return covered
