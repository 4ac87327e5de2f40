"""The rotation test's null distribution.

Under isotropy, turning each time's innovation by a random rotation of its own leaves the law of the
data unchanged. But the innovations are estimates, and fitting a mean and an autoregression leaves
marks on them that rotations would erase. So each null draw rebuilds a series from the turned
innovations, and fits it as the data were fitted.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_sphere._executors import map_draws
from pymc_sphere.isotropy.spherical.statistics import degree_scales, rotation_statistic
from pymc_sphere.isotropy.spherical.whitening import Autoregression, detrend, pooled_by_degree
from pymc_sphere.sphere.rotations import rotate, uniform_angles
from pymc_sphere.sphere.sites import Array

_BIAS_DRAWS = 4


def _errors(innovations: Array, basis: Array) -> Array:
    """Estimate the innovations as they were before their mean was fitted.

    An ordinary mean spreads a share of one huge replicate over all the others, which understates
    the null for heavy tails. A weighted mean keeps that replicate whole.
    """
    errors, scales = innovations, degree_scales(innovations)
    for _ in range(2):
        size = np.linalg.norm(errors / scales, axis=0)
        # Only the large are weighted down: a tiny residual would otherwise fix the mean alone.
        size = np.fmax(size, np.median(size[size > 0]))
        weighted = np.linalg.qr(basis / size[:, None])[0]
        errors = detrend(innovations / size, weighted) * size
    leverage = np.sum(weighted**2, axis=1)
    return errors / np.sqrt(np.fmax(1 - leverage, 1e-6))


class Copies(ABC):
    """Copies of the data that are isotropic."""

    rotations: "Rotations"

    @abstractmethod
    def statistic(self, rng: np.random.Generator) -> float:
        """Draw the statistic of one copy."""

    def null(self, count: int, rng: np.random.Generator, executor: Any, show: bool) -> Array:
        """Draw the statistics of many."""
        skip = self.rotations.angles
        return np.array(map_draws(self.statistic, skip, count, rng, executor, "Rotating", show))


class Noise(NamedTuple):
    """Noise at the sites, which has a direction wherever they are unevenly dense."""

    #: The coefficients' covariance under unit noise, and series that have the noise's variance.
    covariance: Array
    series: Array

    def roots(self, errors: Array, regression: Autoregression, ar: Array) -> tuple[Array, Array]:
        """Return the matrices that give isotropic innovations this direction, and remove it."""
        lagged = np.array(regression.lagged(self.series)).reshape(regression.order + 1, -1)
        filters = np.column_stack([np.ones(len(ar)), -ar])
        variances = np.vecdot(filters @ (lagged @ lagged.T), filters) / lagged.shape[1]
        unit, sd = pooled_by_degree(self.covariance.diagonal()), degree_scales(errors)[:, 0]
        shares = np.fmin(variances * unit / sd**2, 1) * errors.any(axis=1)
        weights = np.sqrt(shares / unit)
        squares, vectors = np.linalg.eigh(
            np.diag(1 - shares) + self.covariance * np.outer(weights, weights)
        )
        there, back = ((vectors * squares**power) @ vectors.T for power in (0.5, -0.5))
        ratios = np.outer(sd, 1 / sd) * np.outer(*[errors.any(axis=1)] * 2)
        return there * ratios, back * ratios


class Rotations(Copies):
    """Rotated copies of series (harmonic, time) of mean zero, under the coefficients `ar`."""

    def __init__(
        self, series: Array, regression: Autoregression, ar: Array, noise: Noise | None = None
    ) -> None:
        self.rotations, self.series, self.regression = self, series, regression
        self.ar, self._shocks, self._tint = ar, series.copy(), None
        errors = _errors(regression.innovations(series, ar), regression.basis)
        self._shocks[:, regression.rows] = errors
        if noise is not None:
            self._tint, back = noise.roots(errors, regression, ar)
            self._shocks = back @ self._shocks
        # Neighbouring starting values are correlated, so they turn together.
        follows = np.isin(np.arange(series.shape[1]), regression.rows)
        self._turn = np.cumsum(follows | np.append(True, follows[:-1])) - 1

    @classmethod
    def fitted(
        cls,
        series: Array,
        regression: Autoregression,
        rng: np.random.Generator,
        noise: Noise | None = None,
    ) -> Self:
        """Give the copies the memory that the series show."""
        # An isotropic field's memory depends on the degree alone.
        ar = regression.fit(series, pool=True)[1]
        if regression.order:
            # Least squares understates memory, by as much as it does in series like these.
            trial = cls(series, regression, ar)
            refitted = [regression.fit(trial.copy(rng), pool=True)[1] for _ in range(_BIAS_DRAWS)]
            ar = 2 * ar - np.mean(refitted, axis=0)
        return cls(series, regression, ar, noise)

    def statistic(self, rng: np.random.Generator) -> float:
        """Draw the statistic of one copy."""
        return rotation_statistic(self.regression.fit(self.copy(rng))[0])

    def angles(self, rng: np.random.Generator) -> Array:
        """Draw all that is random in one copy."""
        return uniform_angles(self._turn[-1] + 1, rng)

    def copy(self, rng: np.random.Generator) -> Array:
        """Draw one copy of the series."""
        turned = rotate(self._shocks, self.angles(rng)[:, self._turn])
        return self.regression.colour(
            turned if self._tint is None else self._tint @ turned, self.ar
        )
