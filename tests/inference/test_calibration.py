"""Simulation-based calibration (Talts et al. 2018): the truth's rank among draws is uniform."""

import numpy as np
import pymc as pm
import pytest
from scipy.stats import chisquare

import pymc_sphere as ps
from pymc_sphere.engine.families.choice import FAMILIES
from pymc_sphere.engine.families.source import Source
from pymc_sphere.inference.hyperparameters import Constant
from pymc_sphere.inference.moves import heavy_tails
from pymc_sphere.solvers import low_rank
from tests.helpers import (
    FAMILY_OPTIONS,
    Beta,
    beta_field,
    family_field,
    needlet_field,
    needlets_by_definition,
)

KEPT, THIN, TUNE, BINS = 19, 5, 40, 5
# The priors are fixed, since defaults that scale with the data are not a generative model.
PRIORS = {
    "sigma": pm.LogNormal.dist(0, 0.4),
    "tau": pm.LogNormal.dist(-0.7, 0.4),
    "eta": pm.Normal.dist(0, 0.4),
    "beta": pm.Normal.dist(1, 1),
    "nu": pm.Uniform.dist(2.5, 8),
}


def ranks_p_value(pm_model, step_class, variables, statistics, simulations):
    *truths, data = pm.draw([*variables, pm_model["y"]], simulations, random_seed=1)
    natural = pm_model.compile_fn(
        pm_model.replace_rvs_by_values(variables),
        inputs=pm_model.value_vars,
        on_unused_input="ignore",
    )
    # One compiled step serves every data set.
    step = step_class(model=pm_model, rng=2)
    start, ranks = pm_model.initial_point(), []
    for y, *truth in zip(data, *truths, strict=True):
        step.sweeper.start(1.0 * y[None])
        point, kept = start, []
        for i in range(-TUNE, KEPT * THIN):
            step.tune = i < 0
            point = step.step(point)[0]
            if i >= 0 and i % THIN == THIN - 1:
                kept.append(statistics(y, *natural(point)))
        ranks.append(np.sum(np.array(kept) < statistics(y, *truth), axis=0))
    bins = np.array(ranks).T * BINS // (KEPT + 1)
    # The smallest p-value, with Bonferroni's correction.
    return len(bins) * min(chisquare(np.bincount(row, minlength=BINS)).pvalue for row in bins)


def calibration_p_value(simulations):
    field = needlet_field(20, 0)
    profile = ps.NaturalSpline(knots=[])
    pm_model = ps.Needlet(levels=(0, 1), nu="infer", profile=profile, priors=PRIORS).build(field)
    names = ["sigma", "tau", "eta", "beta", "nu", "c", "V"]
    variables = [pm_model[name] for name in names]
    needlets, basis = (
        needlets_by_definition((0, 1), field.lat, field.lon),
        profile.basis(lat=field.lat),
    )

    def statistics(y, sigma, tau, eta, beta, nu, c, variance):
        misfit = (y - beta - np.exp(basis @ eta) * (needlets @ c)) / tau
        scalars = [tau, *eta, *beta, nu, c[0], c[-1], variance[-1], np.log(variance).mean()]
        return [*sigma, *scalars, misfit @ misfit, np.mean(c**2 / variance)]

    return ranks_p_value(pm_model, ps.NeedletStep, variables, statistics, simulations)


@pytest.mark.parametrize("simulations", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_ranks_are_uniform(simulations):
    assert calibration_p_value(simulations) > 0.01


@pytest.mark.slow
def test_a_broken_conditional_of_the_variances_is_caught(monkeypatch):
    def forgets_the_half(standardized, nu, rng):
        return (nu + standardized**2) / 2 / rng.standard_gamma(nu / 2, standardized.shape)

    monkeypatch.setattr(heavy_tails, "draw_weights", forgets_the_half)
    assert calibration_p_value(75) < 0.01


@pytest.mark.slow
def test_a_broken_conditional_of_the_coefficients_is_caught(monkeypatch):
    right = low_rank.Form.draw

    def forgets_the_noise(self, solved, variance, tau, shift, rng):
        return right(self, solved, variance, 0 * tau, shift, rng)

    monkeypatch.setattr(low_rank.Form, "draw", forgets_the_noise)
    assert calibration_p_value(30) < 0.01


def regional_p_value(simulations):
    """Calibrate a region's model, with a ν for each level."""
    field = needlet_field(15, 0, lat=(20, 40), lon=(0, 25))
    priors = {k: PRIORS[k] for k in ("sigma", "beta", "nu")} | {"tau": pm.LogNormal.dist(-1.5, 0.4)}
    pm_model = ps.Needlet(levels=(1, 2), nu="by_level", mean_degree=0, priors=priors).build(field)
    needlets = needlets_by_definition((1, 2), field.lat, field.lon)
    seen = np.argsort(-np.sum(needlets**2, axis=0))[:20]

    def statistics(y, sigma, nu, tau, beta, c, variance):
        misfit, own = (y - beta - needlets @ c) / tau, c[seen]
        sizes = [np.log(variance[seen]).mean(), np.log(own**2).mean(), np.abs(own).max()]
        return [*sigma, *nu, tau, own[0], misfit @ misfit, *sizes]

    variables = [pm_model[name] for name in ("sigma", "nu", "tau", "beta", "c", "V")]
    return ranks_p_value(pm_model, ps.NeedletStep, variables, statistics, simulations)


@pytest.mark.slow
def test_ranks_in_a_region_are_uniform():
    assert regional_p_value(300) > 0.01


def sum_p_value(simulations, neighbors=None):
    kernel = {"sigma": pm.LogNormal.dist(-0.3, 0.4), "length_scale": pm.LogNormal.dist(-1, 0.4)}
    terms = ps.Needlet(levels=(0, 1), priors={"sigma": PRIORS["sigma"]}) + ps.Matern(
        kappa=1.5, neighbors=neighbors, priors=kernel
    )
    model, field = (
        ps.Model(terms, priors={k: PRIORS[k] for k in ("tau", "beta")}),
        needlet_field(20, 0),
    )
    pm_model, needlets = model.build(field), needlets_by_definition((0, 1), field.lat, field.lon)
    names = [
        "needlet_sigma",
        "matern_sigma",
        "matern_length_scale",
        "tau",
        "beta",
        "needlet_c",
        "needlet_V",
    ]

    def statistics(y, sigma, fine, length, tau, beta, c, variance):
        misfit = y - beta - needlets @ c
        scalars = [fine, length, tau, *beta, c[0], c[-1], np.log(variance).mean()]
        return [*sigma, *scalars, misfit @ misfit / (fine**2 + tau**2), np.mean(c**2 / variance)]

    variables = [pm_model[name] for name in names]
    return ranks_p_value(pm_model, ps.NeedletStep, variables, statistics, simulations)


@pytest.mark.slow
@pytest.mark.parametrize("neighbors", [None, 4])
def test_ranks_of_a_sum_are_uniform(neighbors):
    assert sum_p_value(200, neighbors) > 0.01


def series_p_value(simulations, sites):
    field = needlet_field(sites, 0, replicates=4).assign_coords(time=[0, 1, 2, 4.5])
    priors = {k: PRIORS[k] for k in ("sigma", "tau", "beta")} | {"rho": pm.Beta.dist(3, 2)}
    pm_model = ps.Needlet(levels=(0, 1), time=ps.AR1(), priors=priors).build(field)
    needlets = needlets_by_definition((0, 1), field.lat, field.lon)

    def statistics(y, sigma, rho, tau, beta, c, variance):
        misfit = (y - beta - (c @ needlets.T).ravel()) / tau
        scalars = [tau, *beta, c[0, 0], c[-1, -1], np.log(variance).mean(), misfit @ misfit]
        return [*sigma, *rho, *scalars, np.mean(c[1] * c[2])]

    variables = [pm_model[name] for name in ("sigma", "rho", "tau", "beta", "c", "V")]
    return ranks_p_value(pm_model, ps.NeedletStep, variables, statistics, simulations)


# With 200 sites, most sweeps move the parameters given the state.
@pytest.mark.slow
@pytest.mark.parametrize("sites", [10, 200])
def test_ranks_of_a_series_are_uniform(sites):
    assert series_p_value(200, sites) > 0.01


@pytest.fixture
def _always_refreshing(monkeypatch):
    """Chains this short never learn to refresh, so start them at the most, and count the use."""
    reset, used = heavy_tails.Refresh.reset, []

    def at_the_most(self):
        reset(self)
        self.tuning.count = 3
        used.append(self)

    monkeypatch.setattr(heavy_tails.Refresh, "reset", at_the_most)
    yield
    assert used
    assert all(move.tuning.count == 3 for move in used)


@pytest.mark.usefixtures("_always_refreshing")
def test_ranks_are_uniform_with_refreshes():
    assert calibration_p_value(15) > 0.01


@pytest.mark.usefixtures("_always_refreshing")
@pytest.mark.slow
def test_a_broken_refresh_is_caught(monkeypatch):
    def inflated(weights):
        # Only the first draw of a sweep holds the weights by another route, since ν is inferred.
        return Constant({name: 3 * values for name, values in weights.items()})

    monkeypatch.setattr(heavy_tails, "Constant", inflated)
    assert calibration_p_value(15) < 0.01


def local_p_value(simulations):
    priors = {"sigma": PRIORS["sigma"], "length_scale": 0.5, "eta_sd": pm.LogNormal.dist(-0.7, 0.5)}
    term = ps.Matern(kappa=1.5, neighbors=5, profile=ps.LocalVariance(), priors=priors)
    coarse = ps.Needlet(levels=(0, 0), priors={"sigma": PRIORS["sigma"]})
    model = ps.Model(coarse + term, priors={k: PRIORS[k] for k in ("tau", "beta")})
    pm_model = model.build(needlet_field(20, 0))
    names = [
        "matern_eta_sd",
        "matern_eta_range",
        "matern_eta",
        "matern_eta_raw",
        "matern_sigma",
        "tau",
    ]

    def statistics(y, sd, reach, eta, raw, sigma, tau, c):
        return [sd, reach, eta[0], eta[-1], eta @ eta, raw @ raw, sigma, tau, c[0]]

    variables = [pm_model[name] for name in (*names, "needlet_c")]
    return ranks_p_value(pm_model, ps.NeedletStep, variables, statistics, simulations)


@pytest.mark.slow
def test_ranks_under_a_local_variance_are_uniform():
    assert local_p_value(150) > 0.01


def joint_p_value(simulations):
    """Calibrate the sampler behind ps.fit, whose trajectories move every parameter."""
    fine = {"sigma": PRIORS["sigma"], "length_scale": 0.3, "eta_sd": pm.LogNormal.dist(-0.7, 0.5)}
    broad = ps.Matern(kappa=1.5, neighbors=5, priors={"sigma": PRIORS["sigma"], "length_scale": 1})
    terms = broad + ps.Matern(profile=ps.LocalVariance(), along=["lat"], name="fine", priors=fine)
    model = ps.Model(terms, priors={k: PRIORS[k] for k in ("tau", "beta")})
    pm_model = model.build(needlet_field(20, 0))
    own = "eta", "eta_raw", "along_scale", "eta_sd", "eta_range", "sigma", "kappa"
    names = "beta", *(f"fine_{name}" for name in own), "matern_sigma", "tau"

    def statistics(y, beta, eta, raw, along, *scalars):
        return [*beta, eta[0], eta[-1], eta @ eta, raw @ raw, *along, *scalars]

    variables = [pm_model[name] for name in names]
    return ranks_p_value(pm_model, ps.MarginalStep, variables, statistics, simulations)


@pytest.mark.slow
def test_ranks_under_joint_trajectories_are_uniform():
    assert joint_p_value(150) > 0.01


@pytest.mark.slow
def test_ranks_of_a_matern_in_time_are_uniform():
    rng, priors = np.random.default_rng(1), {k: PRIORS[k] for k in ("sigma", "tau", "beta")}
    lat, lon, time = rng.uniform(0, 60, (3, 30))
    field = ps.field(rng.normal(size=30), lat=lat, lon=lon, time=time)
    pm_model = ps.Matern(kappa=1.5, along=["time"], neighbors=5, priors=priors).build(field)
    variables = [pm_model[k] for k in ("beta", "along_scale", "sigma", "length_scale", "tau")]

    def statistics(y, beta, along, *scalars):
        return [*beta, *along, *scalars]

    assert ranks_p_value(pm_model, ps.MarginalStep, variables, statistics, 150) > 0.01


def family_p_value(family, kind, simulations):
    kernel = {"sigma": PRIORS["sigma"], "length_scale": pm.LogNormal.dist(-0.7, 0.4)}
    term = {
        "needlet": ps.Needlet(levels=(0, 0), priors={"sigma": PRIORS["sigma"]}),
        "matern": ps.Matern(kappa=1.5, neighbors=4, priors=kernel),
    }[kind]
    own = {
        "tau": PRIORS["tau"],
        "noise_nu": pm.Uniform.dist(2.5, 8),
        "dispersion": pm.LogNormal.dist(1, 0.5),
    }
    priors = {name: own[name] for name in Source(FAMILIES[family]).ranges} | {
        "beta": pm.Normal.dist(0, 0.7)
    }
    model = ps.Model(term, family=family, priors=priors, **FAMILY_OPTIONS[family])
    pm_model = model.build(family_field(family, 20))
    names = [*priors, "sigma", "length_scale", "c", "V", "kernel_field", "raw", "noise_weights"]

    def statistics(y, *values):
        arrays = [np.arcsinh(x).ravel() for x in values]
        return [s for x in arrays for s in [x[0], x.mean(), x @ x][: 1 + 2 * (len(x) > 1)]]

    variables = [pm_model[name] for name in names if name in pm_model]
    step = ps.NeedletStep if kind == "needlet" else ps.MarginalStep
    return ranks_p_value(pm_model, step, variables, statistics, simulations)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["needlet", "matern"])
@pytest.mark.parametrize("family", FAMILY_OPTIONS)
def test_ranks_under_each_family_are_uniform(family, kind):
    # The twelve cases share 5%.
    assert family_p_value(family, kind, 100) > 0.05 / 12


@pytest.mark.slow
@pytest.mark.parametrize("case", ["counts with a local variance", "a user's family"])
def test_ranks_of_other_sampled_fields_are_uniform(case):
    own = {"sigma": PRIORS["sigma"], "length_scale": pm.LogNormal.dist(-0.7, 0.4)}
    priors = {"beta": pm.Normal.dist(0, 0.7)}
    if case == "a user's family":
        # A weak field and a high precision keep simulated values from rounding to 0 or 1.
        term = ps.Matern(kappa=1.5, priors=own | {"sigma": pm.LogNormal.dist(-1, 0.3)})
        priors["precision"] = pm.LogNormal.dist(3.5, 0.4)
        pm_model = ps.Model(term, family=Beta(), priors=priors).build(beta_field(20))
    else:
        own["eta_sd"] = pm.LogNormal.dist(-1, 0.4)
        term = ps.Matern(kappa=1.5, neighbors=4, profile=ps.LocalVariance(), priors=own)
        model = ps.Model(term, family="poisson", priors=priors, **FAMILY_OPTIONS["poisson"])
        pm_model = model.build(family_field("poisson", 20))

    def statistics(y, *values):
        arrays = [np.arcsinh(x).ravel() for x in values]
        return [s for x in arrays for s in [x[0], x.mean(), x @ x][: 1 + 2 * (len(x) > 1)]]

    names = dict.fromkeys([*priors, *own, "eta", "eta_raw", "eta_range", "kernel_field", "raw"])
    variables = [pm_model[name] for name in names if name in pm_model]
    assert ranks_p_value(pm_model, ps.MarginalStep, variables, statistics, 100) > 0.01
