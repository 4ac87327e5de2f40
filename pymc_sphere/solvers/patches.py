"""Patches: compact groups of points that share one large neighbourhood, and so one dense factor.

A neighbourhood holds the points around its patch, and ever sparser ones further out. New points
take the patch of their nearest point. Near a border they blend the patches on both sides, so that
what is computed by patches has no seam.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pymc_sphere._threads import loop_threads
from pymc_sphere.solvers.regression import Index
from pymc_sphere.solvers.timeline import groups
from pymc_sphere.solvers.vecchia_blocks import compact_cells, first_distinct, nearest_to
from pymc_sphere.sphere.sites import Array, distinct_rows

# A patch's neighbours are those of this many of its points, which are spread over it.
_PROBES = 12
# This share of a neighbourhood comes from the coarser levels.
_FAR = 0.25
# A new point blends the patches of the points that are nearer to it than the one of this rank.
_BLENDED = 4


def farthest(points: Array, count: int, taken: Array) -> Index:
    """Pick points in turn, each the farthest from those before it and from the `taken` ones."""
    distances, picked = cdist(taken, points, "sqeuclidean").min(axis=0), list[int]()
    while len(picked) < count and distances[best := int(distances.argmax())] > 0:
        picked.append(best)
        np.minimum(distances, cdist(points[[best]], points, "sqeuclidean")[0], out=distances)
    return np.array(picked, np.intp)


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
        self._found: dict[tuple[int, int], Index] = {}

    def _search(self, patch: int, count: int) -> Index:
        own = np.arange(self._edges[patch], self._edges[patch + 1])
        points = self._tree.data[own]
        centre = points.mean(axis=0, keepdims=True)
        probes = np.vstack([centre, points[farthest(points, _PROBES - 1, centre)]])[None]
        each = int(_FAR * count) // max(len(self._levels), 1)
        near = np.hstack([own[None], nearest_to(self._tree, probes, count // 2)])
        chosen = first_distinct(near, count - each * len(self._levels))
        for level, tree in self._levels:
            candidates = level[nearest_to(tree, probes, 4 * each + 1)]
            chosen = first_distinct(np.hstack([chosen, candidates]), chosen.shape[1] + each)
        chosen = first_distinct(np.hstack([chosen, near]), count)
        return np.sort(chosen[chosen >= 0]).astype(np.int32)

    def neighbours(self, patch: int, count: int, *, earlier: bool = False) -> Index:
        """Return up to `count` points in and around a patch, or those in earlier patches alone."""
        if (patch, count) not in self._found:
            self._found[patch, count] = self._search(patch, count)
        ranks = self._found[patch, count]
        return self._ranked[ranks[ranks < self._edges[patch]] if earlier else ranks]

    def _nearest(self, new: Array, count: int) -> tuple[Array, Index]:
        """Return the distances to the nearest points, and their patches."""
        workers = loop_threads() if len(new) > 2000 else 1
        distances, ranks = self._tree.query(new, np.arange(count) + 1, workers=workers)
        return distances, self._edges.searchsorted(ranks, side="right") - 1

    def of(self, new: Array) -> Index:
        """Return the patch of the point that is nearest to each new one."""
        return self._nearest(new, 1)[1][:, 0]

    def blend(self, new: Array) -> Iterator[tuple[int, Index, Array]]:
        """Yield each patch that new points need, with those points and its share in each."""
        distances, patches = self._nearest(new, min(_BLENDED + 1, self._tree.n))
        # A share has fallen to zero where its point leaves the nearest, so it is continuous.
        shares = np.square(distances[:, -1:] - distances)
        shares[:, 0] += ~shares.any(axis=1)
        shares /= shares.sum(axis=1, keepdims=True)
        rows, columns = np.nonzero(shares)
        for patch, cells in groups(patches[rows, columns]):
            points, which = np.unique(rows[cells], return_inverse=True)
            yield patch, points, np.bincount(which, shares[rows[cells], columns[cells]])
