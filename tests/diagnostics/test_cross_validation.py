from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import pymc_sphere as ps
from pymc_sphere.diagnostics import held_out
from tests.helpers import matern_by_definition, needlet_field, scatter, unit_vectors

QUICK = {"mle": True, "rng": 1, "progressbar": False}
FIELD = needlet_field(60, 1)
KNOWN = {"sigma": 1.5, "length_scale": 0.6, "tau": 0.4}


@pytest.fixture
def begun(monkeypatch):
    """The tasks that were begun. None is fitted, and the second fails."""
    tasks = []

    def run(task):
        tasks.append(task)
        if len(tasks) == 2:
            raise RuntimeError("no luck")

    monkeypatch.setattr(held_out, "run", run)
    return tasks


def test_kriging_by_hand_on_a_grid_with_replicates_gaps_and_a_covariate():
    rng = np.random.default_rng(1)
    height, values = rng.normal(size=(5, 8)), rng.normal(size=(3, 5, 8))
    height[0, 0] = values[0, 1, :4] = values[2, :, 5] = np.nan
    values[1] = np.nan
    lat, lon = np.linspace(-60, 60, 5), np.arange(8) * 45
    field = ps.field(values, lat=lat, lon=lon, covariates={"height": height})
    field = field.assign_coords(time=[30, 20, 10])
    model = ps.Matern(kappa=1.5, covariates=["height"], priors=KNOWN | {"beta": [0.2, 0.5]})
    west, tests = field.lon < 200, {"near": field.lon == 225, "far": field.lon > 225}
    with pytest.warns(UserWarning, match="Dropped") as caught:
        result = ps.cross_validate(
            {"m": model}, field, split=[(west, tests), (~west, west)], **QUICK
        )
    assert len(caught) == 1

    grid = dict(zip(["lon", "lat"], map(np.ravel, np.meshgrid(lon, lat)), strict=True))
    covariance = 1.5**2 * matern_by_definition(grid, grid, 1.5, 0.6) + 0.4**2 * np.eye(40)
    residuals = dict(zip([30, 20, 10], (values - 0.2 - 0.5 * height).reshape(3, 40), strict=True))
    points, vectors = result.pointwise.sel(model="m"), unit_vectors(**grid)
    assert points.sizes["point"] == np.isfinite(values + height).sum()
    table = points[["pit", "mae"]].to_dataframe()
    for row in table.itertuples():
        residual, train = residuals[row.time], (grid["lon"] < 200) == (row.split == 0)
        known = train & np.isfinite(residual)
        weights = np.linalg.solve(covariance[known][:, known], covariance[row.site, known])
        sd = np.sqrt(covariance[row.site, row.site] - weights @ covariance[row.site, known])
        error = residual[row.site] - weights @ residual[known]
        assert_allclose([row.mae, row.pit], [abs(error), norm.cdf(error / sd)], atol=1e-6)
        nearest = (vectors[train & np.isfinite(height.ravel())] @ vectors[row.site]).max()
        assert_allclose(row.distance, np.degrees(np.arccos(nearest)))
        assert (row.lat, row.lon) == (grid["lat"][row.site], grid["lon"][row.site])
        assert row.range == ("all" if row.split else "near" if row.lon == 225 else "far")
    assert_allclose(result.scores["mae"][0].to_series(), table.groupby("range")["mae"].mean())


def test_sampled_scores_match_draws_and_poor_chains_warn_once(monkeypatch):
    fits, fit = [], ps.Needlet.fit

    def keep(*arguments, **options):
        fits.append(fit(*arguments, **options))
        return fits[-1]

    monkeypatch.setattr(ps.Needlet, "fit", keep)
    models = {nu: ps.Needlet(levels=(0, 0), nu=nu) for nu in (2.5, 4)}
    test = FIELD.lon > 270
    with pytest.warns(ps.ConvergenceWarning, match=r"2 of 2 fits.*Raise draws") as caught:
        result = ps.cross_validate(
            models, FIELD, split=[(~test, test)], draws=25, tune=10, chains=1, **QUICK
        )
    assert len(caught) == 1
    assert "2 of 2 fits" in repr(result)
    assert result.models[result.best].nu == result.best

    held, rng = FIELD[test], np.random.default_rng(1)
    assert_array_equal(fits[0].field[0], FIELD[~test])
    means = fits[0].predict(lat=held.lat, lon=held.lon, noise=False)[0, :, 0].values
    tau = fits[0].idata["posterior"]["tau"].values[0, :, None]
    draws = means + tau * rng.standard_normal((1600, *means.shape))
    expected, found = ps.score(draws, held.values, pointwise=True), result.pointwise.isel(model=0)
    # A mean of 40,000 draws errs by 0.005 sd, and their 5% quantile by 0.01 sd. The quantiles under
    # test are of 4,000 stratified values, and at worst err by 0.035 sd.
    sd = draws.std()
    for name, error in ("mae", 0.005 * sd), ("crps", 0.015 * sd), ("length", 0.05 * sd):
        assert_allclose(found[name], expected[name], atol=4 * error, err_msg=name)
    assert_allclose(found["pit"], expected["pit"], atol=4 * 0.008)


def test_threads_and_other_models_change_nothing():
    models = {k: ps.Matern(kappa=k, priors=KNOWN) for k in (0.5, 1.5)}
    options = {"split": "strip", "strip": (0, 60), "folds": 1, **QUICK}
    alone = ps.cross_validate({1.5: models[1.5]}, FIELD, **options)
    with ThreadPoolExecutor(3) as pool:
        both = ps.cross_validate(models, FIELD, executor=pool, **options)
    xr.testing.assert_identical(both.pointwise.sel(model=["1.5"]), alone.pointwise)
    assert list(both.scores["range"]) == ["short", "long"]


def test_levels_are_settled_once_and_an_error_cancels_the_rest(begun):
    # The whole field is dense enough for level 4, and half of it is not.
    field = ps.field(np.random.default_rng(1).normal(size=2400), **scatter(2400, 1))
    with pytest.raises(RuntimeError, match="no luck") as caught:
        ps.cross_validate({"t": ps.Needlet()}, field, folds=3, **QUICK)
    assert "'t' and the training sites of split 1" in caught.value.__notes__[0]
    assert [task.model.levels for task in begun] == [(2, 4)] * 2
    assert len({task.sampling["random_seed"] for task in begun}) == 2


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_replicate_with_no_training_values_is_left_out():
    field = needlet_field(40, 1, replicates=3)
    train = np.arange(40) < 30
    field[0, train] = np.nan
    with pytest.warns(UserWarning, match="Left out 10 held-out"):
        result = ps.cross_validate(
            {"m": ps.Matern(kappa=1, priors=KNOWN)}, field, split=[(train, ~train)], **QUICK
        )
    assert_array_equal(result.pointwise["observed"], field.values[1:, ~train].T.ravel())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"models": ps.Matern()}, TypeError, "dict of models"),
        ({"models": {"m": ps.Matern}}, TypeError, "dict of models"),
        ({"models": {}}, TypeError, "dict of models"),
        ({"models": {1: ps.Matern(), "1": ps.Matern()}}, ValueError, "differ as text"),
        ({"split": "blocks"}, ValueError, "'random', 'block', 'strip'"),
        ({"blocks": 10}, ValueError, "option of split='block'"),
        ({"executor": 4}, TypeError, "ProcessPoolExecutor"),
        ({"draws": 0}, ValueError, "draws"),
        ({"split": "strip", "train_size": 5}, ValueError, "split 0.*at least 10"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        ps.cross_validate(**{"models": {"m": ps.Matern()}, "field": FIELD, **options})


@pytest.mark.parametrize("gear", [["trap"] + ["trawl"] * 23, [True] + [False] * 23])
def test_a_covariate_that_is_constant_in_training_leaves_that_split(gear):
    sites, first = scatter(24, 0), np.arange(24) < 12
    values = np.sin(np.radians(sites["lat"])) + np.random.default_rng(0).normal(0, 0.1, 24)
    field = ps.field(values, **sites, covariates={"gear": gear})
    models = {"gear": ps.Matern(kappa=1.5, covariates=["gear"]), "plain": ps.Matern(kappa=1.5)}
    with pytest.warns(UserWarning, match="Left out 1 held-out values"):
        result = ps.cross_validate(models, field, split=[(~first, first)], mle=True)
    assert list(result.pointwise["site"]) == list(range(1, 12))
    assert_allclose(*result.pointwise["crps"])


def test_a_forecast_of_new_categories_is_refused_by_name():
    year = np.repeat([2011, 2012, 2013], 12)
    covariates = {"survey": year.astype(str)}
    field = ps.field(np.arange(36.0), **scatter(36, 0), time=year, covariates=covariates)
    models = {"m": ps.Matern(kappa=1.5, along=["time"], covariates=["survey"])}
    with pytest.raises(ValueError, match=r"category of 'survey' .* \['2013'\]"):
        ps.cross_validate(models, field, split="forecast", folds=1, mle=True)
