"""Patches: compact groups of points that share one large neighbourhood, and so one dense factor.

A neighbourhood holds the points around its patch, and ever sparser ones further out. New points
take the nearest patch. Near a border they blend the patches on both sides, so that what is computed
by patches has no seam. Far from every patch, those borders are wide.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pymc_sphere._threads import loop_threads
from pymc_sphere.solvers.regression import Index
from pymc_sphere.solvers.timeline import groups
from pymc_sphere.solvers.vecchia_blocks import compact_cells, first_distinct, nearest_to
from pymc_sphere.sphere.sites import Array, distinct_rows

# A patch is stood for by this many probes, which are spread over it. Its neighbours are theirs.
_PROBES = 12
# This share of a neighbourhood comes from the coarser levels.
_FAR = 0.2
# A new point blends the patches of the probes that are within this many times the distance of the
# nearest, and of at most so many.
_REACH, _BLENDED = 1.25, 32


def farthest(points: Array, count: int, taken: Array) -> Index:
    """Pick points in turn, each the farthest from those before it and from the `taken` ones."""
    distances, picked = cdist(taken, points, "sqeuclidean").min(axis=0), list[int]()
    while len(picked) < count and distances[best := int(distances.argmax())] > 0:
        picked.append(best)
        np.minimum(distances, cdist(points[[best]], points, "sqeuclidean")[0], out=distances)
    return np.array(picked, np.intp)


def _probes(points: Array) -> Array:
    centre = points.mean(axis=0, keepdims=True)
    return np.vstack([centre, points[farthest(points, _PROBES - 1, centre)]])


def _coarser_levels(tree: KDTree) -> Iterator[Index]:
    """Yield ever sparser subsets: the first point in each cell of a lattice, as its cells grow.

    Thinning by distance, and not by count, keeps a lone point beside a dense cluster.
    """
    points, level = tree.data, np.arange(tree.n)
    size = np.median(tree.query(points[:: tree.n // 500 + 1], [2])[0]) if tree.n > 1 else 0
    while len(level) > _PROBES:
        size *= 3
        cell = distinct_rows((points[level] - tree.mins) // size)[1]
        first = np.sort(np.unique(cell, return_index=True)[1])
        if 2 * len(first) < len(level):
            yield (level := level[first])


class Patches:
    """Distinct points, cut into patches that are listed in a scattered order.

    Points are numbered as they were given. The patches do not depend on that order.
    """

    def __init__(self, points: Array, size: int, within: Index | None = None) -> None:
        """Each patch has at most `size` points. With `within`, they also share that label."""
        points = points.round(9) + 0.0
        order, members = np.lexsort(points.T), list[Index]()
        for _, own in groups(np.zeros(len(points)) if within is None else within[order]):
            cells, edges = compact_cells(points[order[own]], -(-len(own) // size))
            members += np.split(order[own[cells]], edges[1:-1])
        # In a sweep, each patch would extrapolate from the last. The golden ratio scatters them.
        turns = np.arange(len(members)) * (np.sqrt(5) - 1) / 2 % 1
        #: The points of each patch.
        self.members = [members[k] for k in turns.argsort()]
        # From here on, points are ranked by their patch.
        self._ranked = np.concatenate(self.members)
        self._edges = np.cumsum([0, *map(len, self.members)])
        self._tree = KDTree(points[self._ranked])
        self._levels = [(x, KDTree(self._tree.data[x])) for x in _coarser_levels(self._tree)]
        self._probes = [_probes(points[own]) for own in self.members]
        self._found: dict[tuple[int, int], Index] = {}

    def _search(self, patch: int, count: int) -> Index:
        own = np.arange(self._edges[patch], self._edges[patch + 1])
        probes = self._probes[patch][None]
        each = int(_FAR * count) // max(len(self._levels), 1)
        near = np.hstack([own[None], nearest_to(self._tree, probes, count // 2)])
        chosen = first_distinct(near, count - each * len(self._levels))
        for level, tree in self._levels:
            candidates = level[nearest_to(tree, probes, 4 * each + 1)]
            chosen = first_distinct(np.hstack([chosen, candidates]), chosen.shape[1] + each)
        chosen = first_distinct(np.hstack([chosen, near]), count)
        return chosen[chosen >= 0].astype(np.int32)

    def neighbours(self, patch: int, count: int, *, earlier: bool = False) -> Index:
        """Return up to `count` points in and around a patch, or those in earlier patches alone."""
        if (patch, count) not in self._found:
            self._found[patch, count] = self._search(patch, count)
        ranks = self._found[patch, count]
        return self._ranked[ranks[ranks < self._edges[patch]] if earlier else ranks]

    def around(self, new: Array, count: int) -> Index:
        """Return the points that are among the `count` nearest to any of the new ones."""
        return self._ranked[np.unique(self._tree.query(new, min(count, self._tree.n))[1])]

    @cached_property
    def _probe_tree(self) -> tuple[KDTree, Index]:
        patches = np.repeat(np.arange(len(self._probes)), list(map(len, self._probes)))
        return KDTree(np.vstack(self._probes)), patches

    def _nearest(self, new: Array, count: int) -> tuple[Array, Index]:
        """Return the distances to the nearest probes, and their patches."""
        (tree, patches), workers = self._probe_tree, loop_threads() if len(new) > 2000 else 1
        distances, found = tree.query(new, np.arange(min(count, tree.n)) + 1, workers=workers)
        return distances, patches[found]

    def of(self, new: Array) -> Index:
        """Return the patch that is nearest to each new point."""
        return self._nearest(new, 1)[1][:, 0]

    def blend(self, new: Array) -> Iterator[tuple[int, Index, Array]]:
        """Yield each patch that new points need, with those points and its share in each."""
        distances, patches = self._nearest(new, _BLENDED + 1)
        # A share has fallen to zero where its probe leaves the nearest, so it is continuous.
        reach = np.minimum(_REACH * distances[:, :1], distances[:, -1:])
        shares = np.square(np.maximum(reach - distances, 0))
        shares[:, 0] += ~shares.any(axis=1)
        shares /= shares.sum(axis=1, keepdims=True)
        rows, columns = np.nonzero(shares)
        for patch, cells in groups(patches[rows, columns]):
            points, which = np.unique(rows[cells], return_inverse=True)
            yield patch, points, np.bincount(which, shares[rows[cells], columns[cells]])
