"""Leaps keep the joint law of coefficients and data, which is known: Geweke's test."""

import numpy as np
import pytest
from scipy import stats

import pymc_sphere as ps
from pymc_sphere.inference.moves.leaps import Leaps
from pymc_sphere.inference.target import Evaluation
from pymc_sphere.solvers.low_rank import CovarianceForm, PrecisionForm
from pymc_sphere.sphere.basis import NeedletBasis
from tests.helpers import likelihood_of, needlets_by_definition, scatter

LEVELS, NU, TAU, SIGMA = (1, 2), 3.0, 0.4, np.array([1.0, 0.5])
BASIS = NeedletBasis(LEVELS, None)
SCALES = SIGMA[BASIS.level_index]


def leaps_at(sites, values, weights, nu):
    likelihood = likelihood_of(ps.Needlet(LEVELS), sites, values, np.ones((values.shape[1], 1)))
    parameters = {"tau": np.array(TAU), "sigma": SIGMA, "V_raw": weights}
    state = Evaluation(0.0, np.zeros(0), parameters, likelihood.solve(parameters))
    return Leaps(likelihood, state, np.zeros(1), weights, np.full(BASIS.size, nu)), likelihood


def leap_from_the_prior(count, region, nu):
    """Return the form, and p-values for the coefficients, their residuals and a contrast."""
    rng, replicates = np.random.default_rng(0), 600
    sites = scatter(count, rng, **region)
    needlets = needlets_by_definition(LEVELS, **sites)
    weights = NU / 2 / rng.gamma(NU / 2, size=(replicates, BASIS.size))
    before = SCALES * np.sqrt(weights) * rng.standard_normal(weights.shape)
    values = before @ needlets.T + TAU * rng.standard_normal((replicates, count))
    leaps, likelihood = leaps_at(sites, values, weights, nu)
    after, prominence = before.copy(), rng.random(weights.shape)
    leaps.move(after, prominence, rng)
    assert (after != before).all()
    chosen = np.argsort(-prominence)[:, :40]
    # Any function of the draw keeps its mean, and pairing makes that a sharp test.
    rise = np.log1p((after / SCALES) ** 2).sum(axis=1) - np.log1p((before / SCALES) ** 2).sum(
        axis=1
    )
    return type(likelihood.forms[0]), [
        stats.kstest(np.take_along_axis(after / SCALES, chosen, 1).ravel(), "t", (NU,)).pvalue,
        stats.kstest((values - after @ needlets.T).ravel() / TAU, "norm").pvalue,
        stats.ttest_1samp(rise, 0).pvalue,
    ]


@pytest.mark.parametrize(
    ("count", "region", "form"), [(30, {}, CovarianceForm), (250, {"lat": (10, 90)}, PrecisionForm)]
)
def test_a_leap_keeps_the_prior_of_coefficients_and_noise(count, region, form):
    used, p_values = leap_from_the_prior(count, region, NU)
    assert used is form
    assert min(p_values) > 0.001


def test_a_leap_with_the_wrong_tails_is_caught():
    assert min(leap_from_the_prior(30, {}, 2 * NU)[1]) < 1e-4


def test_the_needlet_behind_a_spike_is_the_most_prominent():
    rng, spike = np.random.default_rng(0), BASIS.size - 7
    sites = scatter(300, rng)
    coefficients = SCALES * rng.standard_normal(BASIS.size)
    coefficients[spike] = 30
    values = needlets_by_definition(LEVELS, **sites) @ coefficients + rng.normal(0, TAU, (1, 300))
    leaps = leaps_at(sites, values, np.ones((1, BASIS.size)), NU)[0]
    assert leaps.prominence()[0].argmax() == spike
