"""Tweedie's family, the gamma, hurdles and censoring, against SciPy and sums written out."""

from pathlib import Path

import arviz_stats
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pymc_sphere as ps
from pymc_sphere.engine.families import tweedie
from pymc_sphere.engine.families.choice import FAMILIES, source_of
from pymc_sphere.engine.families.hurdle import joined
from pymc_sphere.engine.mixtures import Mixture
from pymc_sphere.fits import hurdle as parts
from pymc_sphere.inference.hyperparameters import interpreted
from tests.helpers import SHORT, scatter

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sphere.ConvergenceWarning")
QUIET = {"progressbar": False}
HURDLES = ["hurdle_gamma", "hurdle_lognormal"]


def rain(count=120, seed=0):
    rng = np.random.default_rng(seed)
    sites, depth = scatter(count, rng, lat=(30, 50), lon=(0, 25)), rng.uniform(0, 3, count)
    mean = np.exp(np.sin(sites["lat"] / 3) + np.cos(sites["lon"] / 5) - depth / 2 + 0.5)
    values = rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean))
    return ps.field(values, **sites, covariates={"depth": depth}, name="rain", units="mm")


def compound(mean, dispersion, power):
    """The log weights of every number of amounts that matters, and each sum's distribution."""
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    counts = np.arange(1, 200_000)
    scale = dispersion * (power - 1) * mean ** (power - 1)
    return stats.poisson.logpmf(counts, rate), stats.gamma(
        counts * (2 - power) / (power - 1), scale=scale
    )


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(1.01, 1.99), st.floats(-3, 3), st.floats(-3, 3), st.floats(-9, 3))
def test_tweedies_density_is_that_of_the_compound_sum_in_both_tails(
    power, link, log_dispersion, decades
):
    mean, dispersion = np.exp(link), np.exp(log_dispersion)
    value, (weights, sums) = np.array([mean * 10**decades]), compound(mean, dispersion, power)
    if value ** (2 - power) / (dispersion * (2 - power)) > 1e5:
        value = np.array([mean])
    at = {"dispersion": np.array([dispersion]), "power": np.array([power]), "exposure": np.ones(1)}
    family, expected = FAMILIES["tweedie"], special.logsumexp(weights + sums.logpdf(value))
    assert family.log_density(value, np.array([link]), at).item() == pytest.approx(
        expected, rel=1e-7, abs=1e-6
    )
    assert family.survival(value, np.array([link]), at).item() == pytest.approx(
        np.exp(weights) @ sums.sf(value), abs=1e-7
    )


def test_tweedies_density_at_the_power_of_a_half_is_a_bessel_function():
    # With p = 1.5 the amounts are exponential (Dunn and Smyth 2005, section 2).
    values, at = (
        np.geomspace(1e-12, 1e6, 40),
        {"dispersion": np.array([0.7]), "power": np.array([1.5]), "exposure": 1.0},
    )
    rate, scale = 2 * np.sqrt(3) / 0.7, 0.7 * np.sqrt(3) / 2
    root = 2 * np.sqrt(rate * values / scale)
    expected = np.log(special.ive(1, root) * root / 2 / values) + root - rate - values / scale
    assert_allclose(
        FAMILIES["tweedie"].log_density(values, np.log([3]), at), expected, rtol=1e-7, atol=1e-7
    )
    assert FAMILIES["tweedie"].log_density(np.zeros(1), np.log([3]), at) == pytest.approx(-rate)


def test_pymcs_tweedie_has_the_same_density_derivatives_and_draws():
    family, link = FAMILIES["tweedie"], np.linspace(-2, 3, 6)
    at = {"dispersion": np.full(6, 1.3), "power": np.full(6, 1.35), "exposure": np.full(6, 2.0)}
    values = np.array([0, 0.2, 0, 3, 40, 900])
    assert_allclose(
        ps.Family.log_density(family, values, link, at),
        family.log_density(values, link, at),
        rtol=1e-9,
    )
    assert_allclose(
        ps.Family.derivatives(family, values, link, at)[1:],
        family.derivatives(values, link, at)[1:],
    )
    with interpreted():
        draws = pm.draw(tweedie.distribution(np.full(40_000, 2.0), 1.3, 1.35), random_seed=1)
    assert abs(draws.mean() - 2) < 4 * draws.std() / 200
    assert draws.var() == pytest.approx(1.3 * 2**1.35, rel=0.05)


def law_of(noise=True, mean=0.3, variance=0.4, **options):
    """Return a family's prediction for one normal link."""
    rows, source = (
        ps.Matern().plan(rain(12)).model.rows[:1],
        source_of(ps.Model(ps.Matern(), **options)),
    )
    sets = {"tau": [0.6], "shape": [2.5], "dispersion": [1.2], "power": [1.4], "noise_nu": [4.0]}
    return source.predictive(
        Mixture(np.full((1, 1, 1), mean), np.full((1, 1, 1), variance)), sets, rows, noise
    )


def assert_describes(law, sample, inner=()):
    """Compare a prediction with a large sample of it. It has a density at the `inner` values."""
    levels = [0.05, 0.3, 0.5, 0.8, 0.95]
    mean, sd, *quantiles = law.summarize(levels).ravel()
    assert (mean, sd) == pytest.approx((sample.mean(), sample.std()), rel=0.03)
    for level, quantile in zip(levels, quantiles, strict=True):
        # The quantiles come from 4,000 draws at worst.
        assert np.mean(sample < quantile) - 0.03 < level < np.mean(sample <= quantile) + 0.03
    for threshold in -1, 0, 0.4, 2, 2.5:
        assert law.above(threshold).item() == pytest.approx(np.mean(sample > threshold), abs=0.004)
    values, counts = np.unique(sample, return_counts=True)
    for value, count in zip(values[counts > 1000], counts[counts > 1000], strict=True):
        assert np.exp(law.log_density(np.array([[value]]))).item() == pytest.approx(
            count / len(sample), abs=0.004
        )
    for value in inner:
        share = np.mean(abs(sample - value) < 0.05) / 0.1
        assert np.exp(law.log_density(np.array([[value]]))).item() == pytest.approx(share, rel=0.04)


@pytest.mark.parametrize(
    ("options", "draw"),
    [
        ({"family": "gamma"}, lambda rng, x: rng.gamma(2.5, np.exp(x) / 2.5)),
        (
            {"family": "tweedie"},
            lambda rng, x: rng.gamma(
                1.5 * rng.poisson(np.exp(0.6 * x) / 0.72), 0.48 * np.exp(0.4 * x)
            ),
        ),
        ({"family": "sqrt_normal"}, lambda rng, x: rng.normal(x, 0.6).clip(0) ** 2),
        ({"censored": (0, None)}, lambda rng, x: rng.normal(x, 0.6).clip(0)),
        ({"censored": (-0.5, 2)}, lambda rng, x: rng.normal(x, 0.6).clip(-0.5, 2)),
        (
            {"censored": (0, 2), "family": "student_t"},
            lambda rng, x: (x + 0.6 * rng.standard_t(4, len(x))).clip(0, 2),
        ),
        (
            {"censored": (0.4, 6), "family": "lognormal"},
            lambda rng, x: rng.lognormal(x, 0.6).clip(0.4, 6),
        ),
        (
            {"censored": (0.4, 6), "family": "gamma"},
            lambda rng, x: rng.gamma(2.5, np.exp(x) / 2.5).clip(0.4, 6),
        ),
        (
            {"censored": (None, 3), "family": "poisson"},
            lambda rng, x: rng.poisson(np.exp(x)).clip(0, 3),
        ),
    ],
)
def test_each_prediction_is_that_of_a_simulation(options, draw):
    rng = np.random.default_rng(1)
    sample = 1.0 * draw(rng, rng.normal(0.3, 0.4**0.5, 600_000))
    assert_describes(law_of(**options), sample, [1.0] * (options.get("family") != "poisson"))


def test_the_square_roots_density_derivatives_and_mean_are_those_of_a_cut_normal():
    family, at, values = FAMILIES["sqrt_normal"], {"tau": np.array([0.6])}, np.array([0, 0, 0.3, 9])
    link = np.array([-4, 9, 0.2, 1.0])
    expected = stats.norm.logpdf(values**0.5, link, 0.6) - np.log(
        2 * (values + (values == 0)) ** 0.5
    )
    expected[:2] = stats.norm.logcdf(0, link[:2], 0.6)
    assert_allclose(family.log_density(values, link, at), expected)
    assert_allclose(pm.logp(family.distribution(link, at), values).eval(), expected, atol=1e-12)
    down, up = (family.log_density(values, link + x, at) for x in (-1e-3, 1e-3))
    differences = (up - down) / 2e-3, (2 * expected - up - down) / 1e-6
    assert_allclose(family.derivatives(values, link, at)[1:], differences, rtol=1e-4, atol=1e-6)
    means = [stats.norm(x, 0.6).expect(np.square, lb=0, ub=20) for x in link]
    assert_allclose(family.mean(link, at), means, atol=1e-8)


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_a_hurdles_prediction_is_that_of_a_simulation(family, noise):
    rng, count = np.random.default_rng(1), 600_000
    chance, link = special.expit(rng.normal(0.5, 1, count)), rng.normal(0.3, 0.2**0.5, count)
    amounts = rng.gamma(2.5, np.exp(link) / 2.5) if family == "gamma" else rng.lognormal(link, 0.6)
    sample = (
        amounts * (rng.random(count) < chance)
        if noise
        else chance * np.exp(link + 0.18 * (family != "gamma"))
    )
    laws = [law_of(False, 0.5, 1.0, family="binomial"), law_of(noise, variance=0.2, family=family)]
    assert_describes(joined(laws, noise), sample, [1.0] * noise)


@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("normal", lambda x: stats.norm(x, 0.6)),
        ("lognormal", lambda x: stats.lognorm(0.6, scale=np.exp(x))),
        ("student_t", lambda x: stats.t(4, x, 0.6)),
        ("gamma", lambda x: stats.gamma(2.5, scale=np.exp(x) / 2.5)),
        ("poisson", lambda x: stats.poisson(np.exp(x))),
    ],
)
def test_a_censored_value_has_the_probability_of_its_tail(family, law):
    ours, values = (
        source_of(ps.Model(ps.Matern(), family=family, censored=(1, 4))).family,
        np.array([1.0, 2, 4]),
    )
    at = {
        "tau": 0.6,
        "noise_sd": np.zeros(1),
        "noise_nu": 4.0,
        "shape": 2.5,
        "exposure": 1.0,
        "lower": 1.0,
        "upper": 4.0,
    }
    at = {name: np.atleast_1d(x) for name, x in at.items()}

    def expected(link):
        own = law(link)
        inner = own.logpmf(2) if family == "poisson" else own.logpdf(2)
        return np.array([own.logcdf(1), inner, own.logsf(4 - (family == "poisson"))])

    for link in -1.0, 0.7, 2.5:
        links, (down, here, up) = np.full(3, link), (expected(link + x) for x in (-1e-3, 0, 1e-3))
        assert_allclose(ours.log_density(values, links, at), here, rtol=1e-7, atol=1e-12)
        derivatives = (up - down) / 2e-3, (2 * here - up - down) / 1e-6
        assert_allclose(ours.derivatives(values, links, at)[1:], derivatives, rtol=1e-3, atol=1e-4)


def test_censoring_recovers_what_lies_below_each_laboratorys_limit():
    rng, sites = np.random.default_rng(1), scatter(200, 1, lat=(30, 50), lon=(0, 25))
    truth, limit = (
        1.5 * np.sin(sites["lat"] / 3) + np.cos(sites["lon"] / 5),
        rng.choice([-0.3, 0.3], 200),
    )
    field = ps.field(
        np.maximum(rng.normal(truth, 0.3), limit), **sites, covariates={"limit": limit}
    )
    fit = ps.Model(ps.Matern(kappa=2.5), censored=("limit", None)).fit(
        field, method="laplace", random_seed=1, **QUIET
    )
    found, hidden = fit.predict_summary(**sites, noise=False, **QUIET), truth < -0.5
    assert found["mean"][hidden].mean() < -0.8
    assert np.mean(abs(found["mean"] - truth) < 2 * found["sd"]) > 0.9
    assert fit.summary().loc["tau", "mean"] == pytest.approx(
        0.3, abs=3 * fit.summary().loc["tau", "sd"]
    )
    assert (fit.predict(**sites, covariates={"limit": limit}, rng=1, **QUIET) >= limit).all()
    assert fit.predict(**sites, rng=1, **QUIET).min() < -1


def test_the_likelihood_of_independent_tweedie_values_is_their_integral():
    field = rain(25)
    held = {"sigma": 0.8, "length_scale": 1e-5, "dispersion": 1.5, "power": 1.4, "beta": 0.2}
    fit = ps.Model(ps.Matern(kappa=1.5), family="tweedie", priors=held).fit_mle(field, **QUIET)
    grid = np.linspace(-5, 5, 201)
    at = {"dispersion": np.array([1.5]), "power": np.array([1.4]), "exposure": 1.0}
    densities = np.exp(FAMILIES["tweedie"].log_density(field.values[:, None], grid, at))
    expected = np.log(integrate.trapezoid(densities * stats.norm.pdf(grid, 0.2, 0.8), grid)).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=0.3)


@pytest.fixture(scope="module", params=HURDLES)
def hurdle(request):
    model = ps.Model(ps.Matern(kappa=1.5), family=request.param, formula="depth")
    return model.fit(rain(), method="laplace", random_seed=1, **QUIET)


WHERE = {"lat": [35, 40, 47], "lon": [3, 12, 20], "covariates": {"depth": [0.2, 1, 2.5]}} | QUIET


def test_a_hurdles_parts_are_the_fits_of_presence_and_of_the_amounts(hurdle):
    field, family = hurdle.field, hurdle.model.family.removeprefix("hurdle_")
    with pytest.warns(UserWarning, match="Dropped"):
        alone = [
            ps.Model(ps.Matern(kappa=1.5), family=own, formula="depth").fit(
                values, method="laplace", random_seed=1, **QUIET
            )
            for own, values in (("binomial", 1.0 * (field > 0)), (family, field.where(field > 0)))
        ]
    means = []
    for name, fit in zip(("presence", "amount"), alone, strict=True):
        means.append(fit.predict_summary(**WHERE, noise=False)["mean"].values)
        assert_allclose(hurdle[name].predict_summary(**WHERE, noise=False)["mean"], means[-1])
        effects = (x.effect("depth", values=[1, 2])["mean"].diff("depth") for x in (hurdle, fit))
        assert_allclose(next(effects).sel(part=name), next(effects))
    summary = hurdle.predict_summary(**WHERE, thresholds=0)
    assert_allclose(summary["mean"], means[0] * means[1])
    assert_allclose(summary["exceedance"][0], means[0])
    draws = np.vstack([hurdle.predict(**WHERE, rng=k)[0] for k in range(10)])
    assert_allclose(np.mean(draws > 0, axis=0), means[0], atol=4 * 0.5 / 2000**0.5)
    assert np.all(abs(draws.mean(axis=0) - summary["mean"]) < 4 * summary["sd"] / 2000**0.5)


def test_a_hurdle_is_one_observed_variable_with_pymcs_density(hurdle):
    pm_model, field = hurdle.model.build(hurdle.field), hurdle.field
    assert [x.name for x in pm_model.observed_RVs] == ["y"]
    point = {
        k: x * (not k.endswith("_raw") or "beta" in k) + 0.1 * ("beta" in k)
        for k, x in pm_model.initial_point().items()
    }
    noise = "shape" if "shape" in pm_model else "tau"
    outputs = pm_model.replace_rvs_by_values(
        [pm_model[k] for k in ("presence_beta", "beta", noise)]
    )
    function = pm_model.compile_fn(
        [*outputs, pm_model.observedlogp], inputs=pm_model.value_vars, mode="FAST_COMPILE"
    )
    first, second, own, found = function(point)
    chance, mean = (
        special.expit(first[0] + first[1] * field.depth),
        np.exp(second[0] + second[1] * field.depth),
    )
    law = stats.gamma(own, scale=mean / own) if noise == "shape" else stats.lognorm(own, scale=mean)
    expected = np.where(
        field > 0, np.log(chance) + law.logpdf(field.clip(1e-300)), np.log1p(-chance)
    )
    assert found == pytest.approx(expected.sum())


def test_a_hurdles_fit_is_saved_thinned_and_read_by_arviz(hurdle, tmp_path):
    hurdle.save(tmp_path / "fit.nc")
    again = ps.load(tmp_path / "fit.nc")
    assert (repr(again.model), str(again)) == (repr(hurdle.model), str(hurdle))
    xr.testing.assert_identical(again.predict_summary(**WHERE), hurdle.predict_summary(**WHERE))
    again.idata = again.idata.isel(draw=slice(None, None, 4))
    assert (
        again.predict(**WHERE).sizes["draw"] == again["amount"].predict(**WHERE).sizes["draw"] == 50
    )
    tree = again.to_arviz(rng=1, **QUIET)
    terms = [
        again[name].leave_one_out(**QUIET)["log_likelihood"]["y"].values
        for name in ("presence", "amount")
    ]
    terms[0][..., hurdle.field.values > 0] += terms[1]
    assert_allclose(tree["log_likelihood"]["y"], terms[0])
    assert {"presence_sigma", "sigma"} <= set(tree["prior"]) & set(tree["posterior"])
    zeros = (tree["posterior_predictive"]["y"] == 0).mean().item()
    assert zeros == pytest.approx(np.mean(hurdle.field.values == 0), abs=0.05)
    assert np.isfinite(arviz_stats.loo(hurdle.idata).elpd)


def test_a_hurdles_parts_may_have_different_terms_and_chains_of_different_lengths():
    model = ps.Model(
        ps.Matern(kappa=0.5),
        family="hurdle_lognormal",
        presence=ps.GaussianNeedlet((0, 0), covariates="depth"),
    )
    assert repr(eval(repr(model))) == repr(model)
    fit = model.fit(rain(), **SHORT)
    assert {"presence_sigma[0]", "presence_beta[depth]", "length_scale"} <= set(fit.summary().index)

    long = (
        ps.Model(ps.Matern(kappa=1.5), family="binomial")
        .fit(1.0 * (rain() > 0), **SHORT | {"draws": 120})
        .idata
    )
    tree = parts.joined([long, fit["amount"].idata])
    assert tree["posterior"].sizes["draw"] == 50
    few = tree["latent_posterior"]["presence_kernel_field"][0, 7]
    (source,) = np.flatnonzero(
        (long["latent_posterior"]["kernel_field"][0].values == few.values).all(axis=1)
    )
    assert (
        tree["posterior"]["presence_sigma"].sel(draw=few["draw"].item())[0]
        == long["posterior"]["sigma"][0, source]
    )


@pytest.mark.parametrize(
    "options",
    [{"family": x} for x in ("tweedie", "sqrt_normal", *HURDLES)] + [{"censored": (0, None)}],
    ids=str,
)
def test_scores_checks_and_the_report_allow_for_the_zeros(options, tmp_path):
    field = rain(600)
    fit = ps.fit(field[:150], formula="s(depth)", method="mle", **options, **QUIET)
    scores = ps.score(fit, field[150:], thresholds=0, pointwise=True)
    assert np.isfinite(scores.to_dataarray()).all()
    assert (
        fit.predict_summary(covariates={"depth": 1}, lat=field.lat, lon=field.lon, **QUIET)[
            "quantiles"
        ].min()
        == 0
    )
    dry = scores.isel(site=field.values[150:] == 0, threshold=0)
    # A zero's place is uniform within the probability of a zero.
    assert stats.kstest(dry["pit"] / (1 - dry["brier"] ** 0.5), "uniform").pvalue > 0.001
    checks = ps.check(fit, size=39, rng=1, **QUIET)
    assert checks.checks["zeros"].status != "skipped"
    page = Path(
        ps.report(fit, tmp_path / "report.html", checks=checks, rng=1, coastlines=False, **QUIET)
    ).read_text()
    for words in (
        "probability of a value above zero",
        "a value above zero</",
        "ties at their ends",
        "Effects",
    ):
        assert words in page


@pytest.mark.slow
def test_cross_validation_compares_families_with_zeros_by_their_log_scores():
    term = ps.Matern(kappa=1.5, covariates="depth")
    models = {family: ps.Model(term, family=family) for family in ("tweedie", "hurdle_gamma")}
    result = ps.cross_validate(models, rain(), method="mle", folds=2, rng=1, **QUIET)
    assert np.isfinite(result.pointwise[["log_score", "brier"]].to_dataarray()).all()
    result = ps.cross_validate(
        models | {"normal": term}, rain(), method="mle", folds=2, rng=1, **QUIET
    )
    assert "log_score" not in result.pointwise


def test_the_units_of_the_data_change_only_the_intercept_and_the_dispersion():
    model = ps.Model(ps.Matern(kappa=1.5), family="tweedie")
    first, second = (
        model.fit(rain(60) * unit, method="laplace", draws=20, random_seed=1, **QUIET)
        for unit in (1, 1e6)
    )
    for name in "sigma", "power", "length_scale":
        assert_allclose(first.idata.posterior[name], second.idata.posterior[name], rtol=1e-3)


def test_fit_names_the_families_for_positive_data_with_zeros():
    with pytest.warns(
        UserWarning, match=r"\d+% that are exactly zero.*tweedie.*hurdle_gamma.*hurdle_lognormal"
    ):
        ps.fit(rain(40), method="mle", **QUIET)
    with pytest.warns(UserWarning, match=r"look like counts.*rounded amounts.*tweedie"):
        ps.fit((20 * rain(40)).round(), method="mle", **QUIET)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"family": "gamma"}, lambda x: x, r"zero or negative in \d+ rows: \[\d.*tweedie"),
        (
            {"family": "tweedie"},
            lambda x: x.where(np.arange(40) != 7, -1),
            r"negative in 1 row: \[7\]",
        ),
        (
            {"family": "hurdle_gamma"},
            lambda x: x.where(np.arange(40) != 7, -1),
            r"negative in 1 row: \[7\]",
        ),
        ({"family": "hurdle_gamma"}, lambda x: x + 1, 'no zeros.*family="gamma"'),
        (
            {"family": "hurdle_gamma"},
            lambda x: x * (np.arange(40) < 6),
            "Only 2 values are positive",
        ),
        (
            {"family": "hurdle_gamma", "formula": "C(dry)"},
            lambda x: x.assign_coords(dry=1.0 * ((x == 0) & (x.depth > 2))),
            r"\['1'\] of 'dry' have no positive",
        ),
        ({"censored": (0.5, None)}, lambda x: x, r"below the lower limit of censored= in \d+ rows"),
        (
            {"censored": ("limit", None)},
            lambda x: x.assign_coords(limit=(0 * x).where(x == 0)),
            "'limit' of censored= is missing",
        ),
        ({"censored": ("limit", None)}, lambda x: x, r"\['limit'\]"),
        ({"censored": (3, 0)}, lambda x: x, "lower limit is not below the upper"),
        ({"censored": 0}, lambda x: x, r"as in \(0, None\)"),
        ({"censored": (0, None), "family": "tweedie"}, lambda x: x, "zeros of its own"),
        ({"presence": ps.Matern()}, lambda x: x, "presence= is for"),
        ({"family": "tweedie", "priors": {"power": 2.5}}, lambda x: x, "between 1 and 2"),
    ],
)
def test_what_a_family_cannot_take_is_refused(options, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ps.fit(change(rain(40)), method="mle", **options, **QUIET)
