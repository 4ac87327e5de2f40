"""The Matérn correlation, tabulated over distance, and the Gaussian likelihood it gives.

Calling the Bessel function for every pair costs more than the Cholesky factor. We call it on a
fixed grid of log distances and interpolate with cubics, whose error is below 1e-9.
"""

from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.special import gammaln, kve

from pymc_sphere.inference import linalg
from pymc_sphere.inference.regression import Parameters, Regression, Solved
from pymc_sphere.sphere.sites import Array, Sites

#: Added to the correlation of a site with itself, so that the table's error cannot make a matrix
#: indefinite.
JITTER = 1e-8
# Sites nearer than this (6 mm on the Earth) are the same site.
_SAME_SITE = 1e-9
_STEP = 0.005


def correlation(x: Array, kappa: Array | float) -> Array:
    """Return 2^(1-κ) / Γ(κ) x^κ K_κ(x), for x > 0."""
    with np.errstate(over="ignore"):
        log_bessel = np.log(kve(kappa, x)) - x
    # The Bessel function overflows only where the correlation rounds to one.
    return np.exp(np.minimum(np.log(2) - gammaln(kappa) + kappa * np.log(x / 2) + log_bessel, 0))


class DistanceTable:
    """Where each of an array of distances falls on the grid."""

    def __init__(self, distance: Array) -> None:
        apart = distance > _SAME_SITE
        position = np.log(np.where(apart, distance, 2)) / _STEP
        cell = np.floor(position)
        first, last = cell.min(initial=np.log(2) // _STEP), np.log(2) // _STEP
        #: The distances at which to evaluate the correlation.
        self.knots = np.exp(np.arange(first - 1, last + 3) * _STEP)
        self._offset = np.where(apart, position - cell, 0)
        # Cell 0 is the constant 1, for coincident sites.
        self._cell = np.where(apart, cell - first + 1, 0).astype(np.intp)

    def interpolate(self, table: Any, concatenate: Any = np.concatenate) -> Any:
        """Interpolate values at the knots. With PyTensor's `concatenate` it works on tensors."""
        before, start, end, after = table[:-3], table[1:-2], table[2:-1], table[3:]
        cubic = (after - before) / 6 + (start - end) / 2
        square = (before + end) / 2 - start
        linear = end - start - square - cubic
        result = concatenate([np.zeros(1), cubic])[self._cell]
        for constant, coefficient in (0.0, square), (0.0, linear), (1.0, start):
            result *= self._offset
            result += concatenate([np.full(1, constant), coefficient])[self._cell]
        return result

    def correlation(self, parameters: Parameters) -> Array:
        """Return the Matérn correlation at the distances."""
        knots = self.knots / parameters["length_scale"]
        return self.interpolate(correlation(knots, parameters["kappa"]))


class SiteCovariance:
    """The Matérn covariance among fixed sites."""

    def __init__(self, sites: Sites) -> None:
        self._table = DistanceTable(pdist(sites.vectors))

    def __call__(self, parameters: Parameters, profile: Array, noise: Array | float = 0) -> Array:
        """Return the covariance, with noise of the given standard deviation added."""
        matrix = squareform(self._table.correlation(parameters), checks=False)
        sd = parameters["sigma"] * profile
        matrix *= sd
        matrix *= sd[:, None]
        np.fill_diagonal(matrix, sd**2 * (1 + JITTER) + noise**2)
        return matrix.T


class MaternLikelihood:
    """The exact Gaussian likelihood, with one factor for all replicates that share their sites."""

    def __init__(self, data: Regression) -> None:
        self.data = data
        self._covariance = SiteCovariance(data.sites)

    def solve(self, parameters: Parameters) -> Solved:
        """Factor the data's covariance."""
        profile = np.exp(self.data.profile_basis @ parameters["eta"])
        full = self._covariance(parameters, profile, parameters["tau"])
        log_determinant, moments = 0.0, []
        for group in self.data.groups:
            # A lone group has every site, and may overwrite the matrix.
            alone = len(self.data.groups) == 1
            factor = linalg.cholesky(full if alone else full[np.ix_(group.present, group.present)].T)
            log_determinant += len(group.replicates) * linalg.log_determinant(factor)
            moments.append(group.moments(linalg.whiten(factor, group.columns)))
        return Solved(log_determinant, np.sum(moments, axis=0))
