"""Data over cells, and several sources, against dense algebra at the cells' nodes."""

import numpy as np
import pymc as pm
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pymc_sphere as ps
from pymc_sphere.inference.hyperparameters import interpreted
from pymc_sphere.inference.plan import solvers
from tests.helpers import matern_by_definition, scatter

QUIET = {"progressbar": False}
KERNEL = {"sigma": 1.2, "length_scale": 0.4}
GRID = {"lat": np.arange(-50, 51, 20), "lon": np.arange(0, 200, 20)}
NEW = scatter(7, 9, lat=(-70, 70), lon=(-20, 200))


def cells(seed=1, **options):
    values = np.random.default_rng(seed).normal(size=(6, 10)) + GRID["lat"][:, None] / 30
    return ps.field(values, **GRID, cells=True, **options)


def districts(count):
    """Cut a box into polygons around random points."""
    points = shapely.MultiPoint(np.random.default_rng(1).uniform(0, 40, (count, 2)))
    return [x & shapely.box(0, 0, 40, 40) for x in shapely.voronoi_polygons(points).geoms]


def nodes_and_weights(fit):
    rows = fit.state.data.rows
    return {"lat": rows.nodes.sites.lat, "lon": rows.nodes.sites.lon}, rows.weights.matrix.toarray()


def matern(first, second):
    return 1.44 * matern_by_definition(first, second, 1.5, 0.4)


def test_the_nodes_give_nearly_the_covariance_of_the_true_means():
    fit = ps.Matern(kappa=1.5, priors=KERNEL).fit_mle(cells(), **QUIET)
    nodes, weights = nodes_and_weights(fit)
    # Gauss's rule, in latitude and longitude, for the first cell and its neighbour to the north.
    x, w = np.polynomial.legendre.leggauss(12)
    lat, lon = np.append(-50 + 10 * x, -30 + 10 * x).repeat(12), np.tile(10 * x, 24)
    shares = np.kron(np.eye(2), np.outer(w, w).ravel()) * np.cos(np.radians(lat))
    shares /= shares.sum(axis=1, keepdims=True)
    true = shares @ matern(*[{"lat": lat, "lon": lon}] * 2) @ shares.T
    assert_allclose(weights[[0, 10]] @ matern(nodes, nodes) @ weights[[0, 10]].T, true, rtol=0.006)


@pytest.mark.parametrize("solver", ["dense", "vecchia", "full scale"])
def test_stations_and_cells_are_kriged_as_by_dense_algebra(solver, monkeypatch):
    if solver != "dense":
        monkeypatch.setattr(solvers, "MOST_KRIGED", 10)
    # One station lies at the centre of a cell.
    sites = {k: np.append(x, GRID[k][2]) for k, x in scatter(19, 2, lon=(0, 180)).items()}
    stations = ps.field(np.random.default_rng(3).normal(size=20), **sites, name="gauge")
    options = {} if solver == "dense" else {"neighbors": 79, "refine": solver == "full scale"}
    priors = {"tau": 0.3, "noise_beta": np.log(1 / 3), "beta": [0.5, -1]}
    term = ps.Matern(kappa=1.5, priors=KERNEL, **options)
    model = ps.Model(term, formula="source", noise_formula="source", priors=priors)
    fit = model.fit_mle([stations, cells(name="satellite")], **QUIET)

    nodes, weights = nodes_and_weights(fit)
    noisy = weights @ matern(nodes, nodes) @ weights.T + np.diag(np.repeat([0.09, 0.01], [20, 60]))
    residuals = np.append(stations - 0.5, cells() + 0.5)
    expected = stats.multivariate_normal.logpdf(residuals, cov=noisy)
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-4)
    cross = matern(NEW, nodes) @ weights.T
    variance = 1.44 - np.sum(cross.T * np.linalg.solve(noisy, cross.T), axis=0)
    found = fit.predict_summary(**NEW, **QUIET)
    assert_allclose(found["mean"], 0.5 + cross @ np.linalg.solve(noisy, residuals), atol=2e-3)
    assert_allclose(found["sd"] ** 2, variance + 0.09, rtol=1e-3)
    other = fit.predict_summary(**NEW, covariates={"source": "satellite"}, **QUIET)
    assert_allclose(other["mean"], found["mean"] - 1)
    assert_allclose(other["sd"] ** 2, variance + 0.01, rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "neighbors"), [("normal", None), ("normal", 6), ("poisson", 6), ("binomial", None)]
)
def test_the_sampler_targets_the_declared_model(family, neighbors):
    rng = np.random.default_rng(1)
    field = ps.field(rng.poisson(4, 10), cells=districts(10), covariates={"n": np.full(10, 30)})
    level = {"beta": {"normal": 4, "poisson": -11, "binomial": -2}[family]}
    term = ps.Matern(kappa=0.5, neighbors=neighbors, priors=level, by="lat")
    model = ps.Model(term, family=family, **({"trials": "n"} if family == "binomial" else {}))
    with interpreted():
        pm_model = model.build(field)
        sweeper, logp = ps.MarginalStep(model=pm_model).sweeper, pm_model.compile_logp()
    gaps = []
    for vector in rng.normal(sweeper.mode.vector, 0.1, (3, len(sweeper.mode.vector))):
        at, point, jacobian = sweeper.target.evaluate(vector), sweeper.hyper.unravel(vector), 0
        if family != "normal":
            z = sweeper.target.z
            steps = np.eye(len(z) + 1, len(z), -1) + z
            raws = np.vstack([at.solved.variables(x, rng)[1]["raw"] for x in steps])
            point["raw"], jacobian = raws[0], np.linalg.slogdet(raws[1:] - raws[0])[1]
            rise = at.solved(z + 1e-6 * z)[0] - at.solved(z - 1e-6 * z)[0]
            assert rise / 2e-6 == pytest.approx(at.solved(z)[1] @ z, rel=1e-4, abs=1e-4)
        gaps.append(logp(point) + jacobian - at.log_density)
    assert np.ptp(gaps) < 1e-3


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_cells_count_is_the_integral_of_the_response(family):
    """With a steep covariate, that is far from the response at the cell's mean link."""
    raster = 0 * ps.data.relief()[::6]
    raster = raster + 0.9 * np.sign(np.sin(np.radians(20 * raster.lon)))
    shapes = [shapely.box(18 * k, 0, 18 * k + 18, 18) for k in range(10)]
    field = ps.field(np.arange(10.0), cells=shapes, covariates={"n": np.full(10, 1e6)})
    priors = {"sigma": 1e-6, "length_scale": 1, "beta": [-2, 2]}
    term = ps.Matern(kappa=1.5, covariates={"x": raster}, priors=priors)
    model = ps.Model(term, family=family, **({"trials": "n"} if family == "binomial" else {}))
    with interpreted():
        counts = pm.draw(model.build(field)["y"], random_seed=1)
    link = np.array([-3.8, -0.2])
    rate = (
        expit(link).mean() * 1e6
        if family == "binomial"
        else np.exp(link).mean() * field["cell_area"]
    )
    # Interpolation blurs the step a little. The mean link would give less than half.
    assert_allclose(counts, rate, rtol=0.04)


def test_downscaled_rates_add_up_to_the_districts_counts():
    shapes, rng = districts(16), np.random.default_rng(1)
    counts = rng.poisson(rng.lognormal(5, 1, 16))
    fit = ps.Model(ps.Matern(kappa=1.5, neighbors=24), family="poisson").fit_mle(
        ps.field(counts, cells=shapes), **QUIET
    )
    assert fit.model.exposure == "cell_area"
    each = fit.predict_area(shapes, total=True, rng=1, **QUIET)
    assert np.all(abs(each.mean(["chain", "draw"]) - counts) < counts**0.5)
    totals = fit.predict_area({"lat": (0, 40), "lon": (0, 40)}, total=True, rng=1, **QUIET)
    assert totals.mean() == pytest.approx(counts.sum(), abs=counts.sum() ** 0.5)
    assert totals.std() == pytest.approx(counts.sum() ** 0.5, rel=0.3)
    assert ps.check(fit, size=19, rng=1, **QUIET).checks


def test_a_region_of_whole_cells_has_their_mean_however_short_the_range():
    model = ps.Matern(kappa=0.5, priors={"sigma": 5, "length_scale": 0.01, "tau": 1e-3})
    fit = model.fit_mle(field := cells(), **QUIET)
    regions = [
        {"lat": (-60, 60), "lon": (350, 190)},
        field > -99,
        {"lat": (-60, 65), "lon": (350, 190)},
    ]
    draws = fit.predict_area(regions, rng=1, **QUIET)[0]
    assert_allclose(draws[:, :2], np.average(field, weights=field["cell_area"]), atol=2e-3)
    assert draws[:, 2].std() > 0.005
    totals = ps.Matern(priors={"sigma": 1e-6, "beta": 1}).fit_mle(field, **QUIET)
    area = 6371**2 * np.radians(200) * (np.sin(np.radians(65)) + np.sin(np.radians(60)))
    assert totals.predict_area(regions[2], total=True, **QUIET).mean() == pytest.approx(area, 1e-5)


def test_cells_in_time_have_a_plot_of_series_and_no_local_variance():
    field = ps.read(ps.data.winds()[:3, :72].coarsen(lat=18, lon=18).mean(), cells=True)
    fit = ps.Matern(kappa=1.5, along=["time"]).fit_mle(field, **QUIET)
    assert ps.plots.plot_series(fit, **QUIET).axes[0].lines
    with pytest.raises(ValueError, match="For cells, leave it out"):
        ps.Matern(profile=ps.LocalVariance()).fit_mle(field, **QUIET)


@pytest.fixture(scope="module")
def joined():
    truth = ps.data.winds()[0, 24:48, :48]
    means = truth.coarsen(lat=4, lon=4).mean()
    coarse = ps.field(means.values + 2, lat=means.lat, lon=means.lon, cells=True, name="satellite")
    points = truth.stack(site=["lat", "lon"])[
        np.random.default_rng(1).permutation(truth.size)[:300]
    ]
    noisy = points.values + np.random.default_rng(2).normal(0, 0.5, 300)
    stations = ps.field(noisy, lat=points.lat.values, lon=points.lon.values, name="gauge")
    return ps.fit([stations[:60], coarse], method="mle", **QUIET), stations, coarse


def test_fit_learns_each_sources_bias_and_beats_either_alone(joined):
    fit, stations, coarse = joined
    bias = fit.summary().loc["beta[source=satellite]"]
    assert bias["estimate"] == pytest.approx(2, abs=3 * bias["standard_error"])
    alone = [ps.fit(x, method="mle", **QUIET) for x in (stations[:60], coarse - 2)]
    crps = [ps.score(x, stations[60:])["crps"].item() for x in (fit, *alone)]
    assert crps[0] < min(crps[1:])


def test_a_fit_of_sources_is_saved_scored_at_cells_and_cross_validated(joined, tmp_path):
    fit, stations, coarse = joined
    fit.save(tmp_path / "fit.nc")
    again = ps.load(tmp_path / "fit.nc")
    assert again.predict_summary(**NEW, **QUIET).equals(fit.predict_summary(**NEW, **QUIET))
    with pytest.warns(UserWarning, match="were fitted"):
        assert ps.score(fit, coarse)["mspe"] < 0.1
    both = [stations[:30], coarse]
    assert (
        ps.cross_validate({"a": ps.Matern(kappa=1.5)}, both, folds=2, method="mle", rng=1, **QUIET)
        .scores["crps"]
        .mean()
        < 1.5
    )
    # A fold is scored as means over its cells, just as the same split by hand is.
    model, cell = ps.Matern(kappa=1.5), coarse.stack(site=["lat", "lon"])
    train = np.arange(coarse.size) % 3 > 0
    split = [(train.reshape(coarse.shape), ~train.reshape(coarse.shape))]
    found = ps.cross_validate({"a": model}, coarse, split=split, method="mle", **QUIET)
    by_hand = ps.score(model.fit_mle(cell[train], **QUIET), cell[~train])
    assert found.scores["crps"].mean() == pytest.approx(by_hand["crps"].item(), rel=1e-3)


def test_sources_keep_their_own_times_and_known_errors():
    rng, days = np.random.default_rng(1), np.arange("2020-01-01", "2020-01-04", dtype="M8[D]")
    grid = ps.field(rng.normal(size=(3, 6, 10)), **GRID, time=days, cells=True)
    track = ps.field(
        rng.normal(size=20),
        **scatter(20, 1),
        time=days[0] + np.arange(20).astype("m8[h]"),
        covariates={"sd": np.full(20, 0.2)},
    )
    model = ps.Model(ps.Matern(kappa=1.5, along=["time"]), noise_sd="sd")
    rows = model.plan([track, grid]).model.rows
    assert_allclose(rows.covariates["sd"], np.repeat([0.2, 0], [20, 180]))
    assert_allclose(
        rows.column("time") - rows.column("time")[0],
        np.append(np.arange(20) / 24, np.repeat(range(3), 60)),
    )
    stations = ps.field(rng.normal(size=(2, 20)), **scatter(20, 1), time=days[1:])
    with pytest.warns(UserWarning, match="Dropped 20 of"):
        assert ps.Matern().plan([stations, grid]).model.data.values.shape == (3, 80)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([cells(units="K"), cells(units="degC")], {}, "different units"),
        ([cells(), cells().expand_dims(time=[1, 2])], {}, "source 1 has none"),
        ([cells(), cells().assign_coords(source="a")], {}, "Rename it"),
        ([], {}, "list of sources is empty"),
        (abs(cells()), {"family": "lognormal"}, "takes values at points"),
        (cells().assign_coords(cell_outline="a box"), {}, "well-known text"),
    ],
)
def test_what_cannot_be_joined_or_averaged_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        ps.fit(data, method="mle", **options, **QUIET)
