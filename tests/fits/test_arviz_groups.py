"""A fit's draws in the hands of ArviZ and PyMC."""

import arviz_plots
import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_sphere as ps
from pymc_sphere.inference.hyperparameters import interpreted
from tests.helpers import (
    SHORT,
    family_field,
    made_up_fit,
    matern_by_definition,
    needlet_field,
    needlets_by_definition,
    short_chains,
)

pytestmark = [short_chains, pytest.mark.filterwarnings("ignore:Dropped", "ignore:.*look discrete")]
QUIET = {"progressbar": False}
FIELD = family_field("poisson", 10, 3) + 1
SITES = {"lat": FIELD.lat.values, "lon": FIELD.lon.values}
GAPPED = FIELD.where(np.arange(30).reshape(3, 10) != 13)
MATERN = ps.Matern(kappa=1.5)
CASES = {
    "gaps": (ps.Model(MATERN, family="lognormal"), GAPPED),
    "counts": (ps.Model(MATERN, family="poisson", exposure="size"), GAPPED),
    "t noise": (ps.Model(MATERN, family="student_t"), FIELD),
    "AR1": (ps.Needlet(levels=(0, 0), time=ps.AR1()), FIELD),
}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Return a function that gives a case's fit, as loaded from a file, and its groups."""
    known = {}

    def get(name):
        if name not in known:
            model, field = CASES[name]
            path = tmp_path_factory.mktemp("fit") / "fit.nc"
            model.fit(field, **SHORT | {"draws": 30, "tune": 10}).save(path)
            fit = ps.load(path)
            known[name] = fit, fit.to_arviz(draws=30, rng=1, **QUIET)
        return known[name]

    return get


def place_of(fit):
    """Return each site's position along the dim "place"."""
    return fit.state.model.places[1]


def for_pymc(tree):
    if pm.__version__.startswith("5"):
        return pytest.importorskip("arviz").from_datatree(tree)
    return tree


def forward(name, tree, var_names):
    """Run PyMC's posterior predictive sampling, with the field at the data's sites as "new"."""
    model, field = CASES[name]
    with model.build(field) as built, interpreted():
        model.conditional("new", **SITES, **{"time": 1} if name == "AR1" else {})
        drawn = pm.sample_posterior_predictive(
            for_pymc(tree), built.copy(), var_names=var_names, random_seed=1, **QUIET
        )
    return drawn.posterior_predictive


@pytest.mark.parametrize(
    ("name", "variable"),
    [("counts", "new"), ("counts", "y"), ("AR1", "new"), ("AR1", "c"), ("t noise", "new")],
)
def test_pymc_may_not_draw_the_latent_variables_from_their_prior(fitted, name, variable):
    with pytest.raises(ValueError, match=r"from their prior.*fit\.to_arviz\(\)"):
        forward(name, fitted(name)[0].idata, [variable])


def test_unless_that_is_asked_for_or_right(fitted):
    assert forward("counts", fitted("counts")[0].idata, ["raw", "y"])["y"].shape == (2, 30, 29)
    assert forward("t noise", fitted("t noise")[0].idata, ["y_0"])["y_0"].shape == (2, 30, 1, 10)


def test_the_remedy_gives_the_sampled_field_behind_counts(fitted):
    fit, tree = fitted("counts")
    kept = fit.idata["latent_posterior/kernel_field"].sel(draw=tree["posterior/draw"])
    # Without the field itself, PyMC has to work it out from its free variables.
    free = xr.DataTree.from_dict({"posterior": tree["posterior"].to_dataset().drop_vars(kept.name)})
    expected = kept.values[..., place_of(fit)] + tree["posterior/beta"].values[..., None]
    assert_allclose(forward("counts", free, ["new"])["new"], expected, atol=0.02)


def test_the_remedy_gives_the_sampled_needlets_in_time(fitted):
    fit, tree = fitted("AR1")
    c = fit.idata["latent_posterior/c"].sel(draw=tree["posterior/draw"], time=1).values
    free = xr.DataTree.from_dict({"posterior": tree["posterior"].to_dataset().drop_vars("c")})
    expected = c @ needlets_by_definition((0, 0), **SITES).T + tree["posterior/beta"].values
    assert_allclose(forward("AR1", free, ["new"])["new"], expected, atol=1e-6)


def matern_at(draw):
    return draw["sigma"] ** 2 * matern_by_definition(SITES, SITES, 1.5, draw["length_scale"])


def test_the_remedy_weighs_the_data_under_t_noise(fitted):
    tree = fitted("t noise")[1]
    new, scores = forward("t noise", tree, ["new"])["new"].values, []
    for chain, number, time in np.ndindex(new.shape[:3]):
        draw = {k: x.values[chain, number] for k, x in tree["posterior"].data_vars.items()}
        prior, noise = matern_at(draw), draw["tau"] ** 2 * np.diag(draw["noise_weights"][time])
        gain = np.linalg.solve(prior + noise, prior).T
        error = new[chain, number, time] - draw["beta"] - gain @ (FIELD.values[time] - draw["beta"])
        scores.append(np.linalg.solve(np.linalg.cholesky(gain @ noise + 1e-6 * prior), error))
    assert stats.kstest(np.ravel(scores), "norm").pvalue > 0.001


def joint_by_definition(name, fit, draw):
    values, present = CASES[name][1].values, CASES[name][1].notnull().values
    if name == "counts":
        rates = FIELD["size"].values * np.exp(draw["beta"] + draw["kernel_field"][:, place_of(fit)])
        return stats.poisson.logpmf(values[present], rates[present]).sum()
    if name == "AR1":
        # Each time's innovations last into the later ones.
        steps, rho = np.arange(3), draw["rho"]
        lasting = np.tril(rho ** np.subtract.outer(steps, steps)) * np.sqrt(
            1 - rho**2 * (steps > 0)
        )
        root = np.kron(lasting, needlets_by_definition((0, 0), **SITES))
        root *= draw["sigma"] * np.sqrt(draw["V_raw"].ravel())
        field = root @ root.T
    else:
        field = np.kron(np.eye(3), matern_at(draw))
    noise = draw["tau"] ** 2 * np.diag(draw.get("noise_weights", np.ones(30)).ravel())
    covariance = (field + noise)[np.ix_(present.ravel(), present.ravel())]
    values = np.log(values[present]) if name == "gaps" else values[present]
    density = stats.multivariate_normal.logpdf(values - draw["beta"], cov=covariance)
    return density - values.sum() if name == "gaps" else density


@pytest.mark.parametrize("name", CASES)
def test_the_groups_pair_up_and_hold_the_right_values(fitted, name):
    (fit, tree), field = fitted(name), CASES[name][1]
    observed = tree["observed_data/y"]
    assert_array_equal(observed.values.ravel(), field.values[field.notnull()])
    xr.testing.assert_equal(fit.idata["observed_data"].to_dataset(), observed.to_dataset())
    for group in "log_likelihood", "posterior_predictive", "prior_predictive":
        xr.align(observed, tree[group]["y"], join="exact")
        assert tree[group]["y"].dims == ("chain", "draw", *observed.dims)
    assert tree["posterior_predictive/y"].dtype == (int if name == "counts" else float)
    for group in "log_likelihood", "posterior_predictive", "log_prior", "sample_stats":
        assert_array_equal(tree[group]["draw"], np.arange(0, 30, 2))
    assert_allclose(tree["log_likelihood/y"], fit.idata["log_likelihood/y"][:, ::2])
    draw = {k: x.values[1, 3] for k, x in tree["posterior"].data_vars.items()}
    total = sum(x.values[1, 3].sum() for x in tree["log_likelihood"].data_vars.values())
    assert total == pytest.approx(joint_by_definition(name, fit, draw), abs=1e-3)
    assert_allclose(tree["log_prior/beta_raw"], stats.norm.logpdf(tree["posterior/beta_raw"]))
    assert not {"raw", "c_raw", "V_raw", "noise_weights"} & set(tree["log_prior"])
    table = arviz_stats.psense_summary(tree, var_names=fit.var_names)
    assert np.isfinite(table[["prior", "likelihood"]]).all(axis=None)
    assert "y" in arviz_plots.plot_ppc_dist(tree, num_samples=2).viz["observed_dist"]
    plt.close("all")


def test_power_scaling_and_the_prior_agree_with_a_conjugate_model():
    field, count = needlet_field(12, 0), 250
    priors = {"beta": pm.Normal.dist(4, 0.5), "sigma": 1, "length_scale": 0.7, "tau": 0.4}
    sites = {"lat": field.lat.values, "lon": field.lon.values}
    covariance = matern_by_definition(sites, sites, 1.5, 0.7) + 0.16 * np.eye(12)
    weights = np.linalg.solve(covariance, np.ones(12))

    estimate, precision = weights @ field.values / weights.sum(), 4 + weights.sum()
    levels = (np.arange(2 * count) + 0.5) / (2 * count)
    beta = stats.norm.ppf(levels, (4 * 4 + weights.sum() * estimate) / precision, precision**-0.5)
    fit = made_up_fit(
        ps.Matern(kappa=1.5, priors=priors), field, count, beta=beta.reshape(2, count, 1)
    )
    tree = fit.to_arviz(rng=1, **QUIET)
    draws = tree["posterior"].to_dataset()
    logs = {"log_prior": -2 * (draws - 4) ** 2}
    logs["log_likelihood"] = -weights.sum() / 2 * (draws - estimate) ** 2
    exact = xr.DataTree.from_dict({"posterior": draws} | logs)
    ours, theirs = (arviz_stats.psense_summary(x, round_to=8) for x in (tree, exact))
    assert_allclose(ours[["prior", "likelihood"]], theirs[["prior", "likelihood"]], rtol=1e-3)
    simulated = tree["prior_predictive/y"].values[0] - 4
    white = np.linalg.solve(np.linalg.cholesky(covariance + 0.25), simulated.T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 0.001


def test_improper_priors_leave_the_other_groups():
    fit = ps.GaussianNeedlet(levels=(0, 0), priors="fan").fit(FIELD[0], **SHORT | {"draws": 5})
    with pytest.warns(UserWarning, match=r"\['prior', 'prior_predictive'\] are left out.*improper"):
        tree = fit.to_arviz(**QUIET)
    assert_allclose(tree["log_prior/tau"], -np.log(tree["posterior/tau"]))


@pytest.mark.filterwarnings("ignore:Estimated shape", "ignore::RuntimeWarning")
@pytest.mark.parametrize("gaps", [[], [(1, ...), (..., 4)], [(..., 4), (2, 7)]])
def test_arviz_compares_fits_with_and_without_time(gaps):
    field = family_field("normal", 11, 3)
    for gap in gaps:
        field[gap] = np.nan
    models = {"replicates": MATERN, "timed": ps.Matern(kappa=1.5, along=["time"])}
    trees = {name: made_up_fit(model, field, 50).idata for name, model in models.items()}
    xr.testing.assert_equal(*(tree["observed_data/y"] for tree in trees.values()))
    table = arviz_stats.compare(trees)
    terms = [arviz_stats.loo(x, pointwise=True).elpd_i.values.ravel() for x in trees.values()]
    error = np.sqrt(len(terms[0]) * np.var(terms[0] - terms[1]))
    assert table["dse"].max() == pytest.approx(error, rel=0.1)
