"""`build`, `prior` and `conditional`, used through PyMC's own functions."""

import logging

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sphere as ps
from tests.helpers import (
    SHORT,
    matern_by_definition,
    needlet_field,
    needlets_by_definition,
    scatter,
    short_chains,
)

MODELS = [ps.Needlet(levels=(0, 1)), ps.GaussianNeedlet(levels=(0, 1)), ps.Matern()]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
QUICK = {
    "chains": 1,
    "cores": 1,
    "random_seed": 1,
    "quiet": True,
    "compute_convergence_checks": False,
}


def draw(variables, draws):
    return pm.draw(variables, draws, random_seed=1, mode="FAST_COMPILE")


@pytest.mark.slow
@each_model
def test_the_pymc_workflow(model):
    field = needlet_field(15, 0, replicates=2)
    with model.build(field) as pm_model:
        prior = pm.sample_prior_predictive(50, random_seed=1)
        idata = pm.sample(40, tune=60, nuts_sampler="pymc", **QUICK)
        pm.compute_log_likelihood(idata, progressbar=False)
        model.conditional("there", lat=field.lat[:4], lon=field.lon[:4])
        after = pm.sample_posterior_predictive(
            idata, var_names=["y", "there"], random_seed=1, progressbar=False
        )
    assert prior.prior_predictive["y"].dims == ("chain", "draw", "time", "site")
    assert after.posterior_predictive["y"].shape == (1, 40, 2, 15)
    assert np.isfinite(idata.log_likelihood["y"]).all()
    assert all(
        v.ndim == 0 or v.name in pm_model.named_vars_to_dims for v in pm_model.unobserved_RVs
    )
    there = after.posterior_predictive["there"].mean(["chain", "draw"]).to_numpy()
    assert np.abs(there - field[:, :4].to_numpy()).mean() < 0.6 * float(field.std())


def test_logp_is_the_papers_model():
    field, profile = needlet_field(12, 0), ps.LatitudeSpline()
    pm_model = ps.Needlet(
        levels=(0, 1), nu=3, profile=profile, mean_degree=None, priors="fan"
    ).build(field)
    rng = np.random.default_rng(0)
    point = {name: rng.normal(size=v.shape) for name, v in pm_model.initial_point().items()}
    sigma = np.exp(point["sigma_log__"])[ps.sphere.NeedletFrame((0, 1)).level]
    variance = sigma**2 * np.exp(point["V_raw_log__"])
    c = np.sqrt(variance) * point["c_raw"]
    g = np.exp(profile.basis(lat=field.lat) @ point["eta"])
    mean = g * (needlets_by_definition((0, 1), field.lat, field.lon) @ c)
    expected = (
        stats.norm.logpdf(field, mean, np.exp(point["tau_log__"])).sum()
        + stats.norm.logpdf(c, 0, np.sqrt(variance)).sum()
        + stats.invgamma.logpdf(variance, 1.5, scale=1.5 * sigma**2).sum()
        + stats.norm.logpdf(point["eta"], 0, 10).sum()
        + 1.5 * np.log(variance).sum()  # The Jacobian of (c, V) in (c_raw, log V_raw).
    )
    assert pm_model.compile_logp(mode="FAST_COMPILE")(point) == pytest.approx(expected)
    with pytest.raises(ValueError, match="improper"):
        draw(pm_model["tau"], 1)


def test_coefficients_are_t_with_decaying_scales():
    with pm.Model() as pm_model:
        ps.Needlet(levels=(1, 2), nu=3, alpha=3, priors={"sigma": 2}).prior("f", lat=0, lon=0)
    c, level = draw(pm_model["f_c"], 100), ps.sphere.NeedletFrame((1, 2)).level
    for j, sigma in (1, 2), (2, 2 * 2**-1.5):
        assert stats.kstest(c[:, level == j].ravel() / sigma, stats.t(3).cdf).pvalue > 0.001


@pytest.mark.parametrize("kind", ["needlet", "matern"])
def test_prior_and_conditional_have_the_joint_covariance(kind):
    sites, count = scatter(5, 0, lat=(0, 40), lon=(0, 40)), 2000
    if kind == "needlet":
        model = ps.GaussianNeedlet(levels=(1, 2), mean_degree=None, priors={"sigma": 1})
        needlets = needlets_by_definition((1, 2), **sites)
        expected = needlets @ needlets.T
    else:
        model = ps.Matern(kappa=1.2, mean_degree=None, priors={"sigma": 2, "length_scale": 0.3})
        expected = 4 * matern_by_definition(sites, sites, 1.2, 0.3)
    with pm.Model():
        f = model.prior("f", **{k: v[:3] for k, v in sites.items()}, replicates=100)
        new = model.conditional("new", **{k: v[3:] for k, v in sites.items()})
    joint = np.concatenate(draw([f, new], count // 100), axis=-1).reshape(count, 5)
    white = np.linalg.solve(np.linalg.cholesky(expected), joint.T)
    assert_allclose(white @ white.T / count, np.eye(5), atol=4 * np.sqrt(2 / count))


@pytest.mark.slow
@each_model
def test_a_term_in_a_count_model(model):
    sites = scatter(40, 0)
    log_rate = 3 + 1.2 * np.sin(np.radians(sites["lat"]))
    with pm.Model():
        f = model.prior("f", **sites)
        pm.Poisson(
            "counts", pm.math.exp(f), observed=np.random.default_rng(0).poisson(np.exp(log_rate))
        )
        idata = pm.sample(60, tune=100, **QUICK)
        model.conditional("new", lat=[-30, 30], lon=[100, 200])
        after = pm.sample_posterior_predictive(
            idata, var_names=["new"], random_seed=1, progressbar=False
        )
    assert_allclose(after.posterior_predictive["new"].mean(["chain", "draw"]), [2.4, 3.6], atol=0.4)


def test_two_terms_with_a_shared_parameter():
    with pm.Model() as pm_model:
        model = ps.GaussianNeedlet(levels=(0, 1), priors={"sigma": pm.HalfNormal("shared")})
        f, g = model.prior("f", lat=[1, 2], lon=[3, 4]), model.prior("g", lat=[5], lon=[6])
        with pytest.raises(ValueError, match="found 2"):
            model.conditional("new", lat=5, lon=6)
        new = model.conditional("new", lat=5, lon=6, given=g)
    assert "f_sigma" not in pm_model.named_vars
    values = draw([f, g, new], 3)
    assert_allclose(values[1], values[2])
    with pytest.raises(TypeError, match=r"with pm.Model"):
        model.prior("h", lat=0, lon=0)
    with pytest.raises(ValueError, match="variable of another model"):
        model.build(needlet_field(20, 0))


@pytest.mark.parametrize(
    ("count", "region", "levels"),
    [(100, {}, 3), (1500, {}, 3), (2500, {}, 4), (300, {"lat": (-40, -10), "lon": (115, 155)}, 4)],
)
def test_automatic_levels_follow_the_density_and_say_so(count, region, levels, caplog):
    with caplog.at_level(logging.INFO, "pymc"), pm.Model() as pm_model:
        ps.Needlet(priors={"sigma": 1}).prior("f", **scatter(count, 0, **region))
    assert pm_model.coords["f_level"] == tuple(range(2, levels + 1))
    assert f"levels (2, {levels})" in caplog.text
    assert len(pm_model.coords["f_mean_term"]) == 9


@pytest.mark.parametrize("levels", ["auto", (1, 2)])
def test_a_tiny_region_is_sent_to_the_matern(levels):
    with pytest.warns(UserWarning, match=r"too small a region.*ps.Matern"):
        ps.Needlet(levels).build(needlet_field(30, 0, lat=(46, 48), lon=(6, 10)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": (3, 2)}, "first <= last"),
        ({"levels": (2, 9)}, "end at level 5"),
        ({"nu": 2}, "above 2"),
        ({"nu": None}, '"infer"'),
        ({"nu": np.nan}, "above 2"),
        ({"nu": "infer", "priors": {"nu": 1}}, "above 2"),
        ({"alpha": "free"}, '"infer"'),
        ({"mean_degree": -1}, "mean_degree"),
        ({"mean_degree": 1.5}, "mean_degree"),
        ({"profile": "spline"}, "LatitudeSpline"),
        ({"covariates": np.ones(3)}, "names"),
        ({"nodes": {2: "file"}}, "levels stated"),
        ({"priors": "jeffreys"}, '"fan"'),
        ({"priors": {"rho": 1}}, "parameters are"),
        ({"priors": {"nu": pm.Gamma.dist(2, 0.1)}}, '"infer"'),
        ({"priors": {"tau": -1}}, "positive"),
        ({"priors": {"tau": pm.Normal.dist(1, 1)}}, "allows negative"),
        ({"priors": {"tau": pm.HalfNormal}}, "must be a distribution"),
        ({"priors": {"tau": pm.HalfNormal.dist(pm.Exponential.dist(1))}}, "hyperprior"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ps.Needlet(**options)


FIELD = needlet_field(20, 0)


@pytest.mark.parametrize(
    ("model", "field", "options", "message"),
    [
        ({}, FIELD * 0 + 288, {}, "constant, at 288"),
        ({}, FIELD[:5], {}, "5 distinct sites"),
        ({}, FIELD[[0, 1] * 10], {}, "2 distinct sites"),
        ({}, FIELD.where(FIELD < 3, np.inf), {}, "infinite"),
        ({}, FIELD.assign_coords(lat=FIELD.lon), {}, "swapped"),
        ({}, FIELD.to_numpy(), {}, "ps.field"),
        ({"mean_degree": 4}, FIELD, {}, "25 terms"),
        ({"covariates": ["depth"]}, FIELD, {}, "depth"),
        ({"covariates": ["height"]}, FIELD.assign_coords(height=FIELD.height * 0), {}, "same at"),
        ({"priors": {"sigma": [1, 2, 3]}}, FIELD, {}, "length 2"),
        ({}, FIELD, {"draws": 0}, "draws"),
        ({}, FIELD, {"cores": 0}, "cores"),
        ({}, FIELD, {"random_seed": "x"}, "random_seed"),
        ({}, FIELD, {"sampler": "hmc"}, "'collapsed', 'gibbs', 'nuts'"),
        ({}, FIELD, {"target_accept": 0.9}, 'sampler="nuts"'),
        ({}, FIELD, {"step": None}, "fit sets"),
        ({}, FIELD, {"draws": 10**10}, "GB"),
        ({}, FIELD, {"rng": 1}, "random_seed"),
    ],
)
def test_bad_input_stops_before_sampling(model, field, options, message, monkeypatch):
    monkeypatch.setattr(ps.NeedletStep, "step", lambda *_: pytest.fail("Sampling began."))
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        ps.Needlet(levels=(0, 1), **model).fit(field, **options)


@short_chains
@each_model
def test_gaps_are_dropped_and_counted(model):
    field = needlet_field(20, 0, replicates=3)
    field[0, :2] = field[1] = field[:, 5] = np.nan
    with pytest.warns(UserWarning, match=r"Dropped 24 of 60 .* 1 empty replicates") as caught:
        fit = model.fit(field, **SHORT)
    assert sum("Dropped" in str(warning.message) for warning in caught) == 1
    assert sum(values.size for values in fit.idata.observed_data.data_vars.values()) == 36
    assert list(fit.predict(lat=0, lon=0).time) == [0, 2]
