"""Size and power, on coefficients drawn directly.

benchmarks.error_rates.sphere_size starts from fields.
"""

import numpy as np
import pytest
from scipy import signal, stats

from pymc_sphere.isotropy.spherical import rotation_null
from pymc_sphere.isotropy.spherical.statistics import rotation_statistic, tracy_widom_statistic
from pymc_sphere.isotropy.spherical.whitening import Autoregression, detrend, orthonormal
from pymc_sphere.sphere.harmonics import degrees_and_orders

ORDER = degrees_and_orders(3)[1]
ROTATIONS = 4


def gaussian(rng, times):
    return rng.standard_normal((16, times))


def heavy_tailed(rng, times):
    return gaussian(rng, times) / np.sqrt(rng.chisquare(1.5, times))


def persistent(rng, times):
    return signal.lfilter([1], [1, -0.8], gaussian(rng, times + 30))[:, 30:]


def by_order(rng, times):
    return gaussian(rng, times) * np.where(ORDER == 0, 1.6, 1)[:, None]


def study(draw, times, runs, order=1):
    """Return the rank of each run's rotation statistic, and its Tracy-Widom statistic."""
    rng, angle = np.random.default_rng(1), np.arange(times) * np.pi / 6
    mean = np.column_stack([angle**0, np.sin(angle), np.cos(angle)])
    regression = Autoregression(order, np.arange(order, times), orthonormal(mean[order:]))
    ranks, published = [], []
    for _ in range(runs):
        series = detrend(draw(rng, times), orthonormal(mean))
        innovations = regression.fit(series)[0]
        rotations = rotation_null.Rotations.fitted(series, regression, rng)
        null = [rotations.statistic(rng) for _ in range(ROTATIONS)]
        ranks.append(np.sum(np.array(null) >= rotation_statistic(innovations)))
        published.append(tracy_widom_statistic(innovations, regression.dof, rng))
    return np.array(ranks), np.array(published)


def uniformity(ranks):
    return stats.chisquare(np.bincount(ranks, minlength=ROTATIONS + 1)).pvalue


@pytest.mark.parametrize("draw", [gaussian, heavy_tailed, persistent])
def test_the_rotation_test_is_calibrated_on_a_short_record(draw):
    assert uniformity(study(draw, 36, 250)[0]) > 0.001


def test_that_check_fails_without_the_weighted_mean(monkeypatch):
    monkeypatch.setattr(rotation_null, "_errors", lambda innovations, basis: innovations)
    assert uniformity(study(heavy_tailed, 36, 250)[0]) < 0.001


def test_only_the_rotation_test_sees_variance_by_order():
    ranks, published = study(by_order, 200, 100, order=0)
    assert np.mean(ranks == 0) > 0.95
    # Correlations are blind to it, so these follow the null's law, with mean -1.21 and sd 1.27.
    assert published.mean() == pytest.approx(-1.21, abs=4 * 1.27 / 10)


def test_heavy_tails_mislead_the_published_test():
    assert np.mean(study(heavy_tailed, 100, 20)[1] > 0.9793) > 0.8
