"""Covariances that are written out in full, or as their diagonal."""

import numpy as np

from pymc_sphere.solvers import linalg
from pymc_sphere.sphere.sites import Array

#: The share of a site's variance that is added to it, so that the error of a tabulated
#: correlation cannot make a matrix indefinite.
JITTER = 1e-8


class DiagonalFactor:
    """Independent values, with these standard deviations."""

    def __init__(self, sd: Array) -> None:
        self._sd = sd

    def whiten(self, columns: Array) -> tuple[Array, float]:
        """Return the standardised columns, and the log determinant."""
        return columns / self._sd[:, None], 2 * np.log(self._sd).sum()

    def precision(self, columns: Array) -> tuple[Array, Array]:
        """Return the inverse times the columns, and its diagonal."""
        return columns / self._sd[:, None] ** 2, self._sd**-2.0


class DenseFactor:
    """The Cholesky factor of a matrix, which it overwrites."""

    def __init__(self, matrix: Array) -> None:
        self._lower = linalg.cholesky(matrix)

    def whiten(self, columns: Array) -> tuple[Array, float]:
        """Return L⁻¹ times the columns, and the log determinant."""
        return linalg.whiten(self._lower, columns), linalg.log_determinant(self._lower)

    def precision(self, columns: Array) -> tuple[Array, Array]:
        """Return the inverse times the columns, and its diagonal."""
        return linalg.solve(self._lower, columns), linalg.inverse(self._lower).diagonal()
