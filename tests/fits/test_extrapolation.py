"""Warnings about a mean that the data cannot tell apart, or hardly support."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sphere as ps
from tests.helpers import made_up_fit, scatter

RNG = np.random.default_rng(0)
SITES = scatter(60, RNG, lat=(30, 45), lon=(-75, -60))
REGION = np.array(list("abcd") * 15)
HEIGHT, DAY = RNG.uniform(0, 2, 60), RNG.uniform(0, 90, 60)
COLUMNS = {
    "height": HEIGHT,
    "feet": (3281 * HEIGHT + 10).astype("f4"),
    "slope": HEIGHT + 0.05 * RNG.normal(size=60),
    "region": REGION,
    "zone": np.where(REGION < "c", "north", "south"),
    "sine": np.sin(np.radians(SITES["lat"])),
    "elapsed": DAY / 7,
}
FIELD = ps.field(RNG.normal(size=60), **SITES, time=DAY, covariates=COLUMNS)
HERE = {"lat": [35, 40], "lon": [-70, -65]}


def warned(call, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(**options)
    return [str(x.message) for x in caught if issubclass(x.category, UserWarning)]


@pytest.mark.parametrize(
    ("options", "cause", "spare"),
    [
        ({"covariates": ["zone", "region"]}, "'zone' repeats 'region'", "zone"),
        ({"covariates": ["height", "region", "feet"]}, "'feet' repeats 'height'", "feet"),
        ({"covariates": ["sine"], "mean_degree": 1}, "'sine' repeats the harmonics", "sine"),
        ({"covariates": ["elapsed"], "trend": True}, "'elapsed' repeats the trend", "elapsed"),
    ],
)
def test_a_rank_deficient_mean_is_named_with_a_remedy_that_works(options, cause, spare):
    (message,) = warned(ps.Matern(kappa=1.5, **options).build, field=FIELD)
    assert f"{cause}. " in message
    assert f"Leave {spare!r} out" in message
    options |= {"covariates": [name for name in options["covariates"] if name != spare]}
    assert not warned(ps.Matern(kappa=1.5, **options).build, field=FIELD)


def test_a_fit_warns_of_nested_factors_once():
    model = ps.Matern(kappa=1.5, covariates=["region", "zone"])
    messages = warned(model.fit_mle, field=FIELD, progressbar=False)
    assert sum("rank deficient" in message for message in messages) == 1


def test_regional_harmonics_and_correlated_covariates_are_not_rank_deficient():
    model = ps.Matern(kappa=1.5, mean_degree=4, season=365, covariates=["height", "slope"])
    assert not warned(model.build, field=FIELD)


@pytest.mark.parametrize("method", ["predict", "predict_summary", "simulate"])
@pytest.mark.parametrize(
    ("options", "near", "far", "cause"),
    [
        (
            {"covariates": ["height"]},
            {"covariates": {"height": [-1, 3.5]}},
            {"covariates": {"height": [1, 800]}},
            "'height' is far outside its fitted range",
        ),
        (
            {"mean_degree": 2},
            {"lat": [30, 45], "lon": [-75, -60]},
            {"lat": [35, -10], "lon": [-70, -65]},
            "harmonics are extrapolated",
        ),
        ({"trend": True}, {"time": [-30, 150]}, {"time": [50, 400]}, "trend is extrapolated"),
        ({"season": 365}, {"time": [100, 410]}, {"time": [50, 220]}, "season is extrapolated"),
        (
            {"covariates": ["region", "zone"]},
            {"covariates": {"region": ["a", "d"], "zone": ["north", "south"]}},
            {"covariates": {"region": ["a", "d"], "zone": "north"}},
            "in a way that the data never do",
        ),
    ],
)
def test_a_far_extrapolation_is_named_once(method, options, near, far, cause):
    predict = getattr(made_up_fit(ps.Matern(kappa=1.5, **options), FIELD, 1), method)
    assert not warned(predict, **HERE | near)
    (message,) = warned(predict, **HERE | far)
    assert cause in message
    assert message.count("1 of 2 points") == 1


def test_a_stationary_field_is_quiet_anywhere():
    fit = made_up_fit(ps.Matern(kappa=1.5), FIELD, 1)
    assert not warned(fit.predict_summary, lat=[-90, 0], lon=[0, 100])


@pytest.mark.parametrize("sigma", [1.0, 6.0])
def test_a_lognormal_mean_that_its_tail_dominates(sigma):
    fixed = {"sigma": sigma, "length_scale": 0.05, "tau": 0.1, "beta": 0.0}
    model = ps.Model(ps.Matern(kappa=1.5), family="lognormal", priors=fixed)
    fit = made_up_fit(model, np.exp(FIELD), 1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        far = fit.predict_summary(lat=[-40, SITES["lat"][0]], lon=[100, SITES["lon"][0]]).isel(
            site=0
        )
    expected = [True] if sigma > 1 else []
    assert ["1 of 2" in str(x.message) and "median" in str(x.message) for x in caught] == expected
    variance = sigma**2 + 0.01
    assert_allclose(far["mean"], np.exp(variance / 2), rtol=1e-6)
    assert_allclose(far["sd"], np.sqrt(np.expm1(variance) * np.exp(variance)), rtol=1e-6)


def test_a_mean_of_counts_that_one_draw_dominates():
    counts = FIELD.copy(data=np.arange(60.0) % 5)
    model = ps.Model(ps.Matern(kappa=1.5), family="poisson")
    sigma, short = np.ones((2, 20)), np.full((2, 20), 0.01)
    far = {"lat": -40, "lon": 100, "noise": False}
    fit = made_up_fit(model, counts, 20, sigma=sigma, length_scale=short)
    assert not warned(fit.predict_summary, **far)
    sigma[0, 0] = 7
    fit = made_up_fit(model, counts, 20, sigma=sigma, length_scale=short)
    (message,) = warned(fit.predict_summary, **far)
    assert "Use the median" in message
    assert not warned(fit.predict_summary, **far, terms=["matern"])


def test_plots_do_not_warn_of_points_that_they_chose():
    along = ps.field(RNG.normal(size=30), lat=np.linspace(0, 20, 30), lon=np.linspace(0, 20, 30))
    fit = made_up_fit(ps.Matern(kappa=1.5, mean_degree=1), along, 1)
    assert warned(fit.predict_summary, lat=0, lon=20)
    assert not warned(ps.plots.plot_terms, fit=fit, terms=["mean"], progressbar=False)


@pytest.mark.parametrize(
    ("family", "link", "rate"),
    [
        ({"family": "lognormal"}, "logarithm", {"long_name": "cod", "units": "fish"}),
        ({"family": "poisson", "exposure": "n"}, "log rate", {"long_name": "cod per unit of n"}),
        (
            {"family": "binomial", "trials": "n"},
            "log odds",
            {"long_name": "probability of cod", "units": "1"},
        ),
    ],
)
def test_only_results_on_the_datas_scale_keep_its_units(family, link, rate):
    columns = {"n": np.full(60, 9)}
    field = ps.field(1 + np.arange(60) % 5, **SITES, covariates=columns, name="cod", units="fish")
    fit = made_up_fit(ps.Model(ps.Matern(kappa=1.5), **family), field, 2)
    placed = {"grid_mapping": "crs"}
    on_link = {"long_name": f"{link} of cod", "units": "1"}
    assert fit.predict(**HERE, terms=["matern"]).attrs == on_link | placed
    part = fit.predict_summary(**HERE, terms=["mean"])["sd"]
    assert (part.units, f"{link} of cod" in part.long_name) == ("1", True)
    assert fit.simulate(**HERE).attrs == rate | placed
    given = {"n": 4} if len(family) > 1 else None
    assert fit.simulate(**HERE, covariates=given).units == "fish"
