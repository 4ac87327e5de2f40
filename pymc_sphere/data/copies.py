"""One value stored several times, as in a pole's row, a seam, or an ocean grid's halo and fold.

A likelihood would take the copies for measurements that agree exactly, and conclude that there is
no noise. Real repeated measurements must still count, even those that happen to agree.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import bdtrc

from pymc_sphere.sphere.sites import Array, Sites

Mask = NDArray[np.bool_]

# Single precision moves a point by less than this chord. Fine surveys get a share of their spacing.
_ROUNDING, _SHARE_OF_SPACING = 1e-6, 1e-3
# A grid's copies may have been computed apart. They agree to this share of the field's sd.
_AGREEMENT = 0.01
# A value that this share of the places have, such as a count of zero, ties without being copied.
_COMMON = 0.05
# Ties are copies if they are this share of the repeats, or this unlikely to come of rounding.
_NEARLY_ALL, _CHANCE = 0.9, 1e-3


def places_of(sites: Sites) -> NDArray[np.intp]:
    """Return each site's place, from 0. Sites that differ only by rounding share one."""
    points, place = sites.distinct()
    if len(points) < 2:
        return place
    spacing = np.ptp(points, axis=0).max() / np.sqrt(len(points))
    radius = min(_ROUNDING, _SHARE_OF_SPACING * spacing)
    pairs = KDTree(points, balanced_tree=False, compact_nodes=False).query_pairs(
        radius, output_type="ndarray"
    )
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points),) * 2)
    return connected_components(links, directed=False)[1][place]


def merge_copies(
    values: Array, sites: Sites, place: NDArray[np.intp], *, gridded: bool
) -> tuple[Array, Mask]:
    """Keep the first of each point's copies. Return values (replicate, site) and the sites kept."""
    kept = np.ones(len(place), dtype=bool)
    if (sizes := np.bincount(place)).max() == 1:
        return values, kept
    order, starts = np.argsort(place, kind="stable"), np.cumsum(sizes) - sizes

    def ranges(columns: Array) -> tuple[Array, Array]:
        low, high = (f.reduceat(columns[:, order], starts, axis=1) for f in (np.fmin, np.fmax))
        return low, np.fmax.reduce(high - low, axis=0)

    low, spread = ranges(values)
    repeated = np.add.reduceat(~np.isnan(values[:, order]), starts, axis=1).max(axis=0) > 1
    # A station's coordinates are spelled one way. Other spellings of a point come from a grid.
    of_grid = gridded | (ranges(np.array([sites.lat, sites.lon]))[1] > 0)
    copied = repeated & of_grid & (spread <= _AGREEMENT * np.nanstd(values))
    if _ties_are_copies(low, spread, repeated & ~of_grid):
        copied |= repeated & (spread == 0)
    first = order[starts][copied]
    kept[copied[place]] = False
    kept[first] = True
    merged = values.copy()
    merged[:, first] = np.where(np.isnan(values[:, first]), low[:, copied], values[:, first])
    return merged[:, kept], kept


def _ties_are_copies(low: Array, spread: Array, repeated: Mask) -> bool:
    """Judge the places with several values. `low` is the least, with shape (replicate, place)."""
    if not (repeated & (spread == 0)).any():
        return False
    distinct, counts = np.unique(low[~np.isnan(low)], return_counts=True)
    common = distinct[counts > max(1, _COMMON * counts.sum())]
    gaps = spread[repeated & ((spread > 0) | ~(np.isin(low, common) | np.isnan(low)).all(axis=0))]
    if not (ties := int(np.sum(gaps == 0))):
        return False
    if ties >= _NEARLY_ALL * len(gaps):
        return True
    # Two measurements tie about as often as the last digit is a share of their difference.
    unequal = gaps[gaps > 0]
    digit = np.diff(distinct).min(initial=unequal.min())
    return bdtrc(ties - 1, len(gaps), min(2 * digit / np.median(unequal), 1)) < _CHANCE
