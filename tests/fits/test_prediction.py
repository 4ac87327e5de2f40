import numpy as np
import pytest
import xarray as xr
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

pytestmark = short_chains

FIELD = needlet_field(50, 0, replicates=2).assign_coords(time=["a", "b"])
NEW = scatter(50, 1) | {"covariates": {"height": np.linspace(0, 9, 50)}}
OPTIONS = {"profile": ps.CovariateProfile(["height"]), "covariates": ["height"], "mean_degree": 0}
SAMPLE = ["chain", "draw"]


@pytest.fixture(scope="module")
def needlet_fit():
    return ps.Needlet(levels=(0, 1), nu=5, **OPTIONS).fit(FIELD, **SHORT | {"draws": 500})


@pytest.fixture(scope="module")
def matern_fit():
    return ps.Matern(**OPTIONS).fit(FIELD, **SHORT | {"draws": 500})


@pytest.fixture(scope="module")
def kriging_fit():
    return ps.GaussianNeedlet(levels=(0, 1), **OPTIONS).fit_mle(FIELD)


@pytest.fixture(params=["needlet_fit", "matern_fit", "kriging_fit"])
def fit(request):
    return request.getfixturevalue(request.param)


def standardised(height):
    return (height - FIELD.height.to_numpy().mean()) / FIELD.height.to_numpy().std()


def test_needlet_draws_come_from_the_fitted_coefficients(needlet_fit):
    post, height = needlet_fit.idata.posterior, NEW["covariates"]["height"]
    beta, eta = post["beta"].to_numpy()[:, :, None], post["eta"].to_numpy()[:, :, None]
    field = post["c"].to_numpy() @ needlets_by_definition((0, 1), NEW["lat"], NEW["lon"]).T
    expected = beta[..., :1] + beta[..., 1:] * height + np.exp(eta * standardised(height)) * field
    assert_allclose(needlet_fit.predict(**NEW, noise=False), expected, atol=1e-10)


def test_matern_mean_is_the_average_of_dense_kriging(matern_fit):
    old, new = {k: FIELD[k].to_numpy() for k in ("lat", "lon")}, {k: NEW[k] for k in ("lat", "lon")}
    heights = FIELD.height.to_numpy(), NEW["covariates"]["height"]
    post, means = matern_fit.idata.posterior.to_dataset().stack(sample=SAMPLE), []
    chosen = np.flatnonzero(np.isin(post["tau"], matern_fit.state.predictor.sets["tau"]))
    # A chain may stay where it is, while it draws β afresh.
    chosen = chosen[np.isin(post["beta"][0, chosen], matern_fit.state.predictor.sets["beta"])]
    assert len(chosen) == 100
    for index in chosen:
        at = {name: values.to_numpy() for name, values in post.isel(sample=index).items()}
        shape = at["kappa"], at["length_scale"]
        sd_old, sd_new = (at["sigma"] * np.exp(at["eta"] * standardised(h)) for h in heights)
        mean_old, mean_new = (at["beta"][0] + at["beta"][1] * h for h in heights)
        among = np.outer(sd_old, sd_old) * matern_by_definition(old, old, *shape)
        cross = np.outer(sd_old, sd_new) * matern_by_definition(old, new, *shape)
        weights = np.linalg.solve(among + at["tau"] ** 2 * np.eye(50), cross)
        means.append(mean_new + (FIELD.to_numpy() - mean_old) @ weights)
    assert_allclose(matern_fit.predict_summary(**NEW)["mean"], np.mean(means, axis=0), atol=1e-4)


@pytest.mark.parametrize("noise", [True, False])
def test_summary_agrees_with_the_draws(fit, noise):
    draws, summary = fit.predict(**NEW, noise=noise, rng=1), fit.predict_summary(**NEW, noise=noise)
    assert draws.dims == ("chain", "draw", "time", "site")
    assert list(draws.time) == ["a", "b"]
    assert draws.attrs["units"] == summary["sd"].attrs["units"] == "m/s"
    error = 4.5 / np.sqrt(1000)
    assert np.abs((draws.mean(SAMPLE) - summary["mean"]) / summary["sd"]).max() < error
    assert np.abs(draws.std(SAMPLE) / summary["sd"] - 1).max() < error
    below, p = (draws < summary["quantiles"]).mean(SAMPLE), summary["quantile"]
    assert (np.abs(below - p) / np.sqrt(p * (1 - p))).max() < 1.2 * error


def test_noise_adds_tau_squared_also_at_the_fitted_sites(fit):
    sites = {"lat": FIELD.lat, "lon": FIELD.lon, "covariates": {"height": FIELD.height}}
    noisy, clean = (fit.predict_summary(**sites, noise=noise)["sd"] ** 2 for noise in (True, False))
    tau = fit.estimates["tau"] if isinstance(fit, ps.MLEFit) else fit.idata.posterior["tau"]
    squares = tau.to_numpy() ** 2
    # The Matérn averages over 100 of the draws.
    assert_allclose(noisy - clean, squares.mean(), atol=1e-12 + 4 * squares.std() / 10)
    assert (clean > 0).all()


def test_a_site_does_not_depend_on_its_company_or_its_spelling(fit):
    together = fit.predict_summary(**NEW)
    xr.testing.assert_allclose(together, fit.predict_summary(**NEW, chunk_size=17), rtol=1e-7)
    alone = fit.predict_summary(
        lat=NEW["lat"][0], lon=NEW["lon"][0] - 360, covariates={"height": 0}
    )
    assert alone.lon.item() < 0
    for name in together:
        assert_allclose(alone[name], together[name][..., :1], rtol=1e-7)


def test_seeds(fit):
    for method in fit.predict, fit.simulate:
        assert method(**NEW, rng=1).equals(method(**NEW, rng=np.random.default_rng(1)))
        assert not method(**NEW, rng=1).equals(method(**NEW, rng=2))


def test_grids(fit):
    lat, lon = [30.0, -10.0], [-170.0, 0.0, 20.0]
    height = xr.DataArray(np.arange(6.0).reshape(3, 2), {"lon": lon, "lat": lat})
    flat = fit.predict_summary(
        lat=np.repeat(lat, 3), lon=np.tile(lon, 2), covariates={"height": height.T.values.ravel()}
    )
    by_flag = fit.predict_summary(
        lat=lat, lon=lon, grid=True, covariates={"height": height.T.values}
    )
    by_dims = fit.predict_summary(lat=height.lat, lon=height.lon, covariates={"height": height})
    assert by_flag["mean"].dims == ("time", "lat", "lon")
    assert_allclose(by_flag["mean"].values.ravel(), flat["mean"].values.ravel())
    xr.testing.assert_identical(by_flag, by_dims)
    labelled = fit.predict_summary(lat=lat, lon=lon, grid=True, covariates={"height": height})
    xr.testing.assert_identical(by_flag, labelled)


def test_simulation_is_algorithm_2():
    fixed = {"sigma": [1.0, 0.5], "beta": 7.0, "eta": 0.5}
    profile = ps.CovariateProfile(["height"], center=[0], scale=[1])
    fit = ps.Needlet(levels=(0, 1), nu=3, profile=profile, priors=fixed).fit(FIELD, **SHORT)
    ours = fit.simulate(lat=[10, 40], lon=[0, 0], covariates={"height": [0, 2]}, size=3000, rng=1)
    assert ours.dims == ("time", "site")
    level = ps.sphere.NeedletFrame((0, 1)).level
    c = stats.t(3).rvs((20000, len(level)), random_state=2) * 0.5**level
    expected = 7 + np.exp([0, 1]) * (c @ needlets_by_definition((0, 1), [10, 40], [0, 0]).T)
    for contrast in [1, 0], [0, 1], [np.e, -1]:
        assert stats.ks_2samp(ours.values @ contrast, expected @ contrast).pvalue > 0.001


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lat": [0, 1, 2]}, "grid=True"),
        ({"lat": [0, 95]}, "swapped"),
        ({"lat": [0, np.nan]}, "missing"),
        ({"covariates": None}, "needs \\['height'\\]"),
        ({"covariates": {"height": [1, 2, 3]}}, "one value per site"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"chunk_size": 0}, "chunk_size"),
    ],
)
def test_bad_requests(kriging_fit, options, message):
    request = {"lat": [0, 1], "lon": [0, 1], "covariates": {"height": [1, 2]}} | options
    with pytest.raises(ValueError, match=message):
        kriging_fit.predict_summary(**request)


@pytest.mark.parametrize("method", ["predict", "predict_summary", "simulate"])
def test_a_huge_grid_is_refused_before_it_is_built(kriging_fit, method, monkeypatch):
    monkeypatch.setattr(np, "meshgrid", lambda *_, **__: pytest.fail("The grid was built."))
    lat, lon = np.linspace(-90, 90, 200_000), np.linspace(0, 360, 400_000)
    with pytest.raises(MemoryError, match=r"80,000,000,000 sites would need"):
        getattr(kriging_fit, method)(lat=lat, lon=lon, grid=True)
