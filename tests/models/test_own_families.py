"""Families that are written outside the package, against SciPy and the package's own."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pymc_sphere as ps
from pymc_sphere.cli import flags
from pymc_sphere.engine.families.choice import FAMILIES
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.mixtures import Mixture
from tests.helpers import SERIAL, Beta, beta_field, family_field, scatter

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sphere.ConvergenceWarning")
SHORT = {"draws": 40, "tune": 40, "chains": 1, "random_seed": 1, **SERIAL}
QUIET = {"progressbar": False}


def plain(name):
    """Return a package's family with its distribution alone, and none of its fast paths."""
    ours = FAMILIES[name]
    members = {k: getattr(ours, k) for k in ("option", "default_priors", "distribution", "to_link")}
    return type("Plain", (ps.Family,), members)()


# The others have tests of their own, since PyMC has no formulas for some of what they do.
PLAIN = {
    name: plain(name)
    for name in ("normal", "lognormal", "binomial", "poisson", "negative_binomial", "gamma")
}


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
@pytest.mark.parametrize("name", list(PLAIN))
def test_each_fast_path_is_what_the_distribution_gives(name, seed):
    rng, ours, derived = np.random.default_rng(seed), FAMILIES[name], PLAIN[name]
    link, known = rng.normal(0, 1.5, (2, 7)), rng.integers(1, 9, 7).astype(float)
    at = {"tau": np.array([0.4]), "dispersion": np.array([2.5]), ours.option: known}
    at |= {"noise_sd": known / 10, "shape": np.array([1.7])}
    values = ours.draw(link, at, rng)
    for method in "log_density", "survival":
        found, expected = (getattr(x, method)(values, link, at) for x in (ours, derived))
        assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
    found, expected = (x.derivatives(values, link, at)[1:] for x in (ours, derived))
    assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
    assert_allclose(ours.mean(link, at), derived.mean(link, at))


def test_the_predictive_distribution_equals_quadrature():
    rows = ps.Matern().plan(beta_field(12)).model.rows[:1]
    link, sets = Mixture(np.full((1, 1, 1), -0.7), np.full((1, 1, 1), 0.5)), {"precision": [9.0]}
    law = Source(Beta()).predictive(link, sets, rows, noise=True)
    grid = np.linspace(-7, 6, 801)
    given_link = stats.beta(9 * special.expit(grid), 9 * special.expit(-grid))

    def averaged(terms):
        return integrate.trapezoid(terms * stats.norm.pdf(grid, -0.7, 0.5**0.5), grid)

    mean, sd, quantile = law.summarize([0.8]).ravel()
    assert mean == pytest.approx(averaged(given_link.mean()), abs=1e-3)
    # These two come from 4,000 draws.
    assert sd**2 == pytest.approx(
        averaged(given_link.moment(2)) - mean**2, rel=4 * (2 / 4000) ** 0.5
    )
    assert averaged(given_link.cdf(quantile)) == pytest.approx(0.8, abs=4 * 0.4 / 4000**0.5)
    assert law.above(0.6).item() == pytest.approx(averaged(given_link.sf(0.6)), abs=1e-3)
    for value in 0.001, 0.3, 0.99:
        density = law.log_density(np.full((1, 1), value)).item()
        assert density == pytest.approx(np.log(averaged(given_link.pdf(value))), abs=1e-3)


@pytest.mark.parametrize("method", ["_log_density", "_derivatives", "_survival", "_mean"])
def test_no_operation_loops_over_the_elements(method):
    for family in Beta(), Logistic():
        nodes = getattr(family._derived, method).maker.fgraph.apply_nodes
        assert [x for x in nodes if hasattr(x.op, "scalar_op") and not x.op.nfunc_spec] == []


def test_a_link_too_large_for_one_row_leaves_the_others_right():
    values, link, own = np.full(3, 0.3), np.array([0.0, 50, 1]), {"precision": 9.0}
    exact = stats.beta(9 * special.expit(link[::2]), 9 * special.expit(-link[::2]))
    density = Beta().log_density(values, link, own)
    assert_allclose(density, [*exact.logpdf(0.3)[:1], -np.inf, *exact.logpdf(0.3)[1:]])
    assert_allclose(Beta().survival(values, link, own)[::2], exact.sf(0.3))


@dataclass(frozen=True, kw_only=True)
class BetaBinomial(ps.Family):
    option = "trials"
    median: float = 5.0

    def default_priors(self, scale):
        return {"precision": pm.LogNormal.dist(np.log(self.median), 1)}

    def distribution(self, link, parameters):
        mean, precision = pm.math.sigmoid(link), parameters["precision"]
        return pm.BetaBinomial.dist(mean * precision, (1 - mean) * precision, parameters["trials"])

    def to_link(self, values, parameters):
        return np.log((values + 0.5) / (parameters["trials"] - values + 0.5))

    def survival(self, values, link, parameters):
        # PyMC has this distribution function for one value only.
        a, b = (parameters["precision"] * special.expit(x) for x in (link, -link))
        return stats.betabinom.sf(values, parameters["trials"], a, b)


def test_a_missing_formula_is_named():
    own = {"precision": 5.0, "trials": 4.0}
    with pytest.raises(NotImplementedError, match=r"BetaBinomial\.survival .* Write that method"):
        ps.Family.survival(BetaBinomial(), np.ones(2), np.zeros(2), own)


def test_a_discrete_family_with_trials_and_an_option(tmp_path):
    field = family_field("binomial", 40)
    model = ps.Model(ps.Matern(kappa=1.5), family=BetaBinomial(median=8.0), trials="size")
    fit, new = model.fit(field, **SHORT), scatter(3, 1) | {"covariates": {"size": [1, 5, 30]}}
    summary = fit.predict_summary(**new, thresholds=[0], **QUIET)
    draws = np.vstack([fit.predict(**new, rng=seed, **QUIET)[0] for seed in range(20)])
    assert np.all((draws % 1 == 0) & (draws <= [1, 5, 30]))
    assert np.all(np.abs(draws.mean(axis=0) - summary["mean"]) < 4 * summary["sd"] / 800**0.5)
    assert_allclose(np.mean(draws > 0, axis=0), summary["exceedance"][0], atol=2 / 800**0.5)
    assert not (summary["quantiles"] % 1).any()
    # A site's summary does not depend on the others that are asked for.
    last = {"lat": new["lat"][2], "lon": new["lon"][2], "covariates": {"size": 30}}
    assert_allclose(fit.predict_summary(**last, **QUIET)["sd"], summary["sd"][2], rtol=1e-6)
    assert fit.idata["observed_data"]["y"].dtype.kind == "i"

    fit.save(path := tmp_path / "fit.nc")
    loaded = ps.load(path, terms=[BetaBinomial])
    assert loaded.model.family == BetaBinomial(median=8.0)
    assert loaded.predict_summary(**new, thresholds=[0], **QUIET).identical(summary)
    with pytest.raises(ValueError, match=r"'BetaBinomial'.*terms=\["):
        ps.load(path)
    with pytest.raises(ValueError, match=r"BetaBinomial.to_link is not finite.* 1 row: \[3"):
        model.build(field.where(np.arange(40) != 3, 99))


class Logistic(ps.Family):
    def default_priors(self, scale):
        return {"spread": pm.HalfNormal.dist(scale)}

    def distribution(self, link, parameters):
        return pm.Logistic.dist(link, parameters["spread"])

    def to_link(self, values, parameters):
        return values


def test_a_family_in_the_datas_units_does_not_depend_on_them():
    field, means = family_field("normal", 40), []
    for unit in 1e-4, 1e5:
        fit = ps.Model(ps.Matern(kappa=1.5), family=Logistic()).fit(unit * (field + 30), **SHORT)
        means.append(fit.predict_summary(**scatter(5, 1), noise=False, **QUIET) / unit)
    assert np.all(np.abs(means[0]["mean"] - means[1]["mean"]) < means[0]["sd"])
    assert_allclose(means[0]["sd"], means[1]["sd"], rtol=0.5)


def variant(**members):
    return type("Variant", (Beta,), members)()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": Beta}, r"Write family=Beta\(\)"),
        ({"family": "beta"}, "or an instance of your own ps.Family"),
        ({"family": Beta(), "trials": "size"}, "trials= is for the family 'binomial'"),
        ({"family": Beta(), "priors": {"precision": -1}}, "positive"),
        ({"family": Beta(), "priors": {"tau": 1}}, r"priors has \['tau'\]"),
        ({"family": variant(option="size")}, "Variant.option must be None or one of"),
        ({"family": variant(default_priors=lambda *_: {"a": 1})}, "must map names"),
        (
            {"family": variant(default_priors=lambda *_: {"kappa": pm.HalfNormal.dist()})},
            "both have a parameter called 'kappa'",
        ),
        ({"family": variant(distribution=lambda _, link, at: link)}, "must return a distribution"),
        ({"family": variant(to_link=lambda *_: 0)}, "one number for each value"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ps.Model(ps.Matern(), **options).build(beta_field(12))


def test_values_that_the_family_cannot_give_are_refused_with_their_rows():
    field = beta_field(12)
    field.values[[2, 5]] = 0, 1.5
    with pytest.raises(ValueError, match=r"Beta.to_link is not finite .* 2 rows: \[2, 5"):
        ps.Model(ps.Matern(), family=Beta()).build(field)
    forgiving = variant(to_link=lambda _, values, at: special.logit(values.clip(0.01, 0.99)))
    with pytest.raises(ValueError, match=r"Variant cannot give the field's value in 2 rows"):
        ps.Model(ps.Matern(), family=forgiving).build(field)


def test_the_default_takes_a_family_by_any_method():
    fit = ps.fit(field := beta_field(60), family=Beta(), priors={"precision": 12}, **SHORT)
    assert "precision" not in fit.idata.posterior
    assert np.isfinite(fit.idata.log_likelihood["y"][0, :3]).all()
    for method in "laplace", "mle":
        quick = ps.fit(field, family=Beta(), method=method, random_seed=1, progressbar=False)
        assert 5 < quick.summary().loc["precision"].iloc[0] < 40


def test_a_mean_that_a_few_draws_dominate_is_warned_of_under_any_log_link():
    class Gamma(ps.Family):
        def distribution(self, link, parameters):
            return pm.Gamma.dist(5, 5 / pm.math.exp(link))

        def to_link(self, values, parameters):
            return np.log(values)

    term = ps.Matern(kappa=1.5, priors={"sigma": 5, "length_scale": 0.01})
    fit = ps.Model(term, family=Gamma()).fit(family_field("lognormal", 20), **SHORT)
    with pytest.warns(UserWarning, match="a few extreme draws dominate"):
        fit.predict_summary(lat=1, lon=1, **QUIET)


def test_the_command_line_offers_every_named_family():
    assert tuple(FAMILIES) == flags.FAMILIES
