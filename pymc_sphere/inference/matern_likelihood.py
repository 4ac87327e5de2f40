"""The Matérn correlation, tabulated over distance, and the Gaussian likelihood it gives.

Evaluating it for every pair costs more than the Cholesky factor. We evaluate it on a fixed grid of
log distances and interpolate with cubics, to within 1e-9.

PyTensor cannot differentiate a Bessel function in its order, so the grid's values come from the
Matérn's form as a mixture of Gaussians: M(r) = E exp(-r² / 4S), with S / length_scale² gamma of
shape κ. The Gaussians are fixed, and the parameters enter only through their weights.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.special import gammaln

from pymc_sphere.inference import linalg
from pymc_sphere.inference.regression import Group, Parameters, Regression, Solved
from pymc_sphere.sphere.sites import Array, Sites

#: Added to the correlation of a site with itself, so that the table's error cannot make a matrix
#: indefinite.
JITTER = 1e-8
# Sites nearer than this (6 mm on the Earth) are the same site.
_SAME_SITE = 1e-9
_STEP = 0.005
# The trapezoid rule's step in log S is fine enough up to this κ, and its range for a length scale
# of 100,000 radii.
_WIDTH_STEP, _SMOOTHEST, _WIDEST = 0.15, 25.0, 28.0
# Exponents are held above minus this, since subnormal numbers are slow.
_NEGLIGIBLE = 300.0


class DistanceTable:
    """The Matérn correlation at a fixed array of distances."""

    def __init__(self, distance: Array) -> None:
        apart = distance > _SAME_SITE
        position = np.log(np.where(apart, distance, 2)) / _STEP
        cell, last = np.floor(position), np.log(2) // _STEP
        first = cell.min(initial=last)
        self._offset = np.where(apart, position - cell, 0)
        # Cell 0 is the constant 1, for coincident sites.
        self._cell = np.where(apart, cell - first + 1, 0).astype(np.intp)
        knots = np.exp(np.arange(first - 1, last + 3) * _STEP)
        # Narrower Gaussians vanish at every knot. The lattice is the same for every table.
        narrowest = (2 * np.log(knots[0] / 2) - 4) // _WIDTH_STEP * _WIDTH_STEP
        self._log_widths = np.arange(narrowest, _WIDEST, _WIDTH_STEP)
        exponent = np.outer(knots**2 / 4, np.exp(-self._log_widths))
        self._gaussians = np.exp(-np.minimum(exponent, _NEGLIGIBLE))

    def correlation(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        """Evaluate it with NumPy, or with `xp=pytensor.tensor` for tensors."""
        kappa = xp.minimum(parameters["kappa"], _SMOOTHEST)
        u = self._log_widths - 2 * xp.log(parameters["length_scale"])
        log_gamma = gammaln(kappa) if xp is np else xp.gammaln(kappa)
        log_density = kappa * u - xp.exp(xp.minimum(u, 100)) - log_gamma
        table = xp.dot(self._gaussians, _WIDTH_STEP * xp.exp(xp.maximum(log_density, -_NEGLIGIBLE)))

        before, start, end, after = table[:-3], table[1:-2], table[2:-1], table[3:]
        cubic = (after - before) / 6 + (start - end) / 2
        square = (before + end) / 2 - start
        linear = end - start - square - cubic
        result = xp.take(xp.concatenate([np.zeros(1), cubic]), self._cell, axis=0)
        for constant, coefficient in (0.0, square), (0.0, linear), (1.0, start):
            result *= self._offset
            result += xp.take(
                xp.concatenate([np.full(1, constant), coefficient]), self._cell, axis=0
            )
        return result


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

    def _factors(self, parameters: Parameters) -> Iterator[tuple[Group, Array]]:
        profile = np.exp(self.data.profile_basis @ parameters["eta"])
        full = self._covariance(parameters, profile, parameters["tau"])
        for group in self.data.groups:
            # A lone group has every site, and may overwrite the matrix.
            alone = len(self.data.groups) == 1
            yield (
                group,
                linalg.cholesky(full if alone else full[np.ix_(group.present, group.present)].T),
            )

    def solve(self, parameters: Parameters) -> Solved:
        """Factor the data's covariance."""
        log_determinant, moments = 0.0, []
        for group, factor in self._factors(parameters):
            log_determinant += len(group.replicates) * linalg.log_determinant(factor)
            moments.append(group.moments(linalg.whiten(factor, group.columns)))
        return Solved(log_determinant, np.sum(moments, axis=0))

    def precision(self, parameters: Parameters, residuals: Array) -> tuple[Array, Array]:
        """Return Σ⁻¹ r and the diagonal of Σ⁻¹, with shape (replicate, site)."""
        weighted, diagonal = np.ones((2, *residuals.shape))
        for group, factor in self._factors(parameters):
            own = np.ix_(group.replicates, group.present)
            weighted[own] = linalg.solve(factor, residuals[own].T).T
            diagonal[own] = linalg.inverse(factor).diagonal()
        return weighted, diagonal
