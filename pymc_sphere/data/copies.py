"""One value stored several times, as in a pole's row, a seam, or an ocean grid's halo and fold.

A likelihood would take the copies for measurements that agree exactly, and conclude that there is
no noise. Real repeated measurements must still count, even those that happen to agree.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import bdtrc

from pymc_sphere.sphere.sites import Array, Sites, distinct_rows

Mask = NDArray[np.bool_]

# Single precision moves a point by less than this chord. Fine surveys get a share of their spacing.
_ROUNDING, _SHARE_OF_SPACING = 1e-6, 1e-3
# A grid's copies may have been computed apart. They agree to this share of the field's sd.
_AGREEMENT = 0.01
# A value that this share of the places have, such as a count of zero, ties without being copied.
_COMMON = 0.05
# Ties are copies if they are this unlikely to come of rounding.
_CHANCE = 1e-3
# Under the rule of early saved fits, so they were if they were this share of the repeats.
_NEARLY_ALL = 0.9
# About this many pairs of neighbours show how much values differ.
_PAIRS = 2000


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
    values: Array,
    sites: Sites,
    place: NDArray[np.intp],
    *,
    gridded: bool,
    used: Sequence[NDArray] = (),
    unused: Sequence[NDArray] = (),
    by_value: bool = False,
) -> tuple[Array, Mask]:
    """Keep the first of each point's copies. Return values (replicate, site) and the sites kept.

    Rows are never copies if they differ in a covariate that the model has `used`. Nor are a
    station's rows if they differ in an `unused` one, which on a grid may only number the cells.
    `by_value` is the rule of early saved fits, which looked at no covariate.
    """
    kept = np.ones(len(place), dtype=bool)
    if np.bincount(place).max() == 1:
        return values, kept
    # A station's coordinates are spelled one way. Other spellings of a point come from a grid.
    in_grid = gridded | (_spread(np.array([sites.lat, sites.lon]), place) > 0)[place]
    if not by_value:
        keys = [_key(column, place, in_grid) for column in used]
        keys += [np.where(in_grid, 0, _key(column, place, in_grid)) for column in unused]
        place = distinct_rows(np.column_stack([place, *keys]).astype(float))[1]
    sizes = np.bincount(place)
    order, starts = np.argsort(place, kind="stable"), np.cumsum(sizes) - sizes
    low, spread = np.fmin.reduceat(values[:, order], starts, axis=1), _spread(values, place)
    repeated = np.add.reduceat(~np.isnan(values[:, order]), starts, axis=1).max(axis=0) > 1
    of_grid = in_grid[order[starts]]
    copied = repeated & of_grid & (spread <= _AGREEMENT * np.nanstd(values))
    if _ties_are_copies(low, spread, repeated & ~of_grid, sites[order[starts]], by_value):
        copied |= repeated & (spread == 0)
    first = order[starts][copied]
    kept[copied[place]] = False
    kept[first] = True
    merged = values.copy()
    merged[:, first] = np.where(np.isnan(values[:, first]), low[:, copied], values[:, first])
    return merged[:, kept], kept


def _spread(columns: Array, place: NDArray[np.intp]) -> Array:
    """Return the widest range that any row of `columns` has at each place."""
    order, sizes = np.argsort(place, kind="stable"), np.bincount(place)
    starts = np.cumsum(sizes) - sizes
    low, high = (f.reduceat(columns[:, order], starts, axis=1) for f in (np.fmin, np.fmax))
    return np.fmax.reduce(high - low, axis=0)


def _key(covariate: NDArray, place: NDArray[np.intp], in_grid: Mask) -> NDArray[np.intp]:
    """Return a code for each site. Those of one place share it if their covariate agrees."""
    rows = np.atleast_2d(covariate)
    shared = np.bincount(place)[place] > 1
    codes = pd.factorize(rows[:, shared].ravel())[0].reshape(len(rows), -1)
    key = np.zeros(len(place), dtype=np.intp)
    key[shared] = np.unique(codes, axis=1, return_inverse=True)[1].ravel()
    if rows.dtype.kind == "f" and in_grid.any() and np.isfinite(rows).any():
        key[in_grid & (_spread(rows, place) <= _AGREEMENT * np.nanstd(rows))[place]] = 0
    return key


def _ties_are_copies(
    low: Array, spread: Array, repeated: Mask, places: Sites, by_value: bool
) -> bool:
    """Judge the places with several values. `low` is the least, with shape (replicate, place)."""
    if not (repeated & (spread == 0)).any():
        return False
    distinct, counts = np.unique(low[~np.isnan(low)], return_counts=True)
    common = distinct[counts > max(1, _COMMON * counts.sum())]
    gaps = spread[repeated & ((spread > 0) | ~(np.isin(low, common) | np.isnan(low)).all(axis=0))]
    if not (ties := int(np.sum(gaps == 0))):
        return False
    if by_value and ties >= _NEARLY_ALL * len(gaps):
        return True
    if not len(unequal := gaps[gaps > 0]):
        # No repeat shows the noise, so the differences between neighbours stand in for it.
        pairs = KDTree(places.vectors).query(places.vectors[:: 1 + len(places) // _PAIRS], 2)[1]
        steps = np.abs(np.diff(low[:, pairs])).ravel()
        steps = steps[~np.isnan(steps)]
        step, digit = np.median(steps) if len(steps) else np.nanstd(low), _resolution(distinct)
        tied = np.count_nonzero(~(np.isin(low, common) | np.isnan(low))[:, repeated])
        return bool(not digit or (2 * digit / (2 * digit + step)) ** tied < _CHANCE)
    # Two measurements tie about as often as the last digit is a share of their difference.
    digit = np.diff(distinct).min(initial=unequal.min())
    return bdtrc(ties - 1, len(gaps), min(2 * digit / np.median(unequal), 1)) < _CHANCE


def _resolution(distinct: Array) -> float:
    """Return the step to which sorted, distinct values are rounded, or 0 if they are not."""
    gaps = np.diff(distinct)
    # The least gap finds any step among many values, and a power of ten the usual one among few.
    least = gaps.min(initial=np.inf)
    for step in (least, *10.0 ** (np.floor(np.log10(least) + 0.01) - np.arange(3))):
        if np.all(np.abs(gaps / step - np.round(gaps / step)) < 0.05):
            return float(step)
    return 0.0
