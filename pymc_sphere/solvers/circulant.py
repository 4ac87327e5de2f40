"""A covariance that is circulant in longitude, factored as one Hermitian block for each order.

With gaps, the precision P of the whole grid gives that of the sites present, by a Schur complement
on the gaps' own part of it, P_gg. For any values x in the gaps,

    log det Σ_oo = log det Σ + log det P_gg
    x_o' Σ_oo⁻¹ x_o = x' P x - (P x)_g' P_gg⁻¹ (P x)_g.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.ring_grid import Complex, RingGrid
from pymc_sphere.sphere.sites import Array


class CirculantFactor:
    """The Cholesky factors L of blocks with shape (order, ring, ring), which it overwrites.

    Only the blocks' lower triangles are read.
    """

    def __init__(self, grid: RingGrid, blocks: Complex) -> None:
        self._grid, self._lower = grid, np.ascontiguousarray(blocks)
        # LAPACK sees each block transposed, so to it the factor is upper triangular.
        for block in self._lower:
            if lapack.zpotrf(block.T, clean=True, overwrite_a=True)[1]:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")

    @property
    def log_determinant(self) -> float:
        """That of the whole grid's covariance."""
        diagonals = self._lower.diagonal(axis1=1, axis2=2).real
        return 2 * self._grid.multiplicity @ np.log(diagonals).sum(axis=1)

    def whiten_order(self, order: int, columns: Complex) -> Complex:
        """Solve L x = columns, for one order."""
        return lapack.ztrtrs(self._lower[order].T, columns, trans=1)[0]

    @cached_property
    def inverse(self) -> Complex:
        """L⁻¹, for every order."""
        return np.array([lapack.ztrtri(block.T)[0].T for block in self._lower])

    @cached_property
    def precision(self) -> Complex:
        """The blocks of P."""
        return self.inverse.conj().mT @ self.inverse

    @cached_property
    def _precision_by_lag(self) -> Array:
        return self._grid.restore(self.precision)

    def precision_between(self, rows: RingGrid, columns: RingGrid) -> Array:
        """Return the entries of P between two lists of cells."""
        # A negative lag indexes from the end, which is the same lag round the ring.
        lag = rows.column[:, None] - columns.column
        return self._precision_by_lag[lag, rows.row[:, None], columns.row]

    def gap_factor(self, gaps: RingGrid) -> Array:
        """Return the Cholesky factor of P_gg."""
        return linalg.cholesky(self.precision_between(gaps, gaps).T)
