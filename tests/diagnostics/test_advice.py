"""Every remedy is followed on a simulated misfit, and has to mend the check that gave it."""

import inspect
from contextlib import contextmanager
from dataclasses import replace
from functools import partialmethod
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sphere as ps
from pymc_sphere.diagnostics.predictive.advice import Adviser
from pymc_sphere.models import revisions
from pymc_sphere.models.model import Declarable
from tests.helpers import (
    SERIAL,
    made_up_fit,
    matern_by_definition,
    needlet_field,
    needlets_by_definition,
    outside_data,
    scatter,
    short_chains,
)

pytestmark = short_chains
REGION = {"lat": (-15, 15), "lon": (0, 30)}
PLAIN = ps.Matern(kappa=1.5)


def smooth(sites, rng, kappa=1.5, length=0.05, size=()):
    count = len(sites["lat"])
    matrix = matern_by_definition(sites, sites, kappa, length) + 1e-9 * np.eye(count)
    return rng.standard_normal((*size, count)) @ np.linalg.cholesky(matrix).T


def seen(values, sites, rng, noise=0.1, **options):
    return ps.field(values + noise * rng.standard_normal(values.shape), **sites, **options)


# Each takes 400 sites in a region, and returns a wrong model and its data.


def held_noise(sites, rng):
    return ps.Matern(kappa=1.5, priors={"tau": 1.0}), seen(smooth(sites, rng), sites, rng)


def held_mean(sites, rng):
    model = ps.Matern(kappa=1.5, priors={"beta": 0.0, "sigma": 1.0})
    return model, seen(8 + smooth(sites, rng), sites, rng)


def too_rough(sites, rng):
    return ps.Matern(kappa=0.5), seen(smooth(sites, rng, 3, 0.02), sites, rng, 0.01)


def fine_detail(sites, rng):
    sites = scatter(400, rng)
    return ps.GaussianNeedlet((1, 2)), seen(smooth(sites, rng, 1.5, 0.15), sites, rng)


def stormy_north(sites, rng):
    return PLAIN, seen(np.exp(sites["lat"] / 15) * smooth(sites, rng), sites, rng, 0.02)


def stormy_east(sites, rng):
    return PLAIN, seen(np.exp(sites["lon"] / 15) * smooth(sites, rng), sites, rng, 0.02)


def heavy_needlets(sites, rng):
    sites = scatter(400, rng)
    needlets = needlets_by_definition((2, 2), **sites)
    values = rng.standard_t(2.5, (6, needlets.shape[1])) @ needlets.T
    return ps.GaussianNeedlet((2, 2)), seen(values, sites, rng)


def outliers(sites, rng):
    return PLAIN, seen(smooth(sites, rng) + 0.4 * rng.standard_t(2, 400), sites, rng, 0)


def skewed(sites, rng):
    return PLAIN, np.exp(seen(smooth(sites, rng, length=0.02), sites, rng))


def clumped_counts(sites, rng):
    sites = scatter(400, rng)
    needlets = needlets_by_definition((1, 1), **sites)
    rate = 8 * np.exp(0.4 * needlets @ rng.standard_normal(needlets.shape[1]))
    counts = rng.negative_binomial(1, 1 / (1 + rate))
    return ps.Model(ps.GaussianNeedlet((1, 1)), family="poisson"), ps.field(counts, **sites)


def extra_zeros(sites, rng):
    amounts = rng.gamma(30, np.exp(0.3 * smooth(sites, rng)) / 30)
    field = ps.field(amounts * (rng.random(len(amounts)) < 0.9), **sites)
    return ps.Model(ps.Matern(kappa=1.5), family="tweedie", priors={"power": 1.6}), field


def zonal_stripes(sites, rng):
    return PLAIN, seen(smooth(sites | {"lon": sites["lon"] / 5}, rng, length=0.02), sites, rng)


def tilted_stripes(sites, rng):
    turned = {"lat": sites["lat"] - sites["lon"], "lon": (sites["lat"] + sites["lon"]) / 6}
    return PLAIN, seen(smooth(turned, rng, length=0.03), sites, rng)


def tilted_globe(sites, rng):
    covariance = ps.simulate.AxialCovariance(kernel="stationary", u=4, p=0.8)
    field = ps.simulate.axial(covariance, lat=np.arange(-50, 51, 10), n_lon=24, size=4, rng=rng)
    return ps.Matern(kappa=0.5), field + 0.1 * rng.standard_normal(field.shape)


def climate(sites, rng):
    sites = scatter(100, rng)
    values = 1.5 * smooth(sites, rng, length=0.3) + smooth(sites, rng, length=0.3, size=[20])
    return PLAIN, seen(values, sites, rng)


def persistent(sites, rng):
    sites, times = scatter(40, rng, **REGION), np.arange(10.0)
    lags = np.abs(times[:, None] - times) / 3
    values = np.linalg.cholesky((1 + lags) * np.exp(-lags)) @ smooth(sites, rng, size=[10])
    return PLAIN, seen(values, sites, rng, time=times)


def offsets(sites, rng):
    sites = scatter(60, rng)
    values = 1.5 * smooth(sites, rng, length=0.3) + smooth(sites, rng, length=0.3, size=[12])
    model = ps.Matern(kappa=1.5, along=["time"])
    return model, seen(values, sites, rng, time=np.arange(12.0))


def curved_effect(sites, rng):
    depth = 200 + 50 * smooth(sites, rng, 0.5)
    values = smooth(sites, rng) + 2 * np.exp(-(((depth - 200) / 50) ** 2))
    field = seen(values, sites, rng, 0.3, covariates={"depth": depth})
    return ps.Matern(kappa=1.5, covariates="depth"), field


# The misfit, the check that it fails, the remedy that must follow, and a mark of it in the code.
CASES = [
    (held_noise, "short_range", "free_parameters", "ps.Matern(neighbors=None, kappa=1.5)"),
    (held_mean, "mean", "free_mean", "priors={'sigma': 1.0}"),
    (too_rough, "short_range", "learn_smoothness", "ps.Matern(neighbors=None)"),
    (fine_detail, "short_range", "another_scale", "name='detail'"),
    (stormy_north, "roughness_by_latitude", "latitude_profile", "LatitudeSpline"),
    (stormy_east, "roughness_by_place", "local_variance", "LocalVariance"),
    (heavy_needlets, "tails_by_level", "learn_tails", "nu='infer'"),
    (outliers, "tails", "outlier_noise", "student_t"),
    (skewed, "skewness", "logarithms", "lognormal"),
    (clumped_counts, "dispersion", "extra_dispersion", "negative_binomial"),
    (zonal_stripes, "directional_variogram", "stretch", "along=('lat',)"),
    (tilted_stripes, "asymmetry", "stretch", "along=('southeast',)"),
    (tilted_globe, "asymmetry", "axial_symmetry", "ps.Axial()"),
    (climate, "isotropy", "anomalies", '.mean("time")'),
    (persistent, "time", "memory", "along=('time',)"),
    (offsets, "short_range", "lasting_term", "name='lasting'"),
    (extra_zeros, "zeros", "hurdle", "hurdle_gamma"),
    (curved_effect, "covariate depth", "smooth", "s(depth)"),
]
# These have to be sampled.
SLOW = extra_zeros, heavy_needlets, outliers, clumped_counts


def misfit(make):
    rng = np.random.default_rng(1)
    return make(scatter(400, rng, **REGION), rng)


@contextmanager
def chains_of(length):
    short = partialmethod(
        Declarable.fit, draws=length, tune=length, chains=1, random_seed=1, **SERIAL
    )
    with mock.patch.object(Declarable, "fit", short):
        yield


def follow(code, fit):
    names = {"ps": ps, "pm": pm, "fit": fit}
    exec(code, names)
    return names["better"]


def checked(fit):
    return ps.check(fit, size=199, rng=1, progressbar=False)


@pytest.mark.parametrize(
    ("make", "name", "mark"),
    [
        pytest.param(make, name, mark, marks=[pytest.mark.slow] * (make in SLOW))
        for make, name, _, mark in CASES
    ],
)
def test_following_the_advice_mends_the_check(make, name, mark):
    model, field = misfit(make)
    with chains_of(150):
        fit = model.fit(field) if make is clumped_counts else model.fit_mle(field)
        check = checked(fit).checks[name]
        assert check.status == "failed"
        assert mark in check.advice
        after = checked(follow(check.advice, fit)).checks
    if make in (held_mean, curved_effect):
        assert name not in after
    else:
        # A right model's p-value is this low at most once in fifty.
        assert after[name].pvalue > 0.02


@pytest.mark.parametrize(("make", "remedy"), [(x[0], x[2]) for x in CASES if x[0] in SLOW])
def test_advice_to_sample_runs(make, remedy):
    model, field = misfit(make)
    fit = made_up_fit(model, field[..., :40], 2)
    with chains_of(3):
        assert isinstance(follow(Adviser(fit)([getattr(revisions, remedy)]).code, fit), ps.Fit)


def test_no_remedy_goes_untried():
    functions = inspect.getmembers(revisions, inspect.isfunction)
    own = {k for k, x in functions if x.__module__ == revisions.__name__ and k[0] != "_"}
    assert own == {case[2] for case in CASES}


def test_the_default_fit_is_not_told_what_it_has_or_cannot_have():
    fit = ps.fit(needlet_field(80, 1, lat=(0, 40), lon=(0, 40)), method="mle", progressbar=False)
    had = [*revisions.OF_SCALE, revisions.local_variance, revisions.latitude_profile]
    refused = [revisions.learn_tails, revisions.axial_symmetry, revisions.memory]
    assert Adviser(fit)([*had, revisions.stretch("lat"), *refused]).code == ""


@pytest.mark.parametrize(("factor", "harms"), [(1.2, ()), (2, ("intervals", "simulations"))])
def test_a_small_misfit_is_called_slight(factor, harms):
    rng = np.random.default_rng(1)
    sites = scatter(200, rng)
    values = rng.standard_normal((60, 200)) * np.where(sites["lat"] > 0, factor, 1)
    fit = ps.GaussianNeedlet((0, 0)).fit_mle(ps.field(values, **sites), progressbar=False)
    check = checked(fit).checks["roughness_by_latitude"]
    assert (check.status, check.harms) == ("failed", harms)
    assert ("slight" in check.verdict) == (not harms)


def test_a_straight_effect_passes():
    model, field = misfit(curved_effect)
    depth = field["depth"].values
    straight = field - 2 * np.exp(-(((depth - 200) / 50) ** 2)) + depth / 50
    assert checked(model.fit_mle(straight)).checks["covariate depth"].status == "passed"


@pytest.mark.slow
def test_the_cod_do_not_follow_depth_in_a_straight_line():
    path = outside_data("benchmarks/pcod.csv.gz")
    field = ps.read(pd.read_csv(path)[["lat", "lon", "value", "depth"]], covariates="depth")
    with chains_of(150):
        fit = ps.Model(PLAIN, family="binomial", covariates="depth").fit(field)
        check = checked(fit).checks["covariate depth"]
        assert (check.status, check.harms[0]) == ("failed", "maps")
        assert checked(follow(check.advice, fit)).checks["covariate depth"].pvalue > 0.02


def test_advice_to_a_laplace_fit_keeps_its_method_and_its_raster():
    model, field = misfit(curved_effect)
    model = replace(model, covariates={"depth": None, "height": ps.data.relief()})
    fit = model.fit(field[:120], method="laplace", random_seed=1, progressbar=False)
    better = follow(Adviser(fit)([revisions.smooth("depth")]).code, fit)
    assert better.state.quality
    means = better.predict_summary(lat=[45, 45], lon=[20, 20], covariates={"depth": [130, 200]})[
        "mean"
    ]
    assert abs(means[1] - means[0]) > 0.5
