"""The rotation test's null distribution.

Under isotropy, turning each time's innovation by a random rotation of its own leaves the law of the
data unchanged. But the innovations are estimates, and fitting a mean and an autoregression leaves
marks on them that rotations would erase. So each null draw rebuilds a series from the turned
innovations, and fits it as the data were fitted.
"""

from collections.abc import Iterator

import numpy as np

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


def _rotated_series(
    series: Array, regression: Autoregression, ar: Array, rng: np.random.Generator
) -> Iterator[Array]:
    shocks = series.copy()
    shocks[:, regression.rows] = _errors(regression.innovations(series, ar), regression.basis)
    # Neighbouring starting values are correlated, so they turn together.
    follows = np.isin(np.arange(series.shape[1]), regression.rows)
    turn = np.cumsum(follows | np.append(True, follows[:-1])) - 1
    while True:
        yield regression.colour(rotate(shocks, uniform_angles(turn[-1] + 1, rng)[:, turn]), ar)


def rotated_statistics(
    series: Array, regression: Autoregression, rng: np.random.Generator
) -> Iterator[float]:
    """Yield null draws of the statistic without end, from series (harmonic, time) of mean zero."""
    # An isotropic field's memory depends on the degree alone.
    ar = regression.fit(series, pool=True)[1]
    if regression.order:
        # Least squares understates memory, by as much as it does in series like these.
        trials = _rotated_series(series, regression, ar, rng)
        refitted = [regression.fit(next(trials), pool=True)[1] for _ in range(_BIAS_DRAWS)]
        ar = 2 * ar - np.mean(refitted, axis=0)
    for rotated in _rotated_series(series, regression, ar, rng):
        yield rotation_statistic(regression.fit(rotated)[0])
