"""The grid-based block bootstrap, which rebuilds a region from windows picked at random."""

import numpy as np

from pymc_sphere.isotropy.planar.sample import Sample
from pymc_sphere.isotropy.planar.windows import Tiling
from pymc_sphere.sphere.sites import Array


class Blocks:
    """The windows that hold a site, with the sites sorted by cell so that none is stored twice."""

    def __init__(self, sample: Sample, tiling: Tiling) -> None:
        located = tiling.region.locate(sample.points, tiling.cells)
        self.tiling = tiling
        self.corners = np.argwhere(tiling.count(located) > 0)
        if len(self.corners) == 0:
            raise ValueError("Every site is on the region's upper edge. Widen xlim and ylim.")
        keys = self._key(*located.T)
        order = np.argsort(keys)
        self.keys, self.order = keys[order], order
        self.points = sample.points[order] - tiling.region.low
        # One row for each column of cells in each tile: a column is one run of the sorted sites.
        (width, height), (columns, rows) = tiling.window, tiling.cells
        self.column, self.row = np.mgrid[:columns, :rows:height].reshape(2, -1)
        _, self.tile = np.unique(self._key(self.column // width, self.row), return_inverse=True)

    def _key(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        return column * (self.tiling.cells[1] + 1) + row

    def resample(self, rng: np.random.Generator) -> tuple[Array, np.ndarray]:
        """Fill every tile with a random window. Return the new sites, and where each came from."""
        (width, height), cells = self.tiling.window, self.tiling.cells
        corner = rng.choice(self.corners, self.tile.max() + 1)[self.tile]
        column, row = corner[:, 0] + self.column % width, corner[:, 1]
        first = self._key(column, row)
        start = np.searchsorted(self.keys, first)
        lengths = (
            np.searchsorted(self.keys, first + np.minimum(height, cells[1] - self.row)) - start
        )
        picked = np.arange(lengths.sum()) + np.repeat(start - np.cumsum(lengths) + lengths, lengths)
        moves = np.column_stack([self.column - column, self.row - row])
        shifts = np.repeat(moves * self.tiling.region.extent / cells, lengths, axis=0)
        return self.points[picked] + shifts, self.order[picked]
