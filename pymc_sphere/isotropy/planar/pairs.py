"""Pairs of sites near a lag and their kernel weights, a bounded number at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pymc_sphere.sphere.sites import Array

Index = NDArray[np.intp]

# A site this close to an edge, in cells or bandwidths, is on it, whatever the unit or origin.
ROUNDING = 1e-7
_SITES_AT_ONCE, _PAIRS_AT_ONCE = 2**12, 2**20

# Constant factors cancel in a weighted mean.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "normal": lambda u: np.exp(-(u**2) / 2),
    "epanechnikov": lambda u: 1 - u**2,
    "cosine": lambda u: np.cos(np.pi / 2 * u),
    "uniform": np.ones_like,
}


def nearby_pairs(
    tree: KDTree, offset: Array, radius: float, norm: float
) -> Iterator[tuple[Index, Index]]:
    """Yield the ordered pairs whose second site is within `radius` of the first plus `offset`."""
    # A site's partners lie in nine squares of side `radius`, so the fullest square bounds them.
    column, row = np.floor((tree.data - tree.mins) / radius).T
    fullest = np.unique(column * (row.max() + 1) + row, return_counts=True)[1].max()
    size = np.clip(_PAIRS_AT_ONCE // min(9 * fullest, tree.n), 1, _SITES_AT_ONCE)
    for start in range(0, tree.n, size):
        # The tree's own order keeps each batch compact in space.
        batch = tree.indices[start : start + size]
        shifted = KDTree(tree.data[batch] + offset, balanced_tree=False)
        found = shifted.sparse_distance_matrix(tree, radius, norm, output_type="ndarray")
        yield batch[found["i"]], found["j"]


@dataclass(frozen=True, eq=False)
class Smoother:
    """A product kernel over the differences between sites, in units of its bandwidths."""

    tree: KDTree
    bandwidth: Array | float
    kernel: str
    reach: float

    @classmethod
    def over(
        cls, points: Array, bandwidth: Array | float, kernel: str, truncation: float = 1.0
    ) -> "Smoother":
        """Index the sites. Only the normal kernel needs a `truncation`."""
        tree = KDTree((points - points[0]) / bandwidth, balanced_tree=False)
        # A pair on the edge has weight under the uniform kernel alone, however it is rounded.
        reach = {"normal": truncation - ROUNDING, "uniform": 1 + ROUNDING}.get(kernel, 1 - ROUNDING)
        return cls(tree, bandwidth, kernel, reach)

    def pairs(self, lag: Array) -> Iterator[tuple[Index, Index, Array]]:
        """Yield first sites, second sites and positive weights. Self-pairs are among them."""
        offset, kernel = lag / self.bandwidth, KERNELS[self.kernel]
        x, y = self.tree.data.T
        for first, second in nearby_pairs(self.tree, offset, self.reach, np.inf):
            across, up = x[second] - x[first] - offset[0], y[second] - y[first] - offset[1]
            yield first, second, kernel(across) * kernel(up)
