"""`predict_area`, against dense algebra at every point of the regions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import expit

import pymc_sphere as ps
from pymc_sphere.engine.covariances import areas, windows
from pymc_sphere.fits import maximum
from pymc_sphere.inference.plan import solvers
from tests.helpers import made_up_fit, needlets_by_definition, scatter, unit_vectors

QUIET, DRAWS = {"progressbar": False}, 6000
KERNEL = {"sigma": 1.2, "length_scale": 0.4}
SPLINE = ps.NaturalSpline(knots=[])
POINTS = scatter(90, 5)
#: Three regions that overlap, as weights on the same points.
WEIGHTS = np.random.default_rng(6).gamma(2, size=(3, 90)) * [
    np.ones(90),
    POINTS["lat"] > 0,
    POINTS["lon"] < 150,
]
SHARES = WEIGHTS / WEIGHTS.sum(axis=1, keepdims=True)
REGIONS = [ps.field(own, **POINTS) for own in WEIGHTS]


@pytest.fixture(autouse=True)
def many_draws(monkeypatch):
    monkeypatch.setattr(maximum, "_DRAWS", DRAWS)


def matern(first, second, lag=None):
    squares = cdist(
        unit_vectors(first["lat"], first["lon"]),
        unit_vectors(second["lat"], second["lon"]),
        "sqeuclidean",
    )
    squares = squares / 0.16 + (
        0 if lag is None else (first["time"][:, None] - second["time"]) ** 2 / lag**2
    )
    return 1.44 * (1 + np.sqrt(squares)) * np.exp(-np.sqrt(squares))


def needlets(first, second):
    left, right = (needlets_by_definition((0, 0), x["lat"], x["lon"]) for x in (first, second))
    return 0.64 * left @ right.T


def profiled(covariance):
    def scaled(first, second):
        left, right = (np.exp(0.5 * SPLINE.basis(lat=x["lat"])[:, 0]) for x in (first, second))
        return left[:, None] * covariance(first, second) * right

    return scaled


def exact(covariance, old, values, new, weights):
    """Universal kriging of weighted sums, with noise of sd 0.3 and an unknown constant."""
    inverse = np.linalg.inv(covariance(old, old) + 0.09 * np.eye(len(values)))
    cross, total = weights @ covariance(new, old), inverse.sum()
    left = weights.sum(axis=1) - cross @ inverse.sum(axis=1)
    mean = cross @ inverse @ values + left * (inverse @ values).sum() / total
    joint = weights @ covariance(new, new) @ weights.T - cross @ inverse @ cross.T
    return mean, joint + np.outer(left, left) / total


def assert_drawn_from(draws, mean, covariance, slack=0.0):
    """Whiten the draws. Their moments have the errors of so many normals, and any `slack`."""
    draws = np.reshape(draws, (-1, len(mean)))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    error = 4.5 / len(draws) ** 0.5
    assert_allclose(white.mean(axis=1), 0, atol=error + slack)
    assert_allclose(np.cov(white), np.eye(len(mean)), atol=error * 2**0.5 + slack)


def simulated(covariance, sites):
    count, rng = len(sites["lat"]), np.random.default_rng(1)
    return 2 + np.linalg.cholesky(covariance(sites, sites) + 0.09 * np.eye(count)) @ rng.normal(
        size=count
    )


def fitted(terms, values, sites, **options):
    model = ps.Model(terms, mean_degree=0, priors={"tau": 0.3}, **options)
    return model.fit_mle(ps.field(values, **sites), **QUIET)


def kernel(**options):
    return ps.Matern(kappa=1.5, **{"priors": KERNEL} | options)


def basis(**options):
    return ps.GaussianNeedlet((0, 0), **{"priors": {"sigma": 0.8}} | options)


def force(monkeypatch, way):
    """Make a small problem take the path of a large one."""
    if way != "dense":
        monkeypatch.setattr(areas, "FEW_NODES", 10**6 if way == "blocks" else 0)
    if way in ("windows", "patches", "blocks"):
        monkeypatch.setattr(solvers, "MOST_KRIGED", 50)
    if way in ("patches", "blocks"):
        monkeypatch.setattr(windows, "MOST_KRIGED", 0)
    if way == "simulated":
        monkeypatch.setattr(areas, "_MOST_PAIRS", 0)


class Own(ps.KernelTerm):
    """The same Matérn, as a user would write it."""

    def default_priors(self, scale, extent):
        return {}

    def evaluate(self, parameters, pairs, xp):
        return 1.44 * (1 + pairs.chord / 0.4) * xp.exp(-pairs.chord / 0.4)


IN_SPACE = {
    "dense": (kernel(), matern),
    "dense, a user's term": (Own(), matern),
    "dense, a profile": (kernel(profile=SPLINE, priors=KERNEL | {"eta": [0.5]}), profiled(matern)),
    "dense, a sum": (kernel() + basis(), lambda *x: matern(*x) + needlets(*x)),
    "dense, needlets": (
        basis(profile=SPLINE, priors={"sigma": 0.8, "eta": [0.5]}),
        profiled(needlets),
    ),
    "simulated": (kernel(), matern),
    "simulated, a sum": (kernel() + basis(), lambda *x: matern(*x) + needlets(*x)),
    "windows": (
        kernel(neighbors=24, profile=SPLINE, priors=KERNEL | {"eta": [0.5]}),
        profiled(matern),
    ),
    "patches": (kernel(neighbors=24), matern),
    "blocks": (kernel(neighbors=24), matern),
}


@pytest.mark.parametrize("case", IN_SPACE)
def test_regions_have_the_joint_distribution_of_dense_kriging(case, monkeypatch):
    (terms, covariance), way = IN_SPACE[case], case.partition(",")[0]
    force(monkeypatch, way)
    values = simulated(covariance, sites := scatter(400, 2, lat=(-50, 90)))
    draws = fitted(terms, values, sites).predict_area(REGIONS, rng=3, **QUIET)
    assert draws.dims == ("chain", "draw", "region")
    assert_drawn_from(
        draws.values, *exact(covariance, sites, values, POINTS, SHARES), 0.02 * (way != "dense")
    )


def at_times(sites, times):
    columns = {name: np.tile(x, len(times)) for name, x in sites.items()}
    return columns | {"time": np.repeat(times, len(sites["lat"])).astype(float)}


def in_time(first, second):
    return matern(first, second, 2.0) + 0.25 * matern(first, second) / 1.44


def autoregressive(first, second):
    return needlets(first, second) * 0.7 ** abs(first["time"][:, None] - second["time"])


def moving(**options):
    own = kernel(along=["time"], priors=KERNEL | {"along_scale": [2.0]}, **options)
    return own + kernel(name="lasting", priors=KERNEL | {"sigma": 0.5}, **options)


AR1 = basis(time=ps.AR1(), priors={"sigma": 0.8, "rho": 0.7})
IN_TIME = {
    "dense": (moving(), in_time),
    "simulated": (moving(), in_time),
    "windows": (moving(neighbors=24), in_time),
    "patches": (moving(neighbors=24), in_time),
    "dense, Kalman": (AR1, autoregressive),
    "dense, a series beside a kernel": (AR1 + kernel(), lambda *x: autoregressive(*x) + matern(*x)),
}


@pytest.mark.parametrize("case", IN_TIME)
def test_times_are_drawn_jointly_before_between_and_after_the_datas(case, monkeypatch):
    (terms, covariance), way = IN_TIME[case], case.partition(",")[0]
    force(monkeypatch, way)
    sites = at_times(scatter(25, 2, lat=(-30, 90)), np.arange(30))
    values, times = simulated(covariance, sites), [-1, 3, 4, 4.5, 17, 31]
    draws = fitted(terms, values, sites).predict_area(REGIONS[:2], time=times, rng=3, **QUIET)
    assert draws.dims == ("chain", "draw", "time", "region")
    assert draws["time"].values.tolist() == times
    weights = np.kron(np.eye(len(times)), SHARES[:2])
    law = exact(covariance, sites, values, at_times(POINTS, times), weights)
    assert_drawn_from(draws.values, *law, 0.05 * (way != "dense"))


@pytest.mark.slow
@pytest.mark.parametrize("memory", [10.0, 60.0])
def test_windows_keep_the_long_memory_that_a_trend_depends_on(memory):
    sites = at_times(scatter(20, 2, lat=(-10, 90)), times := np.arange(300))
    values, found = simulated(lambda *x: matern(*x, 1.0) + matern(*x, memory) / 4, sites), []
    for neighbors in None, 24:
        options = {"along": ["time"], "neighbors": neighbors, "refine": bool(neighbors)}
        quick = kernel(priors=KERNEL | {"along_scale": [1.0]}, **options)
        slow = kernel(priors=KERNEL | {"sigma": 0.6, "along_scale": [memory]}, **options)
        draws = fitted(quick + slow, values, sites).predict_area(REGIONS[0], rng=1, **QUIET)
        contrasts = [times == 150, (times == 151) - 1.0 * (times == 150), times - 149.5, times >= 0]
        found.append(draws.values[0] @ np.transpose(contrasts))
    dense, windowed = found
    assert_allclose((windowed.mean(axis=0) - dense.mean(axis=0)) / dense.std(axis=0), 0, atol=0.1)
    assert_allclose(windowed.std(axis=0), dense.std(axis=0), rtol=0.1)


@pytest.mark.parametrize("way", ["windows", "patches"])
def test_a_short_range_needs_no_inducing_points(way, monkeypatch):
    force(monkeypatch, way)

    def short(first, second):
        apart = cdist(*(unit_vectors(x["lat"], x["lon"]) for x in (first, second))) / 0.02
        return 1.44 * (1 + apart) * np.exp(-apart)

    values = simulated(short, sites := scatter(600, 2))
    fit = fitted(kernel(neighbors=24, priors=KERNEL | {"length_scale": 0.02}), values, sites)
    draws = fit.predict_area(REGIONS, rng=3, **QUIET)
    assert_drawn_from(draws.values, *exact(short, sites, values, POINTS, SHARES), 0.02)


def test_a_lognormal_mean_by_patches_is_that_of_dense_kriging(monkeypatch):
    force(monkeypatch, "patches")
    values = simulated(matern, sites := scatter(400, 2))
    fit = fitted(kernel(neighbors=24), np.exp(values), sites, family="lognormal")
    mean, covariance = exact(matern, sites, values, POINTS, np.eye(90))
    expected = SHARES @ np.exp(mean + covariance.diagonal() / 2 + 0.045)
    draws = fit.predict_area(REGIONS, rng=1, **QUIET).values[0]
    assert_allclose((draws.mean(axis=0) - expected) / draws.std(axis=0), 0, atol=0.08)


def test_the_ring_solver_agrees_with_its_own_draws_at_the_points():
    fit = ps.Axial().fit_mle(ps.data.winds()[0, 6:70:6, ::12], **QUIET)
    assert "rings" in fit.plan.solver
    points = fit.predict(**POINTS, noise=False, rng=1, **QUIET).values[0] @ SHARES.T
    draws = fit.predict_area(REGIONS, rng=2, **QUIET).values
    assert_drawn_from(draws, points.mean(axis=0), np.cov(points.T), 4.5 / DRAWS**0.5)


def test_a_posteriors_draws_are_the_sums_of_its_fields():
    field = ps.field(np.random.default_rng(1).normal(size=(2, 40)), **scatter(40, 2))
    fit = made_up_fit(ps.Needlet((0, 0), profile=SPLINE), field, 20)
    fields = fit.predict(**POINTS, noise=False, **QUIET)
    totals = fit.predict_area(REGIONS, total=True, **QUIET)
    assert_allclose(totals, fields.values @ WEIGHTS.T)
    assert_allclose(
        fit.predict_area(REGIONS[1], time=1, **QUIET), fields[:, :, 1].values @ SHARES[1]
    )


def test_replicates_with_gaps_each_take_their_own_weights():
    sites, rng = scatter(60, 2), np.random.default_rng(1)
    values = np.where(rng.random((3, 60)) < 0.2, np.nan, rng.normal(size=(3, 60)))
    model = ps.Model(kernel(), mean_degree=None, priors={"tau": 0.3})
    with pytest.warns(UserWarning, match="Dropped"):
        fit = model.fit_mle(ps.field(values, **sites, time=[5, 6, 7]), **QUIET)
    changing = fit.predict_area(ps.field(WEIGHTS[::-1], **POINTS, time=[7, 6, 5]), rng=1, **QUIET)
    steady = fit.predict_area(REGIONS, rng=2, **QUIET)
    for k, own in enumerate(values):
        old = {name: x[~np.isnan(own)] for name, x in sites.items()}
        inverse = np.linalg.inv(matern(old, old) + 0.09 * np.eye(len(old["lat"])))
        cross = SHARES @ matern(POINTS, old)
        mean = cross @ inverse @ own[~np.isnan(own)]
        joint = SHARES @ matern(POINTS, POINTS) @ SHARES.T - cross @ inverse @ cross.T
        assert_drawn_from(steady.values[:, :, k], mean, joint)
        assert_drawn_from(changing.sel(time=5 + k).values, mean[[k]], joint[np.ix_([k], [k])])


@pytest.mark.parametrize("way", ["dense", "simulated"])
def test_a_lognormal_total_adds_up_the_response_and_not_the_link(way, monkeypatch):
    force(monkeypatch, way)
    values = simulated(matern, sites := scatter(60, 2))
    fit = fitted(kernel(), np.exp(values), sites, family="lognormal")
    mean, covariance = exact(matern, sites, values, POINTS, np.eye(90))
    responses = np.exp(mean + covariance.diagonal() / 2 + 0.045)
    variance = WEIGHTS[0] @ (np.outer(responses, responses) * np.expm1(covariance)) @ WEIGHTS[0]
    draws = fit.predict_area(REGIONS[0], total=True, rng=1, **QUIET).values
    assert draws.mean() == pytest.approx(
        WEIGHTS[0] @ responses, abs=4.5 * (variance / DRAWS) ** 0.5
    )
    assert draws.std() == pytest.approx(variance**0.5, rel=0.06)


@pytest.mark.parametrize("family", ["binomial", "hurdle_gamma"])
def test_a_sampled_field_averages_what_it_draws_at_the_points(family):
    rng, sites = np.random.default_rng(1), scatter(80, 2)
    values = 1.0 * (rng.random(80) < expit(sites["lat"] / 30))
    values *= rng.gamma(3, np.exp(sites["lon"] / 360)) if family != "binomial" else 1
    fit = ps.Model(kernel(), family=family).fit_mle(ps.field(values, **sites), **QUIET)
    points = fit.predict(**POINTS, noise=False, rng=1, **QUIET).values[0] @ SHARES.T
    draws = fit.predict_area(REGIONS, rng=2, **QUIET).values[0]
    assert_allclose(draws.mean(axis=0), points.mean(axis=0), atol=0.08 * points.std(axis=0).max())
    assert_allclose(draws.std(axis=0), points.std(axis=0), rtol=0.08)


@pytest.fixture(scope="module")
def winds():
    return ps.Matern(kappa=1.5).fit_mle(ps.data.winds()[0, 2::4, ::8], **QUIET)


def test_a_box_a_mask_and_a_fine_grid_give_one_mean_and_one_total(winds):
    lat, lon = np.arange(20.25, 70, 0.5), np.arange(-59.75, 40, 0.5)
    mask = xr.DataArray(np.ones((len(lat), len(lon)), bool), {"lat": lat, "lon": lon})
    regions = {"box": {"lat": (20, 70), "lon": (300, 40)}, "mask": mask}
    draws = winds.predict_area(regions, rng=1, **QUIET)
    box, cells = draws.values[0].T
    # The two differ only by their nodes' error, which is small beside the kriging's.
    assert np.sqrt(np.mean((box - cells) ** 2)) < 0.1 * box.std()
    maps = winds.predict_summary(lat=lat, lon=lon, grid=True, **QUIET)["mean"]
    mean = maps.weighted(np.cos(np.radians(maps.lat))).mean().item()
    assert box.mean() == pytest.approx(mean, abs=0.08 * box.std())
    area = 100**2 * np.radians(100) * (np.sin(np.radians(70)) - np.sin(np.radians(20)))
    totals = winds.predict_area(regions, total=True, radius=100, rng=1, **QUIET)
    assert_allclose(totals, area * draws, rtol=1e-4, atol=1e-3 * area * box.std())
    assert (draws.attrs["units"], totals.attrs["units"]) == ("m/s", "m/s km2")


def test_a_raster_counts_by_its_own_cells_and_not_by_the_few_nodes():
    relief, sites = ps.data.relief()[::3, ::3], scatter(60, 1)
    model = ps.Matern(
        kappa=1.5,
        covariates={"height": relief},
        priors={"sigma": 1e-6, "length_scale": 1, "beta": [1, 0.01], "tau": 1},
    )
    fit = model.fit_mle(ps.field(np.arange(60.0), **sites), **QUIET)
    mean = relief.weighted(np.cos(np.radians(relief.lat))).mean().item()
    assert fit.predict_area("globe", **QUIET).mean() == pytest.approx(1 + 0.01 * mean, rel=0.003)
    assert fit.predict_area("globe", covariates={"height": 100}, **QUIET).mean() == pytest.approx(2)
    north = {"height": relief.where(relief.lat > 0)}
    with pytest.warns(UserWarning, match=r"49.7% left out, since 'height' is missing"):
        fit.predict_area("globe", covariates=north, **QUIET)
    with pytest.raises(ValueError, match="nowhere to predict"):
        fit.predict_area({"lat": (-50, -10)}, covariates=north, **QUIET)


@pytest.mark.parametrize("timed", [True, False])
def test_a_year_is_taken_from_the_times_and_a_depth_from_the_weights(timed):
    rng, years = np.random.default_rng(1), np.repeat([2003, 2005, 2009], 20)
    columns = {"year": years, "depth": rng.normal(size=60)}
    field = ps.field(rng.normal(size=60), **scatter(60, 2), time=years, covariates=columns)
    priors = {"sigma": 1e-6, "length_scale": 1, "beta": [1, 2, 3, 0.5], "tau": 1}
    priors |= {"along_scale": [1]} if timed else {}
    model = ps.Matern(kappa=1.5, formula="C(year) + depth", along=["time"] * timed, priors=priors)
    fit, depth = model.fit_mle(field, **QUIET), rng.normal(size=90)
    weights = ps.field(WEIGHTS[0], **POINTS, covariates={"depth": depth})
    totals = fit.predict_area(weights, total=True, time=pd.Series([2009, 2003]), **QUIET)
    assert totals["time"].values.tolist() == [2009, 2003]
    expected = [WEIGHTS[0] @ (level + 0.5 * depth) for level in (4, 1)]
    assert_allclose(totals.mean(["chain", "draw"]), expected, rtol=1e-5)
    with pytest.raises(ValueError, match=r"needs \['depth'\]"):
        fit.predict_area("globe", time=2003, **QUIET)


def test_a_named_new_group_has_one_effect_over_the_whole_region():
    rng = np.random.default_rng(1)
    field = ps.field(rng.normal(size=60), **scatter(60, 2), covariates={"boat": ["a", "b"] * 30})
    priors = {"sigma": 1e-6, "length_scale": 1, "beta": 0, "tau": 1, "boat_sd": 2}
    fit = ps.Matern(kappa=1.5, formula="(1|boat)", priors=priors).fit_mle(field, **QUIET)
    named = fit.predict_area("globe", covariates={"boat": "c"}, rng=1, **QUIET)
    assert named.std() == pytest.approx(2, rel=0.05)
    assert fit.predict_area("globe", rng=1, **QUIET).std() < 0.1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"time": 3}, ValueError, "The model has no time"),
        ({"covariates": {"depth": 1}}, ValueError, r"no covariates \['depth'\]"),
        ({"total": True, "radius": -1}, ValueError, "radius"),
        ({"region": ps.data.winds()[:2] > 0}, ValueError, "changes over time"),
    ],
)
def test_a_wrong_request_is_refused(winds, options, error, message):
    with pytest.raises(error, match=message):
        winds.predict_area(**{"region": "globe"} | options)
