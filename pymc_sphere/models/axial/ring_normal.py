"""The block-circulant normal distribution in PyTensor, which has no complex Cholesky factor.

A ring's values go to their coefficients on orthonormal cosines and sines. At each order, those of
all the rings have the real covariance [[Re B, -Im B], [Im B, Re B]], for the Hermitian block B. At
order 0 and at an even grid's last there is no sine, and Im B is zero.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none

from pymc_sphere.engine.joint import Joint
from pymc_sphere.engine.priors import Tensor, Tensors
from pymc_sphere.models.axial.form import AxialForm
from pymc_sphere.solvers.ring_grid import RingGrid


class RingNormal:
    """The distribution at a grid's sites, given the Cholesky factors of its real blocks."""

    def __init__(self, grid: RingGrid) -> None:
        self._grid = grid
        angle = np.outer(np.arange(len(grid.multiplicity)), np.radians(grid.lags))
        #: The real and imaginary parts of the Fourier matrix: (order, part, column).
        self._fourier = np.stack(
            [np.cos(angle), -np.sin(angle) * (grid.multiplicity[:, None] - 1)], axis=1
        )
        norms = np.sqrt(grid.multiplicity / grid.n_lon)[:, None, None]
        self._basis = (norms * self._fourier).reshape(-1, grid.n_lon)
        #: The shape of the coefficients: (order, the rings' cosines and then their sines).
        self.shape = len(grid.multiplicity), 2 * len(grid.lat)

    def factor(
        self, form: AxialForm, parameters: Tensors, profile: Tensor, nugget: Tensor
    ) -> Tensor:
        """Factor the blocks, with each ring's profile and a variance to add at its sites."""
        grid, (distance, pair) = self._grid, self._grid.separations
        along = form.along(parameters, distance, grid.lags[:, None], pt)
        across = (
            profile[:, None] * profile * form.across(parameters, grid.lat[:, None], grid.lat, pt)
        )
        real, imaginary = (pt.dot(self._fourier[:, k], along)[:, pair] * across for k in (0, 1))
        real += nugget * np.eye(len(grid.lat))
        imaginary *= np.sign(grid.lat[:, None] - grid.lat)
        rows = pt.concatenate([real, -imaginary], axis=2), pt.concatenate([imaginary, real], axis=2)
        blocks = pt.specify_shape(pt.concatenate(rows, axis=1), (*self.shape, self.shape[1]))
        return pt.linalg.cholesky(blocks)

    def colour(self, factor: Tensor, raw: Tensor) -> Tensor:
        """Take standard normals of shape (..., *shape) to values of shape (..., site)."""
        grid, stacked = self._grid, raw.reshape((-1, *self.shape))
        coefficients = (factor @ stacked.transpose(1, 2, 0)).reshape((len(self._basis), -1))
        values = pt.dot(self._basis.T, coefficients).reshape((grid.size, -1))
        at_sites = values[grid.column * len(grid.lat) + grid.row].T
        return at_sites.reshape((*tuple(raw.shape)[:-2], len(grid.row)))

    def joint(self, mean: Tensor, factor: Tensor) -> Joint:
        """Return the distribution, with one term of the log density for each replicate."""
        signature = "(n),(k,m,m)->(n)"
        return Joint([mean, factor], self._draw, self._log_density, signature, "AxialNormal")

    def _draw(self, mean: Tensor, factor: Tensor, size: Tensor) -> Tensor:
        leading = () if rv_size_is_none(size) else tuple(size)
        raw = pm.Normal.dist(shape=(*leading, *self.shape))
        return mean + self.colour(self._unpadded(factor), raw)

    def _log_density(self, value: Tensor, mean: Tensor, factor: Tensor) -> Tensor:
        count, factor = len(self._grid.row), self._unpadded(factor)
        whitened, log_determinant = self._whiten(factor, (value - mean).reshape((-1, count)).T)
        # A real block holds each eigenvalue of its Hermitian block twice.
        log_diagonal = pt.log(pt.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
        log_determinant += (self._grid.multiplicity * log_diagonal).sum()
        density = -0.5 * (
            count * np.log(2 * np.pi) + log_determinant + pt.sqr(whitened).sum(axis=0)
        )
        # A block that is not positive definite has a factor of NaN.
        density = pt.switch(pt.isnan(density), -np.inf, density)
        return density.reshape(tuple(value.shape)[:-1])

    @staticmethod
    def _unpadded(factor: Tensor) -> Tensor:
        """Drop the axes of length 1 that PyMC adds for the replicates."""
        return factor[(0,) * (factor.ndim - 3)]

    def _whiten(self, factor: Tensor, columns: Tensor) -> tuple[Tensor, Tensor | float]:
        """Also return what the gaps add to the log determinant: see `solvers.circulant`."""
        grid, gaps = self._grid, self._grid.gaps
        whitened = self._whiten_cells(factor, grid, columns)
        if not len(gaps.row):
            return whitened, 0.0
        free = self._whiten_cells(factor, gaps, pt.eye(len(gaps.row)))
        root = pt.linalg.cholesky(free.T @ free)
        # Orthonormal directions in which the gaps' values are free to move the whitened ones.
        ways = pt.linalg.solve_triangular(root, free.T, lower=True)
        return whitened - ways.T @ (ways @ whitened), 2 * pt.log(pt.diagonal(root)).sum()

    def _whiten_cells(self, factor: Tensor, cells: RingGrid, columns: Tensor) -> Tensor:
        """Whiten on the whole grid, with zeros in the other cells."""
        width = columns.shape[1]
        filled = pt.zeros((cells.size, width))[cells.column * len(cells.lat) + cells.row].set(
            columns
        )
        coefficients = pt.dot(self._basis, filled.reshape((cells.n_lon, -1)))
        solved = pt.linalg.solve_triangular(
            factor, coefficients.reshape((*self.shape, width)), lower=True, b_ndim=2
        )
        return solved.reshape((-1, width))
