import arviz
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.inference.hyperparameters import interpreted
from tests.fits.reloading import assert_a_new_process_predicts_the_same
from tests.helpers import SERIAL, scatter, short_chains
from tests.models.axial.reference import FORMS, TRUTH, Case, covariance, mesh, simulated

pytestmark = [short_chains, pytest.mark.filterwarnings("ignore:Dropped")]

NEW = {"lat": [10, -50], "lon": [20, 300], "rng": 1}
BRIEF = {"draws": 100, "tune": 40, "chains": 2, "random_seed": 1, **SERIAL}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("number", "kernel", "u"),
    [
        pytest.param(1, "exponential", -1.5, marks=slow),
        pytest.param(1, "exponential", 1.5, marks=slow),
        (3, "stationary", 4),
        (3, "stationary", -4),
        pytest.param(2, "inverse-multiquadric", -4, marks=slow),
    ],
)
def test_known_parameters_are_recovered(number, kernel, u):
    model, truth = ps.Axial(model=number, kernel=kernel, mean_degree=0), TRUTH | {"u": u}
    # Under the smooth kernel c1 trades off against a, and needs more data to be pinned down.
    size = 100 if kernel == "inverse-multiquadric" else 20
    field = simulated(model, truth, lat=np.linspace(90, -90, 10), n_lon=15, size=size)
    table, cov = model.fit(field, **BRIEF).summary(), model.covariance(truth)
    truth |= {"beta[intercept]": 288, "c1": cov.c1, "c2": cov.c2}
    for name, row in table.iterrows():
        assert abs(row["mean"] - truth[name]) < 4 * row["sd"], name
        assert row["sd"] < 0.3 * abs(truth[name]), name


@slow
def test_maximum_likelihood_on_fields_without_noise_and_in_other_units():
    model, truth = ps.Axial(kernel="inverse-multiquadric", mean_degree=0), TRUTH | {"tau": 0}
    field = simulated(model, truth, lat=np.linspace(-80, 80, 9), n_lon=16, size=30)
    first, second = (model.fit_mle(field * unit, progressbar=False) for unit in (1, 1e-9))
    assert first.converged
    for name in "a", "p", "u":
        assert_allclose(first.estimates[name], truth[name], rtol=0.05)
        assert_allclose(second.estimates[name], first.estimates[name], rtol=1e-3)
    errors = first.bootstrap(5, rng=1, progressbar=False).std("sample", ddof=1)
    assert 0 < errors["u"] < 0.05


@pytest.fixture(scope="module")
def winds():
    return ps.data.winds()[72]


@pytest.fixture(scope="module")
def fit(winds):
    return ps.Axial().fit(winds[::4, ::8], **BRIEF)


def test_the_default_model_predicts_held_out_winds(fit, winds):
    held_out = winds[2::4, 4::8]
    scores = ps.score(fit.predict(lat=held_out.lat, lon=held_out.lon, rng=1), held_out)
    # To beat: the zonal mean of the held-out values themselves.
    assert scores["mspe"] < held_out.var("lon").mean()
    assert scores["coverage"].sel(interval=0.9) > 0.85
    assert fit.model.zonal_degree == 6


def test_the_reported_scales_are_those_of_the_covariance(fit):
    draw = fit.idata.posterior.isel(chain=1, draw=7)
    cov = fit.model.covariance(draw)
    for name in "c1", "c2", "a", "p", "u":
        assert_allclose(getattr(cov, name), draw[name])
    with pytest.raises(ValueError, match="one value of sigma"):
        fit.model.covariance(fit.idata.posterior)


@pytest.mark.parametrize(("number", "kernel"), FORMS)
def test_covariance_is_the_models_own(number, kernel):
    cov, sites = ps.Axial(model=number, kernel=kernel).covariance(TRUTH), scatter(6, 0)
    lat, lon = sites["lat"][:, None], sites["lon"][:, None]
    expected = covariance(number, kernel, sites, sites, **TRUTH)
    assert_allclose(cov(lat, lat.T, lon - lon.T), expected, atol=1e-12)


def test_the_log_likelihood_group_has_a_term_for_each_replicate():
    case = Case(gaps=True)
    model = ps.Axial(**case.options, priors=case.own | {"u": pm.Normal.dist()})
    posterior = xr.Dataset({"u": (("chain", "draw"), [[0.8]])}, {"chain": [0], "draw": [0]})
    idata = xr.DataTree.from_dict({"posterior": posterior})
    idata = arviz.from_datatree(idata) if pm.__version__.startswith("5") else idata
    with interpreted(), model.build(case.field):
        terms = pm.compute_log_likelihood(idata, progressbar=False).log_likelihood
    assert_allclose(np.append(terms["y_0"], terms["y_1"]), case.log_densities())


def test_a_loaded_fit_is_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(fit.model)
    xr.testing.assert_identical(loaded.predict(**NEW), fit.predict(**NEW))
    xr.testing.assert_identical(loaded.simulate(**NEW), fit.simulate(**NEW))


@slow
def test_a_new_process_predicts_the_same(fit, tmp_path):
    assert_a_new_process_predicts_the_same(fit, tmp_path, NEW)


def test_predictions_follow_edited_draws(fit):
    own, site = (
        ps.Fit(fit.model, fit.field, fit.idata.isel(draw=[0]).copy(deep=True)),
        {"lat": 3, "lon": 9},
    )
    before = own.predict_summary(**site)["sd"]
    own.idata.posterior["sigma"].values[...] *= 2
    assert own.predict_summary(**site)["sd"] > 1.2 * before


def test_a_pole_is_left_out_only_if_it_repeats_one_value():
    field = ps.data.winds()[0, ::12, ::12]
    assert np.ptp(field[-1].values) == 0 < np.ptp(field[0].values)
    assert ps.Axial().build(field).coords["site"] == tuple(range(field[:-1].size))


def test_single_precision_hides_neither_a_grid_nor_a_poles_copies():
    field = (ps.data.winds()[0, ::12, :140:10] / 4 + 288).astype("f4")
    field[-1, ::3] = np.nextafter(field[-1, ::3], np.float32(300))
    lat, lon = np.meshgrid(field.lat, np.arange(14) * 360 / 14, indexing="ij")
    lat[1:-1] += np.random.default_rng(1).normal(0, 1e-6, (5, 14))
    lon[::2] = (lon[::2] + 180) % 360 - 180
    listed = ps.field(field.values.ravel(), lat=lat.ravel(), lon=lon.astype("f4").ravel())
    assert ps.Axial().build(listed).coords["site"] == tuple(range(6 * 14))


def test_the_mean_takes_zonal_terms_only_when_it_is_automatic(winds):
    def terms(**options):
        return list(ps.Axial(**options).build(winds[3::6, ::24]).coords["mean_term"])

    assert terms() == ["intercept", "Y(1,0)", "Y(2,0)", "Y(3,0)", "Y(4,0)"]
    assert terms(mean_degree=0) == ["intercept"]
    assert terms(mean_degree=1, zonal_degree=2)[1:] == ["Y(1,-1)", "Y(1,0)", "Y(1,1)", "Y(2,0)"]


def listed(sites):
    return ps.field(np.sin(np.arange(len(sites["lat"]))), **sites)


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        (scatter(40, 0), "equally spaced.*Matern"),
        (mesh([0, 20, 40], np.arange(0, 360, 35)), "step that divides"),
        (mesh([0, 20, 40], np.arange(0, 120, 10)), "half full.*72 of this one's 3 by 36"),
        (mesh([0, 20, 20], np.arange(0, 360, 30)), "repeated. Average"),
        (mesh([20], np.arange(0, 360, 30)), "at least 2 latitudes"),
        (mesh(np.arange(12), [5]), "12 by 1"),
    ],
)
def test_other_sites_are_refused_with_a_remedy(sites, message):
    with pytest.raises(ValueError, match=message):
        ps.Axial().fit(listed(sites))


def test_a_profile_may_depend_on_latitude_alone():
    field = Case().field
    field = field.assign_coords(sun=np.cos(np.radians(field.lat)), east=field.lon**2)
    assert "eta" in ps.Axial(profile=ps.CovariateProfile(["sun"])).build(field).named_vars
    with pytest.raises(ValueError, match=r"varies with longitude.*LatitudeSpline"):
        ps.Axial(profile=ps.CovariateProfile(["east"])).build(field)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": 4}, "1, 2 or 3"),
        ({"kernel": "gaussian"}, "inverse-multiquadric"),
        ({"zonal_degree": -1}, "zonal_degree"),
        ({"zonal_degree": 4, "mean_degree": None}, "Leave out zonal_degree"),
        ({"priors": {"p": 1}}, "between 0 and 1"),
        ({"priors": {"p": pm.HalfNormal.dist(1)}}, "allows larger values"),
        ({"priors": {"baseline": -0.1}}, "not negative"),
        ({"priors": {"c2": 1}}, "parameters are.*baseline"),
        ({"priors": {"p": 0.5}, "model": 3}, "parameters are"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ps.Axial(**options)
