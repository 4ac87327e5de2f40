"""`ps.check` from end to end. Most fits have a posterior written by hand, so nothing compiles."""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import pymc_sphere as ps
from pymc_sphere.diagnostics import checks
from pymc_sphere.diagnostics.predictive import sources
from tests.helpers import Beta, beta_field, made_up_fit, matern_by_definition, scatter

check = partial(ps.check, size=99, rng=1, progressbar=False)
LAT, LON = np.arange(-75.0, 90, 15), np.arange(20) * 18.0
AXIAL = ps.simulate.AxialCovariance(u=1)


def known(field, *, sigma=(1.0,), beta=0.0, tau=0.3, length_scale=0.3):
    """An exponential model's fit, with one draw for each sigma."""
    ones = np.ones((1, len(sigma)))
    values = {"sigma": [sigma], "tau": tau * ones, "length_scale": length_scale * ones}
    posterior = xr.Dataset(
        {name: (("chain", "draw"), value) for name, value in values.items()}
        | {"beta": (("chain", "draw", "mean_term"), beta * ones[..., None])},
        {"chain": [0], "draw": range(len(sigma)), "mean_term": ["intercept"]},
    )
    return ps.Fit(ps.Matern(kappa=0.5), field, xr.DataTree.from_dict({"posterior": posterior}))


def exponential(sites, rng, replicates=1):
    cov = matern_by_definition(sites, sites, 0.5, 0.3) + 0.09 * np.eye(len(sites["lat"]))
    return rng.standard_normal((replicates, len(cov))) @ np.linalg.cholesky(cov).T


def noise(count, replicates=(), **region):
    rng = np.random.default_rng(0)
    return ps.field(rng.normal(size=(*replicates, count)), **scatter(count, rng, **region))


@pytest.fixture(scope="module")
def saved():
    return ps.load(Path(__file__).parents[1] / "fits" / "fixtures" / "format_1.nc")


@pytest.fixture(scope="module")
def gridded():
    field = ps.simulate.axial(AXIAL, lat=LAT[::-1], lon=LON - 180, rng=2)[0]
    return known(field + 288, beta=288, sigma=(2.0,), length_scale=1)


def test_a_saved_fit_lists_every_check_and_repeats_under_a_seed(saved):
    result = check(saved)
    table = result.summary()
    assert list(table.index) == [
        *checks.catalogue.TITLES,
        "roughness_by_place",
        "skewness",
        "short_range",
        "time",
        "covariate height",
    ]
    skipped = table[table.status == "skipped"]
    assert "tails_by_level" in skipped.index
    assert skipped.pvalue.isna().all()
    assert "too few" in result.checks["tails_by_level"].verdict
    assert result.pvalue == table.adjusted_pvalue.min()
    assert "not converged" in repr(result)
    assert table.equals(check(saved).summary())
    assert not table.equals(check(saved, rng=2).summary())


def test_simulations_have_the_models_moments_and_replicates_share_their_parameters():
    field = noise(12, (40,), lat=(0, 30), lon=(0, 30))
    fit = known(field, sigma=(1.0, 3.0), beta=5, tau=1)
    draws = check(fit, size=200).idata["posterior_predictive"]["y"].values - 5
    draws = draws.reshape(200, 40, 12)
    wide = np.mean(draws**2, axis=(1, 2)) > 5
    assert 0.18 < wide.mean() < 0.82  # Four standard errors, for 40 draws of the parameters.
    sites = {"lat": field.lat.values, "lon": field.lon.values}
    for sigma, rows in (1, draws[~wide]), (3, draws[wide]):
        rows = rows.reshape(-1, 12)
        truth = sigma**2 * matern_by_definition(sites, sites, 0.5, 0.3) + np.eye(12)
        error = (sigma**2 + 1) * np.sqrt(2 / len(rows))
        np.testing.assert_allclose(rows.T @ rows / len(rows), truth, atol=4.5 * error)


def test_simulations_do_not_follow_the_data(saved):
    idata = check(saved, size=400).idata
    draws, data = (
        np.diff(idata[group]["y"].values.reshape(-1, 2, 20), axis=1)[:, 0]
        for group in ("posterior_predictive", "observed_data")
    )
    # Fitted coefficients would repeat the difference between the two replicates.
    agreement = draws @ data[0]
    assert abs(agreement.mean()) < 4 * agreement.std() / np.sqrt(400)


@pytest.mark.parametrize(
    ("name", "words", "change"),
    [
        ("tails", "heavier tails", lambda z, lat, lon: z**3 / 4),
        ("tails", "lighter tails", lambda z, lat, lon: np.sign(z)),
        ("variance_by_latitude", "vary less from", lambda z, lat, lon: z * (1 - (lat < -40) * 0.8)),
        ("roughness_by_latitude", "smoother", lambda z, lat, lon: z * (1 - (lat < -40) * 0.8)),
        ("roughness_by_place", "smoother around", lambda z, lat, lon: z * (1 - (lon < 90) * 0.8)),
        ("spectrum", "more power at degree 3", lambda z, lat, lon: z + sectoral(3, lat, lon)),
        ("variogram", "change less", lambda z, lat, lon: z / 2),
        ("directional_variogram", "longer from east", lambda z, lat, lon: z + 2 * np.sin(lat / 7)),
        ("isotropy", "share a pattern", lambda z, lat, lon: z + 4 * (lat > 40) * (lon < 90)),
    ],
)
def test_a_fault_fails_its_check_in_the_right_direction(name, words, change):
    rng = np.random.default_rng(3)
    sites = scatter(150, rng)
    values = change(exponential(sites, rng, 12), **sites)
    result = check(known(ps.field(values, **sites)), size=39, alpha=0.2)
    assert not result.passed
    assert result.checks[name].status == "failed"
    assert words in result.checks[name].verdict
    assert repr(result).count(": failed (p =") <= 3


def test_simulated_values_at_the_edge_of_their_range_skip_no_check():
    field = beta_field(60)
    fit = made_up_fit(ps.Model(ps.Matern(kappa=1.5), family=Beta()), field, 2)

    def draw(size, rng):
        return rng.uniform(0, 1.05, (size, 60)).clip(max=1)

    assert check(fit, source=draw, size=19).checks["tails"].status != "skipped"


def sectoral(order, lat, lon):
    return 3 * np.cos(np.radians(lat)) ** order * np.cos(order * np.radians(lon))


@pytest.mark.parametrize(("u", "words"), [(1, "from south-east"), (-1, "from south-west")])
def test_a_tilt_is_found_with_its_sign(u, words):
    field = ps.simulate.axial(ps.simulate.AxialCovariance(u=u), lat=LAT, lon=LON, size=3, rng=4)
    result = check(known(field), source=ps.simulate.AxialCovariance(u=0))
    assert result.checks["asymmetry"].status == "failed"
    assert words in result.checks["asymmetry"].verdict


def test_power_is_alpha_against_the_source_itself_and_high_against_a_tilt(gridded):
    level = ps.simulate.AxialCovariance(u=0)
    same = check(gridded, source=level, alternative=level, size=499, alpha=0.2)
    # The critical value and the share beyond it each have a binomial error.
    tolerance = 4 * np.sqrt(2 * 0.2 * 0.8 / 499)
    np.testing.assert_allclose([*same.summary().power.dropna(), same.power], 0.2, atol=tolerance)
    tilted = check(gridded, source=level, alternative=AXIAL)
    assert tilted.checks["asymmetry"].power > 0.9
    assert tilted.checks["asymmetry"].pvalue < tilted.checks["asymmetry"].alternative_pvalue
    assert "Power against" in repr(tilted)


@pytest.mark.parametrize("route", ["grid", "simulator", "scattered"])
def test_a_covariance_is_drawn_at_the_datas_own_sites_about_the_fitted_mean(route):
    field = ps.field(np.arange(16.0).reshape(2, 8), lat=[20, -20], lon=np.arange(135, -181, -45))
    source = AXIAL
    if route == "simulator":
        source = ps.simulate.AxialSimulator(AXIAL, lat=[-20, 0, 20], n_lon=16)
    elif route == "scattered":
        field, source = noise(16), np.vectorize(AXIAL.__call__)
    fit = known(field, beta=288)
    draws = sources.as_source(source, "source", fit)(8000, np.random.default_rng(5)) - 288
    lat, lon = fit.state.data.rows.sites.lat, fit.state.data.rows.sites.lon
    truth = AXIAL(lat[:, None], lat, lon[:, None] - lon)
    error = truth.max() * np.sqrt(2 / 8000)
    np.testing.assert_allclose(draws.T @ draws / 8000, truth, atol=4.5 * error)


def test_a_function_or_another_fit_can_be_the_source(gridded, saved):
    def wide(size, rng):
        return rng.normal(0, 100, (size, *gridded.field.shape))

    result = check(gridded, source=wide, alternative=known(noise(20), sigma=(0.01,), tau=0.01))
    curves = result.checks["variogram"].curves
    np.testing.assert_allclose(curves["median"], 1e4, rtol=0.1)
    assert curves["alternative"].max() < 1e-3
    with pytest.raises(ValueError, match="covariate 'height'"):
        check(gridded, alternative=saved)


def test_a_users_function_sees_fields_like_the_data(monkeypatch):
    values = np.random.default_rng(6).normal(size=(3, len(LAT), len(LON)))
    values[1] = values[:, 0] = values[2, 3, 4] = np.nan
    field, seen = ps.field(values, lat=LAT, lon=LON, name="wind", units="m/s"), []

    def maximum(one):
        seen.append(one.copy())
        one *= 2
        return one.max() / 2

    mine = {
        "max": maximum,
        "zonal": lambda one: one.mean(["time", "lon"]) + 9 * (one == field).any() * (one.lat == 30),
        "plain": lambda one: one.values.max(),
        "odd": lambda one: 1.0 if (one == field).any() else np.inf,
    }
    # Several batches, of which only some sets are kept.
    monkeypatch.setattr(checks, "_BATCH", 7 * 2 * 2000)
    monkeypatch.setattr(checks, "_KEPT", 4000)
    result = check(known(field), discrepancies=mine, size=39)
    for one in seen:
        xr.testing.assert_identical(one.isnull(), field.isnull())
    curves = result.checks["max"].curves
    assert curves["observed"].item() == np.nanmax(values)
    kept = result.idata["posterior_predictive"]["y"]
    assert kept.sizes == {"chain": 1, "draw": 10, "observation": np.isfinite(values).sum()}
    np.testing.assert_array_equal(kept.max("observation")[0], curves["replicated"][::4, 0])
    np.testing.assert_array_equal(result.checks["zonal"].curves["entry"], LAT[1:])
    assert "higher in the data at lat 30" in result.checks["zonal"].verdict
    assert "NaN for the data" in result.checks["plain"].verdict
    assert "no finite value for some simulations" in result.checks["odd"].verdict


@pytest.mark.parametrize(
    ("lat", "lon", "skipped"),
    [
        (np.full(30, 10.0), np.arange(30) * 12.0, {"variance_by_latitude", "asymmetry"}),
        (np.linspace(-80, 80, 30), np.zeros(30), {"directional_variogram", "cross_variogram"}),
        (np.repeat(np.linspace(0, 9, 10), 3), np.repeat(np.arange(10.0) ** 2, 3), {"isotropy"}),
    ],
)
def test_awkward_sites_skip_with_reasons(lat, lon, skipped):
    result = check(known(ps.field(np.random.default_rng(7).normal(size=30), lat=lat, lon=lon)))
    for name in skipped:
        assert result.checks[name].status == "skipped"
        assert result.checks[name].verdict.endswith(".")
    assert result.checks["tails"].status != "skipped"


def test_data_that_are_constant_along_rings_fail_rather_than_skip():
    field = ps.field(np.sin(LAT)[:, None] + 0 * LON, lat=LAT / 10, lon=LON / 12)
    assert check(known(field)).checks["directional_variogram"].pvalue == 0.01


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"size": 18}, ValueError, "at least 19"),
        ({"alpha": 5}, ValueError, "alpha must be"),
        ({"discrepancies": [np.max]}, TypeError, "map names to functions"),
        ({"discrepancies": {"tails": np.max}}, ValueError, "other names"),
        ({"discrepancies": {"x": lambda f: None}}, TypeError, "'x' must return a number"),
        ({"discrepancies": {"x": lambda f: f.values[f.values > 288]}}, ValueError, "fixed shape"),
        ({"source": "axial"}, TypeError, "source must be a fit, a covariance"),
        ({"source": lambda size, rng: np.zeros((size, 3))}, ValueError, "gave the shape"),
        (
            {"alternative": lambda size, rng: np.full((size, 11, 20), np.nan)},
            ValueError,
            "alternative drew missing",
        ),
        (
            {"alternative": ps.simulate.AxialSimulator(AXIAL, lat=[0, 15], n_lon=20)},
            ValueError,
            "no value at 180 of the data's 220 sites",
        ),
    ],
)
def test_bad_options(gridded, options, error, words):
    with pytest.raises(error, match=words):
        check(gridded, **options)


def test_bad_fits_and_covariances(monkeypatch):
    with pytest.raises(TypeError, match=r"model\.fit\(field\)"):
        check(ps.Matern())
    fit = known(noise(20))
    with pytest.raises(ValueError, match="not positive semi-definite"):
        check(fit, source=lambda a, b, d: 1 - np.abs(d))
    with pytest.raises(ValueError, match="not symmetric"):
        check(fit, source=lambda a, b, d: np.exp(a - b))
    monkeypatch.setattr(sources, "_DENSE_SITES", 19)
    with pytest.raises(ValueError, match="at most 19 sites"):
        check(fit, source=AXIAL)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["one field", "replicates", "gaps"])
def test_arviz_plots_take_the_tree(layout):
    azp = pytest.importorskip("arviz_plots")
    field = noise(30, () if layout == "one field" else (2,))
    if layout == "gaps":
        field[0, 0] = np.nan
    idata = check(known(field)).idata
    for plot in azp.plot_ppc_dist, azp.plot_ppc_pit, azp.plot_ppc_tstat:
        assert plot(idata, backend="matplotlib").viz["figure"].item().axes
    plt.close("all")


@pytest.mark.slow
def test_with_known_parameters_every_check_has_its_nominal_size():
    rng, runs = np.random.default_rng(8), 200
    sites = scatter(80, rng)
    rejected = []
    for values in exponential(sites, rng, 2 * runs).reshape(runs, 2, -1):
        values[0, :8] = np.nan
        result = check(known(ps.field(values, **sites)), size=39, alpha=0.2, rng=rng)
        rejected.append([*(result.summary().pvalue.dropna() <= 0.2), not result.passed])
    np.testing.assert_allclose(np.mean(rejected, axis=0), 0.2, atol=4 * np.sqrt(0.16 / runs))


@pytest.mark.parametrize(
    ("options", "words"),
    [({"priors": {"beta": 50}}, "average is lower"), ({"mean_degree": None}, "average is higher")],
)
def test_a_mean_that_was_not_free_is_checked(options, words):
    sites, rng = scatter(150, 0), np.random.default_rng(0)
    field = ps.field(rng.normal(1, 1, 150), **sites)
    fixed = {"sigma": 0.1, "length_scale": 0.1, "tau": 1} | options.get("priors", {})
    wrong, right = (
        ps.check(ps.Matern(kappa=1.5, **own).fit_mle(field), size=99, rng=1, progressbar=False)
        for own in (options | {"priors": fixed}, {"priors": fixed | {"beta": 1}})
    )
    assert (wrong.passed, right.passed) == (False, True)
    assert words in wrong.checks["mean"].verdict
