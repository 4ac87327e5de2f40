import pickle

import arviz_stats
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_sphere as ps
from pymc_sphere.diagnostics.loo import left_out_draws
from tests.helpers import made_up_fit, matern_by_definition, needlet_field, needlets_by_definition

PROFILE = ps.CovariateProfile(["height"])


def gapped(field):
    field = field.copy()
    field[0, 1] = field[1, 2] = field[1, 3] = np.nan
    return field


def needlet_covariance(fit, draw, time, sites):
    needlets = needlets_by_definition(fit.model.levels, **sites)
    sigma = draw.sigma.values[fit.state.model.bases[0].level_index]
    weights = draw.V_raw.values.reshape(-1, len(sigma))[time] if "V_raw" in draw else 1
    return needlets * sigma**2 * weights @ needlets.T


def matern_covariance(fit, draw, time, sites):
    correlation = matern_by_definition(sites, sites, draw.kappa.item(), draw.length_scale.item())
    return draw.sigma.item() ** 2 * correlation


CASES = {
    "t": (ps.Needlet((0, 1), profile=PROFILE), needlet_field(30, 1), needlet_covariance),
    "t, few sites, gaps": (
        ps.Needlet((0, 1)),
        gapped(needlet_field(12, 1, replicates=3)),
        needlet_covariance,
    ),
    "gaussian": (
        ps.GaussianNeedlet((0, 1)),
        needlet_field(30, 1, replicates=2),
        needlet_covariance,
    ),
    "matern": (
        ps.Matern(profile=PROFILE),
        gapped(needlet_field(12, 1, replicates=3)),
        matern_covariance,
    ),
}


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("case", CASES)
def test_each_term_is_the_joint_density_over_that_of_the_others(case):
    assert_terms_are_conditionals(*CASES[case])


def assert_terms_are_conditionals(model, field, covariance_of):
    fit = made_up_fit(model, field, draws=3)
    draw, points, expected = fit.idata.posterior.isel(chain=1, draw=2), fit.state.data.rows, []
    mean = fit.state.model.mean.basis(points) @ draw.beta.values
    basis = fit.model.profile.basis(lat=points.sites.lat, covariates=points.covariates)
    g = np.exp(basis @ (draw.eta.values if "eta" in draw else []))
    for time, values in enumerate(fit.state.data.values - mean):
        covariance = covariance_of(fit, draw.to_dataset(), time, vars(points.sites)) * np.outer(
            g, g
        )
        covariance += draw.tau.item() ** 2 * np.eye(len(g))

        def joint(kept, values=values, covariance=covariance):
            return stats.multivariate_normal.logpdf(
                values[kept], cov=covariance[np.ix_(kept, kept)]
            )

        present = np.flatnonzero(~np.isnan(values))
        expected += [joint(present) - joint(present[present != i]) for i in present]
    found = fit.idata.log_likelihood["y"].isel(chain=1, draw=2)
    np.testing.assert_allclose(found.values.ravel(), expected, rtol=1e-6)


def conjugate_fit(field, levels, tau=0.3, draws=200):
    """A fit whose only unknown is the intercept, with a flat prior and exact draws."""
    model = ps.GaussianNeedlet(levels, mean_degree=0, priors={"sigma": 1.4, "tau": tau})
    needlets = 1.4 * needlets_by_definition(levels, field.lat.values, field.lon.values)
    covariance = needlets @ needlets.T + tau**2 * np.eye(len(field))
    weights = np.linalg.solve(covariance, np.ones(len(field)))
    noise = np.random.default_rng(2).standard_normal((2, draws, 1)) / np.sqrt(weights.sum())
    return made_up_fit(
        model, field, draws, beta=weights @ field.values / weights.sum() + noise
    ), covariance


@pytest.fixture(scope="module")
def conjugate():
    field = needlet_field(40, 3)
    fit, covariance = conjugate_fit(field, (0, 1))
    # A huge variance for the intercept gives what refitting without each site would.
    precision = np.linalg.inv(covariance + 1e6)
    sd = np.diag(precision) ** -0.5
    return fit, field.values - precision @ field.values * sd**2, sd


def test_arviz_loo_equals_exact_leave_one_out(conjugate):
    fit, mean, sd = conjugate
    result = arviz_stats.loo(fit.idata, pointwise=True)
    terms = fit.idata.log_likelihood["y"].values.reshape(400, -1)
    weights = special.softmax(-terms, axis=0)
    error = np.sqrt(np.sum((weights - 1 / 400) ** 2, axis=0))
    assert np.all(abs(result.elpd_i - stats.norm.logpdf(fit.field, mean, sd)) < 4.5 * error + 1e-4)


def test_the_left_out_draws_follow_exact_leave_one_out(conjugate):
    fit, mean, sd = conjugate
    draws, observed, high = left_out_draws(fit, 400, np.random.default_rng(1), False)
    np.testing.assert_array_equal(observed, fit.field)
    assert high == 0
    assert stats.kstest(((draws - mean) / sd).ravel(), "norm").pvalue > 0.001


def test_the_weights_undo_each_observations_pull_on_the_parameters():
    # With ten sites and little else than a mean, an observation is a tenth of its own prediction.
    field = needlet_field(10, 3, noise=20)
    fit, covariance = conjugate_fit(field, (0, 0), tau=20, draws=2000)
    precision = np.linalg.inv(covariance + 1e9)
    sd = np.diag(precision) ** -0.5
    miss = precision @ field.values * sd
    draws = left_out_draws(fit, 4000, np.random.default_rng(1), False)[0]
    scores = (draws - field.values) / sd + miss
    # Unweighted draws lean toward their observations by about 0.1 of the miss.
    assert (
        abs(scores.mean(axis=0) @ miss / (miss @ miss)) < 4 / np.sqrt(4000 * (miss @ miss)) < 0.04
    )


def test_arviz_predicts_each_observation_from_the_others(conjugate):
    fit, mean, sd = conjugate
    tree = fit.leave_one_out(rng=1, progressbar=False)
    found = arviz_stats.loo_expectations(tree)
    found = found[0] if isinstance(found, tuple) else found  # PyMC 6's ArviZ adds Pareto k.
    weights = special.softmax(-tree.log_likelihood["y"].values.reshape(400, -1), axis=0)
    error = np.sqrt(np.sum(weights**2, axis=0))
    assert np.all(abs(found - mean) / sd < 4.5 * error)
    pit = arviz_stats.loo_pit(tree)["y"].values
    assert np.all(abs(pit - stats.norm.cdf(fit.field, mean, sd)) < 4.5 * error / 2)
    assert_allclose(tree.log_likelihood["y"], fit.idata.log_likelihood["y"])
    assert fit.leave_one_out(draws=100, progressbar=False).posterior.sizes["draw"] == 50


def test_compare_ranks_as_arviz_does(conjugate):
    fits = {"coarse": conjugate_fit(conjugate[0].field, (0, 0), 1)[0], "true": conjugate[0]}
    ours = ps.compare(fits)
    theirs = arviz_stats.compare({name: fit.idata for name, fit in fits.items()})
    assert ours.index.tolist() == theirs.index.tolist() == ["true", "coarse"]
    unrounded = [arviz_stats.loo(fits[name].idata).elpd for name in ours.index]
    np.testing.assert_allclose(ours["elpd"], unrounded, rtol=0.003)
    assert abs(ours["elpd_diff"].iloc[1]) == pytest.approx(-ours["elpd"].diff().iloc[1])
    assert ours["high_k"].tolist() == [0, 0]


def test_a_high_pareto_k_points_to_cross_validation(conjugate):
    fit = conjugate[0]
    wild = 2 + 3 * np.random.default_rng(1).standard_t(2, (2, 200, 1))
    unstable = made_up_fit(fit.model, fit.field, 200, beta=wild)
    with pytest.warns(UserWarning, match="Pareto k is too high .* 'wild'.* ps.cross_validate"):
        assert ps.compare({"wild": unstable, "true": fit}).loc["wild", "high_k"] > 0


def test_compare_refuses_what_cannot_be_compared(conjugate):
    fit = conjugate[0]
    with pytest.raises(ValueError, match="different observations"):
        ps.compare({"a": fit, "b": made_up_fit(fit.model, 2 * fit.field, 200)})
    with pytest.raises(TypeError, match="needs posterior draws"):
        ps.compare({"a": fit, "b": fit.model})
    with pytest.raises(TypeError, match="two or more"):
        ps.compare(fit)


def test_only_the_draws_that_are_read_are_computed(monkeypatch, tmp_path):
    fit, computed = made_up_fit(*CASES["t"][:2], draws=6), []
    compute = type(fit.state.left_out).terms
    spy = lambda self, k: computed.append(k) or compute(self, k)  # noqa: E731
    monkeypatch.setattr(type(fit.state.left_out), "terms", spy)
    repr(fit.idata), fit.idata._repr_html_(), fit.save(tmp_path / "fit.nc")
    copy, loaded = pickle.loads(pickle.dumps(fit.idata)), ps.load(tmp_path / "fit.nc")
    assert computed == []
    part = fit.idata.log_likelihood["y"].isel(draw=[4, 1], site=slice(2, 5)).load()
    assert computed == [1, 4, 7, 10]
    whole = fit.idata.log_likelihood["y"].load()
    assert sorted(computed) == list(range(12))
    xr.testing.assert_identical(part, whole.isel(draw=[4, 1], site=slice(2, 5)))
    for tree in copy, loaded.idata:
        np.testing.assert_allclose(tree.log_likelihood["y"], whole)
