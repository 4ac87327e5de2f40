import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_sphere as ps
from pymc_sphere.engine.mixtures import summarize
from tests.helpers import made_up_fit, needlet_field

LEVELS = [1e-12, 1e-6, 1e-4, 0.005, 0.995, 1 - 1e-6]


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 99), st.integers(2, 200), st.sampled_from([1e-9, 1, 1e5]))
def test_far_quantiles_are_those_of_the_mixture(seed, count, unit):
    rng = np.random.default_rng(seed)
    means, sds = rng.uniform(-0.5, 0.5, count), rng.uniform(0.6, 1.5, count)
    found = summarize(unit * means[:, None, None], (unit * sds[:, None, None]) ** 2, LEVELS)
    for level, quantile in zip(LEVELS, found[2:, 0, 0], strict=True):
        exact = optimize.brentq(
            lambda x, p=level: stats.norm.cdf(x, means, sds).mean() - p, -20, 20
        )
        assert quantile / unit == pytest.approx(exact, abs=0.1 if 0.001 < level < 0.999 else 1e-6)


@pytest.mark.parametrize("variance", [0.0, 1e-4])
def test_quantiles_go_on_beyond_the_last_draw(variance):
    draws = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)[:, None, None]
    levels = sorted([*LEVELS, 0.01, 0.0099, 0.5])
    found = summarize(draws, np.full((1000, 1, 1), variance), levels)[2:, 0, 0]
    assert_allclose(found, stats.norm.ppf(levels), rtol=0.02, atol=1e-3)
    assert np.all(np.diff(found) >= 0)


def test_a_posteriors_quantiles_reach_any_probability():
    fixed = {"sigma": 1, "length_scale": 0.3, "tau": 0.5, "beta": 2}
    fit = made_up_fit(ps.Matern(kappa=1.5, priors=fixed), needlet_field(20, 0), 5)
    summary = fit.predict_summary(lat=0, lon=0, quantiles=LEVELS)
    scores = (summary["quantiles"] - summary["mean"]) / summary["sd"]
    assert_allclose(scores[:, 0], stats.norm.ppf(LEVELS), rtol=1e-6)
