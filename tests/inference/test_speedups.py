"""Shortcuts to the mode and through tuning, which must lead where the long way does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import minimize
from scipy.stats import kstest

import pymc_sphere as ps
from pymc_sphere.inference.hyperparameters import interpreted
from pymc_sphere.inference.optimize import nearly_normal
from pymc_sphere.inference.overrelaxation import reflect_gammas
from pymc_sphere.inference.slice_sampling import Approximation, reflected_step, slice_step
from pymc_sphere.inference.target import Evaluation
from tests.helpers import marginal_of, needlet_field, short_chains

FIELD = needlet_field(150, 0)


@pytest.mark.parametrize("prior", [True, False])
@pytest.mark.parametrize(
    ("model", "field"),
    [
        (ps.Matern(kappa=1.5, neighbors=8), FIELD),
        (ps.Matern(kappa=2.5), needlet_field(40, 0, replicates=3)),
        (ps.GaussianNeedlet((1, 1), time=ps.AR1()), ps.data.winds(anomalies=True)[:6, 3::9, ::16]),
    ],
    ids=["vecchia", "dense", "series"],
)
def test_scoring_finds_the_mode_of_another_optimiser_in_fewer_passes(model, field, prior):
    with interpreted():
        pm_model = model.build(field)
    marginal, passes = marginal_of(pm_model), []
    solve, start = marginal.likelihood.solve, marginal.hyper.initial
    marginal.likelihood.solve = lambda at: passes.append(1) or solve(at)
    (mode, settled), count = marginal.maximize(start, prior=prior), len(passes)
    density = marginal.log_density if prior else marginal.profile_likelihood
    other = minimize(lambda x: -density(x), start, method="Nelder-Mead")
    assert settled
    assert density(mode) == pytest.approx(-other.fun, abs=0.01)
    assert count < other.nfev / 2


def banana(vector):
    x, y = vector
    return Evaluation(-(x**2) / 2 - (y - x**2) ** 2 / 0.18, vector, {})


def test_a_bent_approximation_is_cheaper_and_keeps_the_distribution():
    rng = np.random.default_rng(1)

    def sample(count):
        x = rng.standard_normal(count)
        return np.column_stack([x, x**2 + 0.3 * rng.standard_normal(count)])

    bent = Approximation.learn(sample(300), np.eye(2))
    straight = bent._replace(quadratic=0 * bent.quadratic, factor=np.eye(2))
    costs = []
    for move, approximation in (slice_step, bent), (slice_step, straight), (reflected_step, bent):
        states, counts = zip(
            *(move(banana, banana(at), approximation, rng) for at in sample(1500)), strict=True
        )
        x, y = np.transpose([state.vector for state in states])
        assert min(kstest(z, "norm").pvalue for z in (x, (y - x**2) / 0.3)) > 0.001
        costs.append(np.mean(counts))
    assert costs[0] < 0.8 * costs[1]


def test_a_long_tail_is_not_near_normal():
    assert nearly_normal(lambda x: -x @ x / 2, np.zeros(2), np.eye(2))
    assert not nearly_normal(lambda x: np.sum(x - np.exp(x)), np.zeros(2), np.eye(2))


@short_chains
def test_chains_share_a_warmup_and_agree_with_those_that_tune_alone():
    model = ps.Matern(kappa=2.5, neighbors=6, priors={"length_scale": 0.3, "tau": 0.3})
    options = {"draws": 400, "chains": 2, "random_seed": 1, "progressbar": False}
    shared = model.fit(FIELD, cores=1, discard_tuned_samples=False, **options)
    work = shared.idata["warmup_sample_stats/n_evaluations"].to_numpy()
    assert work[:, :30].all()
    assert not work[:, 30:].any()
    forked = model.fit(FIELD, cores=2, mp_ctx="fork", **options)
    assert_array_equal(forked.idata["posterior/sigma"], shared.idata["posterior/sigma"])
    ours, theirs = shared.summary(), model.fit(FIELD, cores=1, tune=70, **options).summary()
    errors = np.hypot(ours["mcse_mean"], theirs["mcse_mean"])
    assert_allclose((ours["mean"] - theirs["mean"]) / errors, 0, atol=4)


@pytest.mark.parametrize("shape", [1.75, 4.0])
def test_reflected_gammas_keep_their_distribution_and_change_sides(shape):
    rng = np.random.default_rng(0)
    before = rng.standard_gamma(shape, 50_000)
    after = reflect_gammas(before, np.full(len(before), shape), rng)
    assert stats.kstest(after, stats.gamma(shape).cdf).pvalue > 1e-3
    assert stats.spearmanr(before, after).statistic < -0.7
