"""What users do with a fit by the Laplace method, and with a point estimate's standard errors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps
from tests.helpers import FAMILY_OPTIONS, SERIAL, family_field, matern_by_definition, scatter

LAPLACE = {"method": "laplace", "random_seed": 1, **SERIAL}
NEW = {"lat": [0, 30], "lon": [10, 100], "noise": False, "progressbar": False}


def model_of(family, term=None):
    return ps.Model(term or ps.Matern(kappa=1.5), family=family, **FAMILY_OPTIONS.get(family, {}))


@pytest.fixture(scope="module", params=["lognormal", "poisson", "student_t"])
def fit(request):
    return model_of(request.param).fit(family_field(request.param, 50), **LAPLACE)


def test_the_draws_are_one_chain_without_an_r_hat(fit):
    assert isinstance(fit, ps.Fit)
    assert (fit.idata.posterior.sizes["chain"], fit.idata.posterior.sizes["draw"]) == (1, 200)
    assert "r_hat" not in fit.summary()
    assert "r_hat" not in ps.diagnose(fit).table
    assert "200 independent draws" in repr(fit)
    assert "chain" not in repr(fit) + ps.diagnose(fit).verdict
    assert fit.predict(**NEW, rng=1).shape == (1, 200, 2)


def test_it_is_the_same_after_saving_and_with_the_same_seed(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for other in ps.load(tmp_path / "fit.nc"), fit.model.fit(fit.field, **LAPLACE | {"cores": 2}):
        assert other.state.quality == fit.state.quality
        pd.testing.assert_frame_equal(other.summary(), fit.summary())
        xr.testing.assert_allclose(other.predict_summary(**NEW), fit.predict_summary(**NEW))


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_arviz_reads_it(fit):
    tree = fit.to_arviz(draws=20, rng=1, progressbar=False)
    assert {"log_likelihood", "posterior_predictive", "prior"} <= set(tree.children)
    assert np.isfinite(ps.compare({"a": fit, "b": fit}, draws=100)["elpd"]).all()


def test_the_report_says_how_it_was_checked_and_shows_no_r_hat(tmp_path):
    fit = model_of("poisson").fit(family_field("poisson", 50), **LAPLACE)
    ps.report(fit, tmp_path / "page.html", progressbar=False)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "The Laplace method made 200 independent draws" in page
    assert "R-hat should" not in page


@pytest.mark.parametrize("option", [{"tune": 5}, {"chains": 2}, {"sampler": "nuts"}])
def test_the_options_of_chains_are_refused(option):
    for function in ps.fit, ps.Matern().fit:
        with pytest.raises(TypeError, match=f'takes no .*{next(iter(option))}.*method="mcmc"'):
            function(family_field("lognormal", 20), method="laplace", **option)


def test_t_needlets_are_sent_to_mcmc():
    with pytest.raises(ValueError, match=r'need MCMC.*method="mcmc".*GaussianNeedlet'):
        ps.Needlet(levels=(0, 0)).fit(family_field("lognormal", 20), method="laplace")


def test_cross_validation_takes_the_method_and_samples_t_needlets():
    models = {"matern": model_of("poisson"), "t": model_of("poisson", ps.Needlet(levels=(0, 0)))}
    options = {"folds": 2, "draws": 100, "tune": 30, "rng": 1, "progressbar": False}
    for method in "laplace", "mle":
        with pytest.warns(ps.ConvergenceWarning, match=r"of \['t'\]"):
            result = ps.cross_validate(
                models, family_field("poisson", 60), method=method, **options | {"draws": 20}
            )
        assert result.fits["method"].tolist() == [method, method, "mcmc", "mcmc"]
        assert result.fits.loc["matern", "r_hat"].isna().all()


@pytest.mark.parametrize("family", ["poisson", "student_t"])
def test_a_point_estimate_predicts_as_the_posterior_with_those_values_fixed(family, tmp_path):
    field = family_field(family, 80)
    mle = model_of(family).fit_mle(field, progressbar=False)
    held = {k: x.item() for k, x in mle.estimates.items() if k != "beta"}
    model = ps.Model(model_of(family), priors=held)
    exact = model.fit(field, draws=500, tune=100, chains=2, random_seed=1, **SERIAL)
    ours, theirs = (x.predict_summary(**NEW, terms=["mean", "matern"]) for x in (mle, exact))
    assert np.all(abs(ours["mean"] - theirs["mean"]) < 4 * theirs["sd"] / np.sqrt(100))
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)
    mle.save(tmp_path / "mle.nc")
    loaded = ps.load(tmp_path / "mle.nc")
    xr.testing.assert_allclose(loaded.predict_summary(**NEW), mle.predict_summary(**NEW))
    pd.testing.assert_frame_equal(loaded.summary(), mle.summary())
    assert loaded.bootstrap(2, rng=1, progressbar=False)["sigma"].shape == (2,)


def test_standard_errors_are_those_of_the_dense_information():
    sites, rng = scatter(400, 0), np.random.default_rng(0)

    def covariance(sigma, length_scale, tau):
        return sigma**2 * matern_by_definition(sites, sites, 1.5, length_scale) + tau**2 * np.eye(
            400
        )

    y = rng.multivariate_normal(np.zeros(400), covariance(1, 0.15, 0.4))
    fit = ps.Matern(kappa=1.5).fit_mle(ps.field(y, **sites), progressbar=False)
    table = fit.summary()
    at = table["estimate"].to_numpy()[1:]
    inverse = np.linalg.inv(covariance(*at))
    slopes = [
        inverse @ (covariance(*at + h) - covariance(*at - h)) / 2e-5 for h in 1e-5 * np.eye(3)
    ]
    information = [[np.vdot(a, b.T) / 2 for a in slopes] for b in slopes]
    errors = np.sqrt([1 / inverse.sum(), *np.linalg.inv(information).diagonal()])
    # The fit averages over the values that it saw, where the formula takes an expectation.
    assert_allclose(table["standard_error"], errors, rtol=0.12)
    row = next(line for line in repr(fit).splitlines() if line.startswith("range (km)")).split()
    share = float(row[3].replace(",", "")) / float(row[2].replace(",", ""))
    assert share == pytest.approx(errors[2] / at[1], rel=0.2)


def test_a_flat_likelihood_gives_no_standard_error():
    sites = scatter(100, 0)
    fit = ps.Matern(kappa=1.5).fit_mle(
        ps.field(np.sin(sites["lat"] / 30), **sites), progressbar=False
    )
    assert np.isnan(fit.summary().loc["tau", "standard_error"])
    assert "Where a standard error is missing" in repr(fit)
