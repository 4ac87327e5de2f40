"""Which sites each site is conditioned on, found by KD-trees.

Sites are ordered from coarse to fine, in levels that are each spread over the whole region, as a
max-min ordering is (Guinness 2018, Technometrics 60). Each level is cut into compact blocks, and a
block's sites share their earlier neighbours, so that one Cholesky factor serves them all.

A quarter of the neighbours come from coarser levels alone. They reach further than the nearest,
which cuts the error where the field is smooth or the data are noisy.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pymc_sphere._batches import batches
from pymc_sphere._compiled import compiled
from pymc_sphere._threads import loop_threads
from pymc_sphere.solvers.regression import Index
from pymc_sphere.sphere.sites import Array

# Each level holds this many times the sites of the one before.
_GROWTH = 6
# A block is given this many neighbours for each of its own sites.
_SHARING = 3
# A prediction takes up to this many neighbours from each coarser level.
_FAR = 4
# The number of candidate neighbours that are held at once.
_BATCH = 2**19
# A search for more coordinates than this is shared among threads.
_THREADED = 2000


class Blocks(NamedTuple):
    """Block k is `sites[edges[k]:edges[k + 1]]`, of which the first `given[k]` are neighbours."""

    points: Array
    sites: Index
    edges: Index
    given: Index
    #: Each block's first row of W, each row's first entry, and the size of the largest block.
    rows: Index
    starts: Index
    largest: int
    #: The position of each block's first pair, in the list that `pairs_of` gives.
    corners: Index

    @classmethod
    def of(cls, points: Array, parts: list[tuple[Index, Index]]) -> "Blocks":
        """Join tables of neighbours and of own sites, with a row for each block and -1 for none."""
        tables = [np.hstack(part) for part in parts]
        sizes = np.concatenate([[0], *((table >= 0).sum(axis=1) for table in tables)])
        given = np.concatenate([(near >= 0).sum(axis=1) for near, _ in parts])
        sites = np.concatenate([table[table >= 0] for table in tables])
        rows = np.append(0, np.cumsum(own := sizes[1:] - given))
        lengths = np.arange(rows[-1]) + np.repeat(given + 1 - rows[:-1], own)
        layout = sizes.cumsum(), given, rows, np.append(0, lengths.cumsum()), int(sizes.max())
        return cls(
            np.ascontiguousarray(points), sites, *layout, (sizes * (sizes - 1) // 2).cumsum()
        )


@compiled
def columns_of(blocks: Blocks) -> Index:
    """Return the column of each of W's entries."""
    indices = np.empty(blocks.starts[-1], np.intp)
    for k in range(len(blocks.given)):
        for row in range(blocks.rows[k], blocks.rows[k + 1]):
            into, sites = indices[blocks.starts[row] :], blocks.sites[blocks.edges[k] :]
            for j in range(blocks.starts[row + 1] - blocks.starts[row]):
                into[j] = sites[j]
    return indices


@compiled
def pairs_of(blocks: Blocks) -> Index:
    """List both ends of each pair of sites within a block, by rows of its lower triangle."""
    ends, pair = np.empty((2, blocks.corners[-1]), np.intp), 0
    for k in range(len(blocks.given)):
        sites = blocks.sites[blocks.edges[k] : blocks.edges[k + 1]]
        for i in range(len(sites)):
            for j in range(i):
                ends[0, pair], ends[1, pair], pair = sites[i], sites[j], pair + 1
    return ends


@compiled
def _select(order: Index, along: Array, low: int, high: int, rank: int) -> None:
    """Put the least of a run before `rank`, by Hoare's method. Ties go by the points' numbers."""
    while high - low > 1:
        i, j, pivot, number = low, high - 1, along[rank], order[rank]
        while i <= j:
            while along[i] < pivot or (along[i] == pivot and order[i] < number):
                i += 1
            while along[j] > pivot or (along[j] == pivot and order[j] > number):
                j -= 1
            if i <= j:
                along[i], along[j], order[i], order[j] = along[j], along[i], order[j], order[i]
                i, j = i + 1, j - 1
        if j < rank < i:
            return
        low, high = (low, j + 1) if rank <= j else (i, high)


@compiled
def compact_cells(points: Array, parts: int) -> tuple[Index, Index]:
    """Cut into equal compact cells, across the widest axis each time. Return an order and edges."""
    count = len(points)
    order, along, left = np.arange(count), np.empty(count), [(0, parts)]
    while left:
        first, last = left.pop()
        if last - first < 2:
            continue
        low, high, middle = first * count // parts, last * count // parts, (first + last) // 2
        widest, width = 0, -1.0
        for axis in range(points.shape[1]):
            least = most = points[order[low], axis]
            for i in range(low, high):
                least, most = min(least, points[order[i], axis]), max(most, points[order[i], axis])
            if most - least > width:
                widest, width = axis, most - least
        for i in range(low, high):
            along[i] = points[order[i], widest]
        _select(order, along, low, high, middle * count // parts)
        left += [(first, middle), (middle, last)]
    return order, np.arange(parts + 1) * count // parts


def _scattered(order: Index, edges: Index) -> tuple[Index, Index]:
    """Shuffle the cells, by multiples of the golden ratio.

    In a sweep, each would extrapolate from the last, and a very smooth field would blow up.
    """
    sizes = np.diff(edges)
    turns = np.arange(len(sizes)) * (np.sqrt(5) - 1) / 2 % 1
    new = np.append(0, sizes[shuffle := turns.argsort()].cumsum())
    return order[np.arange(len(order)) + np.repeat(edges[shuffle] - new[:-1], sizes[shuffle])], new


def central(points: Array, count: int) -> Index:
    """Pick points that are spread as all of them are: the most central of each of `count` cells."""
    order, edges = compact_cells(np.ascontiguousarray(points), count)
    ordered, sizes = points[order], np.diff(edges)
    cell = np.repeat(np.arange(len(sizes)), sizes)
    centres = np.add.reduceat(ordered, edges[:-1]) / sizes[:, None]
    distance = np.square(ordered - centres[cell]).sum(axis=1)
    nearest = np.flatnonzero(distance == np.minimum.reduceat(distance, edges[:-1])[cell])
    return order[nearest[np.searchsorted(nearest, edges[:-1])]]


def _thinnings(points: Array, fewest: int) -> list[Index]:
    """Return all the points and then ever sparser subsets."""
    # Starting from sorted points makes the result independent of the order that they came in.
    subsets = [np.lexsort(points.T)]
    while len(last := subsets[-1]) > fewest:
        subsets.append(last[central(points[last], -(-len(last) // _GROWTH))])
    return subsets


def nearest_to(tree: KDTree, points: Array, count: int) -> Index:
    """List the nearest to each point, or to each row of points: all their first, and so on."""
    workers = loop_threads() if points.size > _THREADED else 1
    found = tree.query(points, min(count, tree.n), workers=workers)[1]
    found = found.reshape(*points.shape[:-1], -1)
    return np.moveaxis(found, -1, 1).reshape(len(points), -1)


@compiled
def first_distinct(candidates: Index, count: int) -> Index:
    """Keep each row's first `count` different entries that are not negative. Pad with -1."""
    result, seen = np.full((len(candidates), count), -1), np.full(candidates.max() + 1, -1)
    for row in range(len(candidates)):
        kept = 0
        for site in candidates[row]:
            if kept < count and site >= 0 and seen[site] != row:
                result[row, kept], seen[site] = site, row
                kept += 1
    return result


def _earlier(tree: KDTree, coarse: KDTree, at: Array, low: Index, count: int) -> Index:
    """Take three quarters from the nearest before `low`, and the rest from the coarse levels."""
    chosen, left = np.empty((len(at), count), np.intp), np.arange(len(at))
    # A block's sites pool their candidates, so a short search mostly finds enough.
    for reach, far in (-(-count // 2), -(-count // 3)), (count, count):
        near = nearest_to(tree, at[left], reach)
        near = np.ascontiguousarray(np.where(near < low[left], near, -1))
        first = first_distinct(near, count - count // 4)
        others = [nearest_to(coarse, at[left], far), *([near] if reach == count else [])]
        chosen[left] = first_distinct(np.ascontiguousarray(np.hstack([first, *others])), count)
        if not len(left := left[(first[:, -1] < 0) | (chosen[left, -1] < 0)]):
            break
    return chosen


def ordered_blocks(points: Array, neighbors: int, last: Index | None = None) -> Blocks:
    """Put every point in one block, after all the neighbours that the block is given.

    The points in `last` come after all the others, and each has its own nearest neighbours.
    """
    # Rounding gives a grid the same ties in any convention of longitude.
    rounded, shared = points.round(9) + 0.0, -(-neighbors // _SHARING)
    last = np.empty(0, np.intp) if last is None else last
    first = np.setdiff1d(np.arange(len(points)), last)
    levels = [(first[part], shared) for part in _thinnings(rounded[first], neighbors + 1)[::-1]]
    if len(last):
        levels += [(last[part], 1) for part in _thinnings(rounded[last], 1)[::-1]]
    (done, _), *finer = levels
    parts = [(np.empty((1, 0), np.intp), done[None])]
    for subset, size in finer:
        new = subset[~np.isin(subset, done)]
        order, edges = _scattered(*compact_cells(rounded[new], -(-len(new) // size)))
        coarse, edges, done = KDTree(rounded[done]), len(done) + edges, np.append(done, new[order])
        tree = KDTree(rounded[done])
        for batch in batches(len(edges) - 1, size * neighbors, _BATCH):
            low, high = edges[:-1][batch, None], edges[1:][batch, None]
            own = low + np.arange(size)
            at = tree.data[np.minimum(own, high - 1)]
            near = _earlier(tree, coarse, at, low, neighbors)
            own = np.where(own < high, own, -1)
            parts.append((np.where(near < 0, -1, done[near]), np.where(own < 0, -1, done[own])))
    return Blocks.of(points, parts)


class NeighbourSearch:
    """Finds the data from which to predict at each new point, whatever the other new points are."""

    def __init__(self, points: Array, neighbors: int) -> None:
        self._points, self._levels = points, _thinnings(points, _FAR)
        self._trees = [KDTree(points[level]) for level in self._levels]
        # A prediction has a factor to itself, and that is as large as a block's.
        count = neighbors + -(-neighbors // _SHARING)
        self._near, self._each = count - count // 4, min(_FAR, count // 8)
        self._count = min(max(count, self._near + self._each * len(self._levels[1:])), len(points))

    def _find(self, new: Array) -> Index:
        """Take the nearest, and a few from every coarser level, which tell most in a wide gap."""
        near, *coarse = (
            level[nearest_to(tree, new, self._count if k < 2 else 4 * _FAR)]
            for k, (level, tree) in enumerate(zip(self._levels, self._trees, strict=True))
        )
        chosen = near[:, : self._near]
        for candidates in coarse:
            chosen = first_distinct(np.hstack([chosen, candidates]), chosen.shape[1] + self._each)
        return first_distinct(np.hstack([chosen, *coarse[:1], near]), self._count)

    def __call__(self, new: Array) -> tuple[Index, Blocks]:
        """Return the data that are used, and blocks over those followed by the new points."""
        found = [self._find(new[batch]) for batch in batches(len(new), self._count, _BATCH)]
        taken = np.bincount((near := np.vstack(found)).ravel()) > 0
        used, near = np.flatnonzero(taken), (taken.cumsum() - 1)[near]
        own = len(used) + np.arange(len(new))[:, None]
        return used, Blocks.of(np.vstack([self._points[used], new]), [(near, own)])
