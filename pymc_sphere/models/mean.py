"""The linear mean: an intercept, low-degree harmonics and covariates."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import eval_legendre

from pymc_sphere.data.covariates import as_text
from pymc_sphere.data.messages import listing
from pymc_sphere.data.observations import Points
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
    zonal_degree: int
    #: The labels of each covariate that holds categories. All but the first have a term.
    categories: dict[str, list[str]]

    @classmethod
    def of(
        cls, degree: int | None, covariates: tuple[str, ...], zonal_degree: int, points: Points
    ) -> Self:
        """Take the categories from the data."""
        categories = {
            name: sorted(set(values))
            for name in covariates
            if (values := points.covariates[name]).dtype.kind != "f"
        }
        if degree is None and zonal_degree:
            raise ValueError("mean_degree=None leaves out the mean. Leave out zonal_degree too.")
        if lone := [name for name, labels in categories.items() if len(labels) == 1]:
            raise ValueError(f"The covariates {lone} are the same at every site. Leave them out.")
        return cls(degree, covariates, zonal_degree, categories)

    @property
    def terms(self) -> list[str]:
        """The coefficients' labels."""
        if self.degree is None:
            return self._covariate_terms
        harmonics = [f"Y({n},{m})" for n, m in zip(*degrees_and_orders(self.degree), strict=True)]
        zonal = [f"Y({n},0)" for n in range(self.degree + 1, self.zonal_degree + 1)]
        return ["intercept", *harmonics[1:], *zonal, *self._covariate_terms]

    @property
    def _covariate_terms(self) -> list[str]:
        contrasts = {k: [f"{k}={label}" for label in v[1:]] for k, v in self.categories.items()}
        return [term for name in self.covariates for term in contrasts.get(name, [name])]

    def _columns(self, points: Points) -> Array:
        columns = [
            self._contrasts(points, name) if name in self.categories else points.matrix((name,))
            for name in self.covariates
        ]
        return np.hstack([np.empty((len(points), 0)), *columns])

    def _contrasts(self, points: Points, name: str) -> Array:
        labels, known = points.covariates[name], self.categories[name]
        if labels.dtype.kind == "f":  # Categories that look like numbers may come back as such.
            labels = np.array([as_text(label) for label in labels.tolist()], dtype=object)
        if unseen := sorted(set(labels) - set(known)):
            raise ValueError(
                f"The covariate {name!r} has the labels {listing(unseen)}, but the fit knows only "
                f"{listing(known)}. Relabel those sites, or leave them out."
            )
        return (labels[:, None] == np.array(known[1:], dtype=object)).astype(float)

    def basis(self, points: Points) -> Array:
        """Return the design matrix, with shape (site, term)."""
        if self.degree is None:
            return self._columns(points)
        harmonics = harmonic_matrix(points.sites, self.degree)
        harmonics[:, 0] = 1
        n = np.arange(self.degree + 1, self.zonal_degree + 1)
        height = np.sin(np.radians(points.sites.lat))[:, None]
        zonal = np.sqrt((2 * n + 1) / (4 * np.pi)) * eval_legendre(n, height)
        return np.hstack([harmonics, zonal, self._columns(points)])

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
        values = self._columns(points)
        first, spread = count - values.shape[1], np.array(spreads(values, self._covariate_terms))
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
