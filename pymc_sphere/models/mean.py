"""The linear mean: an intercept, low-degree harmonics and covariates."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import eval_legendre

from pymc_sphere.models.observations import Points
from pymc_sphere.models.priors import Scope
from pymc_sphere.models.profiles import spreads
from pymc_sphere.sphere.harmonics import degrees_and_orders, harmonic_matrix
from pymc_sphere.sphere.sites import Array


@dataclass(frozen=True, eq=False)
class DeclaredMean:
    """The coefficients as `offset + matrix @ raw`. Samplers move `raw`, which has unit scale."""

    raw: pt.TensorVariable
    offset: Array
    matrix: Array
    beta: pt.TensorVariable


@dataclass(frozen=True)
class LinearMean:
    """The mean's terms. A degree of None leaves out the harmonics and the intercept."""

    degree: int | None
    covariates: tuple[str, ...]
    #: Harmonics of order 0 go on to this degree.
    zonal_degree: int = 0

    @property
    def terms(self) -> list[str]:
        """The coefficients' labels."""
        if self.degree is None:
            return list(self.covariates)
        harmonics = [f"Y({n},{m})" for n, m in zip(*degrees_and_orders(self.degree), strict=True)]
        zonal = [f"Y({n},0)" for n in range(self.degree + 1, self.zonal_degree + 1)]
        return ["intercept", *harmonics[1:], *zonal, *self.covariates]

    def basis(self, points: Points) -> Array:
        """Return the design matrix, with shape (site, term)."""
        if self.degree is None:
            return points.matrix(self.covariates)
        harmonics = harmonic_matrix(points.sites, self.degree)
        harmonics[:, 0] = 1
        n = np.arange(self.degree + 1, self.zonal_degree + 1)
        height = np.sin(np.radians(points.sites.lat))[:, None]
        zonal = np.sqrt((2 * n + 1) / (4 * np.pi)) * eval_legendre(n, height)
        return np.hstack([harmonics, zonal, points.matrix(self.covariates)])

    def declare(self, scope: Scope, points: Points) -> DeclaredMean:
        """Declare the coefficients `beta`."""
        count = len(self.terms)
        offset, matrix = np.zeros(count), np.eye(count)
        if not count:
            return DeclaredMean(pt.zeros(0), offset, matrix, pt.zeros(0))
        dims = (scope.dim("mean_term", self.terms),)
        if scope.replaced("beta"):
            beta = scope.parameter("beta", None, dims)
            return DeclaredMean(beta, offset, matrix, beta)
        first, values = count - len(self.covariates), points.matrix(self.covariates)
        spread = np.array(spreads(points, self.covariates))
        if self.degree is None:
            spread = np.hypot(spread, values.mean(axis=0))
        matrix = np.diag(scope.scale / np.concatenate([np.ones(first), spread]))
        if self.degree is not None:
            # The prior is on the mean at average covariates; the intercept is reported at zero.
            offset[0], matrix[0, 0] = scope.location, 3 * scope.scale
            matrix[0, first:] = -values.mean(axis=0) * matrix.diagonal()[first:]
        raw = pm.Normal(scope.prefix + "beta_raw", shape=count, dims=dims)
        beta = offset + (matrix * raw).sum(axis=1)
        return DeclaredMean(
            raw, offset, matrix, pm.Deterministic(scope.prefix + "beta", beta, dims=dims)
        )
