"""The rotation test's null distribution.

Under isotropy, turning each time's innovation by a random rotation of its own leaves the law of the
data unchanged. But the innovations are estimates, and fitting a mean and an autoregression leaves
marks on them that rotations would erase. So each null draw rebuilds a series from the turned
innovations, and fits it as the data were fitted.
"""

from typing import Any, Self

import numpy as np

from pymc_sphere._executors import map_draws
from pymc_sphere.isotropy.spherical.statistics import degree_scales, rotation_statistic
from pymc_sphere.isotropy.spherical.whitening import Autoregression, detrend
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


class Rotations:
    """Rotated copies of series (harmonic, time) of mean zero, under the coefficients `ar`."""

    def __init__(self, series: Array, regression: Autoregression, ar: Array) -> None:
        self._regression, self._ar, self._shocks = regression, ar, series.copy()
        errors = _errors(regression.innovations(series, ar), regression.basis)
        self._shocks[:, regression.rows] = errors
        # Neighbouring starting values are correlated, so they turn together.
        follows = np.isin(np.arange(series.shape[1]), regression.rows)
        self._turn = np.cumsum(follows | np.append(True, follows[:-1])) - 1

    @classmethod
    def fitted(cls, series: Array, regression: Autoregression, rng: np.random.Generator) -> Self:
        """Give the copies the memory that the series show."""
        # An isotropic field's memory depends on the degree alone.
        ar = regression.fit(series, pool=True)[1]
        if regression.order:
            # Least squares understates memory, by as much as it does in series like these.
            trial = cls(series, regression, ar)
            refitted = [regression.fit(trial._copy(rng), pool=True)[1] for _ in range(_BIAS_DRAWS)]
            ar = 2 * ar - np.mean(refitted, axis=0)
        return cls(series, regression, ar)

    def statistic(self, rng: np.random.Generator) -> float:
        """Draw the statistic of one copy."""
        return rotation_statistic(self._regression.fit(self._copy(rng))[0])

    def null(self, count: int, rng: np.random.Generator, executor: Any, show: bool) -> Array:
        """Draw the statistics of many."""
        return np.array(
            map_draws(self.statistic, self._angles, count, rng, executor, "Rotating", show)
        )

    def _angles(self, rng: np.random.Generator) -> Array:
        return uniform_angles(self._turn[-1] + 1, rng)

    def _copy(self, rng: np.random.Generator) -> Array:
        turned = rotate(self._shocks, self._angles(rng)[:, self._turn])
        return self._regression.colour(turned, self._ar)
