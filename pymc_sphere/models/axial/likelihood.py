"""The exact Gaussian likelihood of an axially symmetric field on a grid."""

from collections.abc import Callable

import numpy as np

from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.circulant import CirculantFactor
from pymc_sphere.solvers.regression import Index, Likelihood, Parameters, Regression, Solved
from pymc_sphere.solvers.ring_grid import Complex, RingGrid
from pymc_sphere.sphere.sites import Array

# A term of the mean has no part at an order where it is this small, relative to its largest.
_ABSENT = 1e-13


class AxialLikelihood(Likelihood):
    """The likelihood by FFT along longitude, with one factor for all the replicates."""

    def __init__(
        self, factor: Callable[[Parameters], CirculantFactor], grid: RingGrid, data: Regression
    ) -> None:
        """`factor` factors the covariance on the whole grid."""
        self.data, self._factor, self._grid = data, factor, grid
        centred = data.values - data.mean_basis @ data.rough
        self._spectrum = grid.transform(np.hstack([np.nan_to_num(centred).T, data.mean_basis]))
        self._gapped = [
            (group, gaps) for group in data.groups if len((gaps := grid[group.present].gaps).row)
        ]
        self._orders = self._compress()

    def _compress(self) -> list[tuple[Complex, int, Index]]:
        """Return, for each order, columns with the data's moments, and what the columns are.

        The replicates enter through their mean and their scatter about it, whose triangular root
        has no more columns than there are rings. Most terms of the mean have a single order.
        """
        count, grid = len(self.data.values), self._grid
        z, x = np.split(self._spectrum, [count], axis=2)
        size = np.abs(x).max(axis=1)
        orders = []
        for k, weight in enumerate(np.sqrt(grid.multiplicity / grid.n_lon)):
            mean = z[k].mean(axis=1, keepdims=True)
            scatter = np.linalg.qr((z[k] - mean).T, mode="r").T[:, : count * (count > 1)]
            terms = np.flatnonzero(size[k] > _ABSENT * size.max(axis=0))
            columns = np.hstack([scatter, np.sqrt(count) * np.hstack([mean, x[k][:, terms]])])
            orders.append((np.asfortranarray(weight * columns), scatter.shape[1], terms))
        return orders

    def solve(self, parameters: Parameters) -> Solved:
        """Factor the data's covariance."""
        factor, rings = self._factor(parameters), len(self._grid.lat)
        count, terms = len(self.data.values), self.data.mean_basis.shape[1]
        whitened, scatter = np.zeros((1 + terms, len(self._orders), rings), complex), 0.0
        for k, (columns, width, present) in enumerate(self._orders):
            solved = factor.whiten_order(k, columns).T
            scatter += np.vdot(solved[:width], solved[:width]).real
            whitened[0, k], whitened[1 + present, k] = solved[width], solved[width + 1 :]
        rows = whitened.reshape(1 + terms, -1).view(float)
        log_determinant, moments = count * factor.log_determinant, rows @ rows.T
        moments[0, 0] += scatter
        if self._gapped:
            weighted = self._grid.restore(factor.precision @ self._spectrum)
            for group, gaps in self._gapped:
                own = np.append(group.replicates, count + np.arange(terms))
                root = factor.gap_factor(gaps)
                log_determinant += len(group.replicates) * linalg.log_determinant(root)
                in_gaps = weighted[gaps.column[:, None], gaps.row[:, None], own]
                moments -= group.moments(linalg.whiten(root, in_gaps))
        return Solved(log_determinant, moments)

    def precision(
        self, parameters: Parameters, residuals: Array, wanted: Array | None = None
    ) -> tuple[Array, Array]:
        """Return Σ⁻¹ r and the diagonal of Σ⁻¹, with shape (replicate, site)."""
        grid, factor = self._grid, self._factor(parameters)
        on_grid = grid.restore(factor.precision @ grid.transform(np.nan_to_num(residuals).T))
        weighted = on_grid[grid.column, grid.row].T
        by_ring = grid.multiplicity @ factor.precision.diagonal(axis1=1, axis2=2).real / grid.n_lon
        diagonal = np.tile(by_ring[grid.row], (len(residuals), 1))
        for group, gaps in self._gapped:
            root = factor.gap_factor(gaps)
            cross = linalg.whiten(root, factor.precision_between(gaps, grid))
            in_gaps = on_grid[gaps.column, gaps.row][:, group.replicates]
            weighted[group.replicates] -= linalg.whiten(root, in_gaps).T @ cross
            diagonal[group.replicates] -= np.square(cross).sum(axis=0)
        return weighted, diagonal
