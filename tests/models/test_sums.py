"""Sums of terms, against a dense normal that is written out by hand."""

import pickle
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_sphere as ps
from pymc_sphere.inference.hyperparameters import Constant, interpreted
from pymc_sphere.solvers.regression import log_likelihood
from tests.helpers import (
    SHORT,
    made_up_fit,
    marginal_of,
    matern_by_definition,
    needlet_field,
    needlets_by_definition,
    scatter,
    short_chains,
)

pytestmark = [short_chains, pytest.mark.filterwarnings("ignore:Dropped")]

SPLINE = ps.NaturalSpline(knots=[])
NEW = scatter(4, 5, lat=(0, 40), lon=(0, 40))
QUIET = {"progressbar": False}
TAU, BETA = 0.3, 2.0


def spread(sites, eta):
    return np.exp(SPLINE.basis(lat=sites["lat"])[:, 0] * eta)


def needlets(levels, sigma, eta):
    def covariance(a, b, weights=1):
        level = ps.sphere.NeedletFrame(levels).level - levels[0]
        rows, columns = (
            spread(x, eta)[:, None] * needlets_by_definition(levels, **x) for x in (a, b)
        )
        return rows * (np.array(sigma)[level] ** 2 * weights) @ columns.T

    return {"levels": levels, "profile": SPLINE, "priors": {"sigma": sigma, "eta": eta}}, covariance


def matern(kappa, sigma, length, eta):
    def covariance(a, b, weights=1):
        scales = np.outer(spread(a, eta), spread(b, eta))
        return sigma**2 * scales * matern_by_definition(a, b, kappa, length)

    priors = {"sigma": sigma, "length_scale": length, "eta": eta}
    return {"kappa": kappa, "profile": SPLINE, "priors": priors}, covariance


TERMS = {
    "needlet": (ps.Needlet, *needlets((0, 1), [1.0, 0.6], 0.4)),
    "gaussian_needlet": (ps.GaussianNeedlet, *needlets((1, 1), [0.5], -0.3)),
    "matern": (ps.Matern, *matern(1.5, 0.8, 0.5, -0.5)),
    "matern_2": (ps.Matern, *matern(0.5, 0.4, 0.1, 0.7)),
}
SUMS = [
    (["needlet", "matern"], None),
    (["needlet", "matern"], 60),
    (["matern", "matern_2"], None),
    (["matern", "matern_2"], 60),
    (["needlet", "gaussian_needlet"], None),
    (["gaussian_needlet", "matern", "needlet", "matern_2"], None),
    (["gaussian_needlet", "matern", "needlet", "matern_2"], 60),
]
each_sum = pytest.mark.parametrize(("names", "neighbors"), SUMS, ids=str)


class Case:
    """Three replicates, one with gaps, under fixed parameters. Vecchia sees every neighbour."""

    def __init__(self, names, neighbors, draws=1, count=30):
        self.names, field = names, needlet_field(count, 0, replicates=3)
        field[1, 3:8] = np.nan
        at = np.arange(count) % (count - 2)  # Two sites are repeated.
        self.field = field.assign_coords(lat=field.lat[at].variable, lon=field.lon[at].variable)
        self.sites = {name: self.field[name].to_numpy() for name in ("lat", "lon")}
        terms = [
            kind(**options, **({"neighbors": neighbors} if kind is ps.Matern else {}))
            for kind, options, _ in map(TERMS.get, names)
        ]
        self.model = ps.Model(terms, mean_degree=0, priors={"tau": TAU, "beta": BETA})
        self.weights = np.random.default_rng(0).gamma(2, size=(3, 62))
        given = np.broadcast_to(self.weights, (2, draws, 3, 62))
        self.fit = made_up_fit(self.model, self.field, draws, needlet_V_raw=given)

    def covariance(self, a, b, time, names=None):
        return sum(
            TERMS[name][2](a, b, self.weights[time] if name == "needlet" else 1)
            for name in names or self.names
        )

    def replicates(self):
        for time, values in enumerate(self.field.to_numpy()):
            seen = {name: axis[~np.isnan(values)] for name, axis in self.sites.items()}
            residuals = values[~np.isnan(values)] - BETA
            noisy = self.covariance(seen, seen, time) + TAU**2 * np.eye(len(residuals))
            yield time, seen, residuals, noisy

    def kriging(self, names):
        for time, seen, residuals, noisy in self.replicates():
            cross = self.covariance(seen, NEW, time, names)
            weights = np.linalg.solve(noisy, cross)
            yield residuals @ weights, self.covariance(NEW, NEW, time, names) - cross.T @ weights


@each_sum
def test_the_likelihood_and_its_left_out_terms_are_the_dense_normals(names, neighbors):
    case = Case(names, neighbors)
    state, expected, left_out = case.fit.state, 0, []
    for _, _, residuals, noisy in case.replicates():
        expected += stats.multivariate_normal.logpdf(residuals, cov=noisy)
        precision = np.linalg.inv(noisy)
        sd = precision.diagonal() ** -0.5
        left_out += list(stats.norm.logpdf(precision @ residuals * sd**2, scale=sd))
    likelihood = state.plan.likelihood()
    at = {name: values[0] for name, values in state.sets.items()} | {"needlet_V_raw": case.weights}
    found = log_likelihood(likelihood.data, likelihood.solve(at), at["beta"])
    assert found == pytest.approx(expected, abs=1e-4)
    assert_allclose(case.fit.idata.log_likelihood["y"][0, 0], left_out, atol=1e-5)


@pytest.mark.parametrize(("names", "neighbors"), [x for x in SUMS if "matern" in x[0]], ids=str)
def test_the_whole_and_each_term_are_predicted_by_dense_kriging(names, neighbors):
    case = Case(names, neighbors, draws=1000)
    for chosen in None, names[:1], names[1:]:
        options = NEW | {"terms": chosen, "noise": chosen is not None} | QUIET
        if chosen == names[:1]:
            draws = case.fit.predict(**options, rng=1).to_numpy().reshape(2000, 3, 4)
        summary = Case(names, neighbors).fit.predict_summary(**options)
        for time, (mean, covariance) in enumerate(case.kriging(chosen)):
            assert_allclose(
                summary["mean"][time], mean + (BETA if chosen is None else 0), atol=1e-5
            )
            assert_allclose(summary["sd"][time] ** 2, covariance.diagonal(), atol=1e-5)
            if chosen == names[:1]:
                white = np.linalg.solve(np.linalg.cholesky(covariance), (draws[:, time] - mean).T)
                assert_allclose(white @ white.T / 2000, np.eye(4), atol=4.5 * np.sqrt(2 / 2000))


def test_terms_of_coefficients_alone_are_predicted_from_their_draws():
    case = Case(["needlet", "gaussian_needlet"], None, draws=3)
    posterior, total = case.fit.idata.posterior, BETA
    for name, levels, eta in ("needlet", (0, 1), 0.4), ("gaussian_needlet", (1, 1), -0.3):
        own = spread(NEW, eta) * (
            posterior[f"{name}_c"].values @ needlets_by_definition(levels, **NEW).T
        )
        assert_allclose(case.fit.predict(**NEW, terms=[name]), own, atol=1e-10)
        total += own
    assert_allclose(case.fit.predict(**NEW, noise=False), total, atol=1e-10)
    assert_allclose(case.fit.predict(**NEW, terms="mean"), BETA)


@pytest.mark.parametrize("neighbors", [None, 60])
def test_simulations_have_the_sum_of_the_covariances(neighbors):
    case = Case(["gaussian_needlet", "matern", "matern_2"], neighbors)
    fields = case.fit.simulate(**NEW, size=4000, noise=True, rng=1, **QUIET).to_numpy()
    root = np.linalg.cholesky(case.covariance(NEW, NEW, 0) + TAU**2 * np.eye(4))
    white = np.linalg.solve(root, (fields - BETA).T)
    assert_allclose(white @ white.T / 4000, np.eye(4), atol=4.5 * np.sqrt(2 / 4000))


@pytest.mark.parametrize("neighbors", [None, 5])
def test_the_steps_target_is_logp_with_the_coefficients_integrated_out(neighbors):
    terms = (
        ps.Needlet(levels=(0, 0), profile=SPLINE)
        + ps.Matern(neighbors=neighbors)
        + ps.Matern(kappa=0.5)
    )
    field = needlet_field(25, 0, replicates=2)
    field[1, 3] = np.nan
    with interpreted():
        pm_model = ps.Model(terms, priors={"beta": pm.Laplace.dist(0, 3)}).build(field)
        logp, dlogp = pm_model.compile_logp(), pm_model.compile_dlogp([pm_model["needlet_c_raw"]])
        marginal = marginal_of(pm_model)
    hyper, rng = marginal.hyper, np.random.default_rng(0)
    vector, weights = (
        hyper.initial + rng.normal(0, 0.4, len(hyper.initial)),
        rng.gamma(2, size=(2, 12)),
    )
    point = hyper.unravel(vector) | {"needlet_V_raw_log__": np.log(weights)}
    # logp is a quadratic in c, so its gradients give the integral.
    slope, *others = (
        dlogp(point | {"needlet_c_raw": c.reshape(2, 12)}) for c in np.eye(25, 24, -1)
    )
    curvature = slope - np.array(others)
    integral = logp(point | {"needlet_c_raw": np.zeros((2, 12))}) + 12 * np.log(2 * np.pi)
    integral += (slope @ np.linalg.solve(curvature, slope) - np.linalg.slogdet(curvature)[1]) / 2
    integral -= np.sum(stats.invgamma.logpdf(weights, 2, scale=2) + np.log(weights))
    hyper.given["weights"] = Constant({"needlet_V_raw": weights})
    found = marginal.log_density(vector)
    assert found == pytest.approx(integral, rel=1e-7)


@pytest.mark.parametrize("neighbors", [None, 60])
def test_prior_and_conditional_have_the_joint_covariance(neighbors):
    case = Case(["gaussian_needlet", "matern", "matern_2"], neighbors)
    model = replace(case.model, priors=None, mean_degree=None)
    with interpreted(), pm.Model() as pm_model:
        f = model.prior("f", **{k: v[:2] for k, v in NEW.items()}, replicates=100)
        new = model.conditional("new", **{k: v[2:] for k, v in NEW.items()})
        joint = np.concatenate(pm.draw([f, new], 20, random_seed=1), axis=-1).reshape(2000, 4)
    assert "f_gaussian_needlet_c" in pm_model.named_vars
    white = np.linalg.solve(np.linalg.cholesky(case.covariance(NEW, NEW, 0)), joint.T)
    assert_allclose(white @ white.T / 2000, np.eye(4), atol=4.5 * np.sqrt(2 / 2000))


def test_maximum_likelihood_matches_a_dense_search_and_universal_kriging(tmp_path):
    rng, sites = np.random.default_rng(3), scatter(90, 3)
    functions = needlets_by_definition((1, 1), **sites)

    def covariance(coarse, fine, length, new=sites):
        own = coarse**2 * functions @ needlets_by_definition((1, 1), **new).T
        return own + fine**2 * matern_by_definition(sites, new, 1.5, length)

    values = rng.multivariate_normal(np.full(90, 2), covariance(2, 0.7, 0.15) + 0.04 * np.eye(90))
    terms = ps.Needlet(levels=(1, 1)) + ps.Matern(kappa=1.5)
    fit = ps.Model(terms, mean_degree=0, priors={"tau": 0.2}).fit_mle(
        ps.field(values, **sites), **QUIET
    )
    assert "ps.GaussianNeedlet(levels=(1, 1), name='needlet')" in repr(fit.model)

    def loss(x):
        noisy = covariance(*np.exp(x[:3])) + 0.04 * np.eye(90)
        return -stats.multivariate_normal.logpdf(values, np.full(90, x[3]), noisy)

    dense = optimize.minimize(loss, [0.5, -0.3, -2, 2], method="BFGS")
    assert fit.log_likelihood == pytest.approx(-dense.fun, abs=5e-3)
    found = fit.summary()["estimate"].to_numpy()[1:]
    assert_allclose(found, np.exp(dense.x[:3]), rtol=0.05)
    system = np.block(
        [[covariance(*found) + 0.04 * np.eye(90), np.ones((90, 1))], [np.ones(90), 0]]
    )
    right = np.vstack([covariance(*found, NEW), np.ones(4)])
    weights, summary = np.linalg.solve(system, right), fit.predict_summary(**NEW, noise=False)
    prior = (
        found[0] ** 2 * np.sum(needlets_by_definition((1, 1), **NEW) ** 2, axis=1) + found[1] ** 2
    )
    assert_allclose(summary["mean"], values @ weights[:90], rtol=1e-6)
    assert_allclose(summary["sd"] ** 2, prior - np.sum(weights * right, axis=0), rtol=1e-5)

    fit.save(tmp_path / "mle.nc")
    loaded = ps.load(tmp_path / "mle.nc")
    assert (type(loaded), repr(loaded)) == (ps.MLEFit, repr(fit))
    xr.testing.assert_identical(loaded.predict(**NEW, rng=1), fit.predict(**NEW, rng=1))
    xr.testing.assert_allclose(loaded.bootstrap(2, rng=1), fit.bootstrap(2, rng=1))


@pytest.fixture(scope="module")
def fit():
    model = ps.Needlet(levels=(0, 1), nu="infer") + ps.Matern(kappa=1.5, covariates=["height"])
    return model.fit(needlet_field(60, 0), **SHORT)


def test_variables_carry_their_terms_names(fit):
    names = ["beta", "needlet_sigma", "needlet_nu", "matern_sigma", "matern_length_scale", "tau"]
    assert fit.var_names == names
    assert fit.idata.posterior["needlet_V"].dims == ("chain", "draw", "needlet_needlet")
    assert list(ps.diagnose(fit).table.index[-2:]) == ["needlet_c", "needlet_V_raw"]


def test_a_sum_is_saved_checked_and_reported(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, new = ps.load(tmp_path / "fit.nc"), NEW | {"covariates": {"height": np.ones(4)}}
    assert repr(loaded) == repr(fit)
    xr.testing.assert_identical(loaded.predict(**new, rng=1), fit.predict(**new, rng=1))
    copy = pickle.loads(pickle.dumps(fit.idata))
    assert_allclose(copy.log_likelihood["y"][0, 0], fit.idata.log_likelihood["y"][0, 0])
    checks = ps.check(loaded, size=39, rng=1, **QUIET)
    page = ps.report(loaded, tmp_path / "page.html", checks=checks, rng=1, **QUIET).read_text(
        "utf-8"
    )
    assert "is a sum of needlets with heavy-tailed t coefficients" in page
    assert "The parts of the predicted field" in page


def test_the_terms_add_up_to_the_whole(fit):
    new = NEW | {"covariates": {"height": np.ones(4)}}
    parts = [fit.predict_summary(**new, terms=[x])["mean"] for x in ("mean", "needlet", "matern")]
    assert_allclose(sum(parts), fit.predict_summary(**new)["mean"])
    with pytest.raises(ValueError, match=r"one or more of \['mean', 'needlet', 'matern'\]"):
        fit.predict(**new, terms=["Matern"])


def test_a_model_of_one_term_is_that_term():
    field, term = needlet_field(30, 0), ps.Matern(kappa=1.5)
    alone, wrapped = term.fit(field, **SHORT), ps.Model(term).fit(field, **SHORT)
    xr.testing.assert_equal(
        alone.idata.posterior.to_dataset(), wrapped.idata.posterior.to_dataset()
    )
    assert isinstance(alone.model, ps.Matern)
    assert isinstance(wrapped.model, ps.Model)


def test_options_of_the_whole_model_are_merged():
    tau = pm.HalfNormal.dist(2)
    first = ps.Needlet(covariates=["a", "b"], priors={"tau": tau, "sigma": 1})
    model = first + ps.Matern(
        covariates=["c", "a"], mean_degree=1, priors={"tau": pm.HalfNormal.dist(2)}
    )
    assert (model.covariates, model.mean_degree, model.priors) == (("a", "b", "c"), 1, {"tau": tau})
    assert [term.priors for term in model.terms] == [{"sigma": 1}, None]
    longer = ps.Model(model + ps.Matern(), priors={"matern_2_sigma": 3, "matern_kappa": 2})
    assert [term.priors for term in longer.terms[1:]] == [{"kappa": 2}, {"sigma": 3}]


def test_fans_priors_reach_the_noise_of_a_sum():
    terms, field = ps.Needlet(levels=(0, 0), priors="fan") + ps.Matern(), needlet_field(20, 0)
    for model, kind in (
        (terms, "Jeffreys"),
        (ps.Model(terms, priors={"tau": pm.Gamma.dist(2, 2)}), "gamma"),
    ):
        pm_model = model.build(field)
        assert kind in str(pm_model["tau"].owner.op)
        assert "Jeffreys" not in str(pm_model["matern_sigma"].owner.op)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ps.Needlet(mean_degree=0) + ps.Matern(mean_degree=None), r"0 and None.*ps\.Model"),
        (lambda: ps.Needlet(priors={"tau": 1}) + ps.Matern(priors={"tau": 2}), r"tau.*ps\.Model"),
        (lambda: ps.Needlet(priors="fan") + ps.Matern(priors={"tau": 2}), r"tau.*ps\.Model"),
        (lambda: ps.Model(ps.Matern(mean_degree=1), mean_degree=2), r"ps\.Model"),
        (lambda: ps.Matern(name="a") + ps.Needlet(name="a"), "called 'a'"),
        (lambda: ps.Matern(name="mean"), "name must be"),
        (lambda: ps.Matern(name="a/b"), "name must be"),
        (lambda: ps.Model(ps.Matern() + ps.Needlet(), priors={"sigma": 1}), "matern_sigma"),
        (lambda: ps.Model(ps.Matern), "takes a term"),
        (lambda: ps.Model([]), "takes a term"),
        (lambda: ps.Matern() + 1, "unsupported operand"),
        (lambda: (ps.Matern() + ps.Needlet()).fit(needlet_field(20, 0), sampler="gibbs"), "'nuts'"),
    ],
)
def test_bad_sums(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_kernel_terms_share_the_most_exact_solver_asked_for():
    field = needlet_field(20, 0)
    for asked, settled in (
        ((8, "auto"), [8, 8]),
        ((None, "auto"), [None, None]),
        ((8, None), [8, None]),
    ):
        fit = made_up_fit(ps.Model([ps.Matern(neighbors=count) for count in asked]), field, 1)
        assert [term.neighbors for term in fit.model.terms] == settled
        solver = type(fit.plan.covariance).__name__
        assert ("Dense" if None in asked else "Vecchia") in solver


TERM = st.one_of(
    st.builds(ps.Needlet, st.sampled_from(["auto", (1, 2)]), nu=st.sampled_from([3, "infer"])),
    st.builds(ps.GaussianNeedlet, profile=st.sampled_from([None, SPLINE, ps.LatitudeSpline([5])])),
    st.builds(
        ps.Matern,
        neighbors=st.sampled_from(["auto", None, 9]),
        covariates=st.lists(st.text(max_size=4), max_size=2, unique=True),
        priors=st.sampled_from([None, {"sigma": 2}, {"kappa": pm.Gamma.dist(2, 4), "tau": 1}]),
    ),
)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.lists(TERM, min_size=3, max_size=3))
def test_adding_is_associative_and_a_model_prints_as_itself(terms):
    a, b, c = terms
    text = repr((a + b) + c)
    assert text == repr(a + (b + c)) == repr(eval(text, {"ps": ps, "pm": pm}))


def test_needlets_leave_fine_detail_to_a_kernel_term():
    fit = made_up_fit(ps.Needlet() + ps.Matern(), needlet_field(30, 0), 1)
    assert (fit.model.terms[0].levels, fit.model.mean_degree) == ((2, 2), 2)
