"""Data that are not normal, against scipy's densities and brute force."""

import re

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pymc_sphere as ps
from pymc_sphere.cli.flags import FAMILIES as FLAGGED
from pymc_sphere.engine.families.choice import FAMILIES
from pymc_sphere.engine.mixtures import Mixture
from pymc_sphere.inference.binding import bind
from pymc_sphere.models.choosing import choose
from pymc_sphere.solvers.regression import WEIGHTS
from pymc_sphere.sphere.sites import Sites
from tests.helpers import FAMILY_OPTIONS, family_field

pytestmark = pytest.mark.filterwarnings("ignore:Dropped", "ignore::pymc_sphere.ConvergenceWarning")

QUIET = {"progressbar": False}
SHORT = {"draws": 40, "tune": 40, "chains": 1, "random_seed": 1, **QUIET}
KERNEL = {"sigma": 0.9, "length_scale": 0.5}
COUNTS = ["binomial", "poisson", "negative_binomial"]


def model_of(family, term=None, **options):
    term = ps.Matern(kappa=0.5, priors=KERNEL) if term is None else term
    return ps.Model(term, family=family, **FAMILY_OPTIONS[family], **options)


def where(field, *columns):
    covariates = {name: field[name].values for name in columns}
    return {"lat": field.lat.values, "lon": field.lon.values, "covariates": covariates, **QUIET}


def exponential(first, second):
    ours, theirs = (Sites(x.lat.values, x.lon.values).vectors for x in (first, second))
    chords = np.linalg.norm(ours[:, None] - theirs, axis=-1)
    return KERNEL["sigma"] ** 2 * np.exp(-chords / KERNEL["length_scale"])


def scipy_count(family, link, size, dispersion=None):
    if family == "binomial":
        return stats.binom(size, special.expit(link))
    mean = size * np.exp(link)
    if family == "poisson":
        return stats.poisson(mean)
    return stats.nbinom(dispersion, dispersion / (dispersion + mean))


def test_the_command_line_knows_every_family():
    assert tuple(FAMILIES) == FLAGGED


@pytest.mark.parametrize("neighbors", [None, 30])
@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_likelihood_and_kriging_are_the_dense_normal(family, neighbors):
    whole = family_field(family, 30)
    field, new = whole[:24], whole[24:]
    term = ps.Matern(kappa=0.5, neighbors=neighbors, priors=KERNEL)
    model = model_of(family, term, priors={"tau": 0.3, "beta": 0.2})
    logged = family == "lognormal"
    noise, new_noise = (0.09 + x["sd"].values ** 2 * (not logged) for x in (field, new))
    values = np.log(field.values) if logged else field.values
    covariance, cross = exponential(field, field) + np.diag(noise), exponential(new, field)
    height = stats.multivariate_normal.logpdf(values - 0.2, cov=covariance) - logged * values.sum()
    fit = model.fit_mle(field, **QUIET)
    assert fit.log_likelihood == pytest.approx(height, abs=1e-4)
    assert model.build(field).compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(
        height, abs=1e-4
    )

    weights = np.linalg.solve(covariance, cross.T).T
    mean = 0.2 + weights @ (values - 0.2)
    sd = np.sqrt(0.81 + new_noise - np.sum(weights * cross, axis=1))
    law = stats.lognorm(sd, scale=np.exp(mean)) if logged else stats.norm(mean, sd)
    found = fit.predict_summary(**where(new, *["sd"] * (not logged)), quantiles=[0.1], thresholds=1)
    scores = ps.score(fit, new, thresholds=1, pointwise=True)
    for ours, theirs in (
        (found["mean"], law.mean()),
        (found["sd"], law.std()),
        (found["quantiles"][0], law.ppf(0.1)),
        (found["exceedance"][0], law.sf(1)),
        (scores["log_score"], -law.logpdf(new.values)),
        (scores["brier"][0], (law.sf(1) - (new.values > 1)) ** 2),
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-5)
    expected = fit.predict_summary(**where(new), noise=False)["mean"]
    np.testing.assert_allclose(expected, law.mean(), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("family", "term"),
    [
        ("binomial", ps.Matern(kappa=1.5, neighbors=4)),
        ("poisson", ps.Matern(kappa=1.5)),
        ("negative_binomial", ps.Matern(kappa=1.5, neighbors=4, along=["time"])),
    ],
)
def test_the_whitened_density_is_the_models_with_its_jacobian(family, term):
    field = family_field(family, 12, replicates=2)
    field[0, :2] = np.nan
    declared = model_of(family, term).build(field)
    sweeper = ps.MarginalStep(model=declared).sweeper
    logp, rng, gaps = declared.compile_logp(mode="FAST_COMPILE"), np.random.default_rng(1), []
    start = declared.initial_point()
    for _ in range(3):
        vector = rng.normal(sweeper.mode.vector, 0.4)
        colouring = sweeper.target.evaluate(vector).solved

        def flat(z, colouring=colouring):
            mean, latents = colouring.variables(z, rng)
            return np.append(mean, latents["raw"])

        z, steps = rng.normal(size=colouring.size), np.eye(colouring.size)
        jacobian = np.array([flat(z + step) - flat(z) for step in steps])
        mean, latents = colouring.variables(z, rng)
        point = sweeper.hyper.unravel(vector) | {"beta_raw": mean}
        point["raw"] = latents["raw"].reshape(start["raw"].shape)
        height, slope = colouring(z)
        gaps.append(
            logp(point) + np.linalg.slogdet(jacobian)[1] - height - sweeper.hyper(vector)[0]
        )
        numeric = [(colouring(z + 1e-5 * x)[0] - colouring(z - 1e-5 * x)[0]) / 2e-5 for x in steps]
        np.testing.assert_allclose(slope, numeric, atol=1e-5)
        np.testing.assert_allclose(colouring.whiten(mean, latents), z, atol=1e-8)
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("neighbors", [pytest.param(None, marks=pytest.mark.slow), 2])
def test_weights_of_t_noise_have_the_distribution_that_importance_sampling_gives(neighbors):
    field = family_field("student_t", 10)
    field[3] += 4
    term = ps.Matern(kappa=0.5, neighbors=neighbors, priors=KERNEL)
    declared = model_of("student_t", term, priors={"tau": 0.5, "beta": 0, "noise_nu": 3}).build(
        field
    )
    rng = np.random.default_rng(1)
    sweeper = ps.MarginalStep(model=declared).sweeper
    at = sweeper.hyper(sweeper.mode.vector)[1]
    logp = declared.compile_logp(declared.observed_RVs)
    prior = 3 / rng.chisquare(3, (8000, 10))
    heights = np.array([logp({f"{WEIGHTS}_log__": np.log(row)}) for row in prior])
    shares = special.softmax(heights)
    mean = shares @ np.log(prior)
    error = np.sqrt(shares**2 @ (np.log(prior) - mean) ** 2)

    move, chain = sweeper.moves[-1].new_weights, [np.ones((1, 10))]
    for _ in range(2000):
        chain.append(move(at | {WEIGHTS: chain[-1]}, at["mean"], {}, rng))
    batches = np.log(chain[1:]).reshape(40, -1, 10).mean(axis=1)
    error = np.hypot(error, batches.std(axis=0) / np.sqrt(39))
    assert np.all(np.abs(batches.mean(axis=0) - mean) < 4 * error)
    assert mean[3] > np.delete(mean, 3).max()


@pytest.fixture(scope="module", params=[*COUNTS, "student_t", "lognormal"])
def fitted(request):
    term = ps.Needlet(levels=(0, 0)) + ps.Matern(kappa=1.5, neighbors=8)
    field = family_field(request.param, 90)
    field[:2] = np.nan
    return model_of(request.param, term).fit(field[:70], **SHORT), field[70:]


def test_summaries_agree_with_draws_and_survive_saving(fitted, tmp_path):
    fit, new = fitted
    asked = where(new, *FAMILY_OPTIONS[fit.model.family].values())
    summary = fit.predict_summary(**asked, thresholds=[1, 2.5])
    draws = np.vstack([fit.predict(**asked, rng=seed)[0] for seed in range(25)])
    for chance, limit in zip(summary["exceedance"].values, [1, 2.5], strict=True):
        np.testing.assert_allclose(np.mean(draws > limit, axis=0), chance, atol=4 * 0.5 / 1000**0.5)
    assert np.all(np.abs(draws.mean(axis=0) - summary["mean"]) < 4.5 * summary["sd"] / 1000**0.5)
    fit.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(fit.model)
    assert loaded.predict_summary(**asked, thresholds=[1, 2.5]).identical(summary)
    with pytest.warns(UserWarning, match="scored as a normal one"):
        ps.score(summary, new.values)


def test_the_report_has_the_familys_scores_and_checks(fitted, tmp_path):
    fit, _ = fitted
    counts, checks = fit.model.family in COUNTS, ps.check(fit, size=19, rng=1, **QUIET)
    assert checks.checks["skewness"].status != "skipped"
    assert ({"zeros", "dispersion"} <= set(checks.checks)) == counts
    terms = fit.leave_one_out(draws=10, rng=1, **QUIET)
    assert np.isfinite(terms["log_likelihood"]["y"]).all()
    assert (terms["posterior_predictive"]["y"] % 1 == 0).all() == counts
    if fit.model.family in ("binomial", "student_t"):
        page = ps.report(fit, tmp_path / "a.html", checks=checks, coastlines=False, rng=1, **QUIET)
        assert ("Brier score" in page.read_text()) == counts
        assert ("values for outliers" in page.read_text()) != counts


def test_predictive_distributions_equal_quadrature(fitted):
    fit, _ = fitted
    family, points = fit.state.model.source, fit.state.data.rows[np.arange(1)]
    size = family.known_at(points)[0]
    sets = {"tau": np.array([0.4]), "noise_nu": np.array([3.5]), "dispersion": np.array([2.0])}
    response = family.predictive(Mixture(np.full((1, 1, 1), 0.3), 0.5), sets, points, True)

    def law(link):
        if family.discrete:
            return scipy_count(fit.model.family, link, size, 2.0)
        if fit.model.family == "lognormal":
            return stats.lognorm(0.4, scale=np.exp(link))
        return stats.t(3.5, link, np.hypot(0.4, size))

    def averaged(method, value):
        links = np.linspace(-6, 6, 601)
        terms = getattr(law(links), method)(value) * stats.norm.pdf(links, 0.3, 0.5**0.5)
        return integrate.trapezoid(terms, links)

    density = averaged("pmf" if family.discrete else "pdf", 1)
    assert np.exp(response.log_density(np.ones(1))).item() == pytest.approx(density, rel=0.01)
    assert response.above(1).item() == pytest.approx(averaged("sf", 1), abs=0.002)
    quantile = response.summarize([0.8])[2].item()
    assert (
        averaged("cdf", quantile - family.discrete) - 0.01 < 0.8 < averaged("cdf", quantile) + 0.01
    )


def test_outliers_are_listed_and_leave_the_map_alone():
    clean = family_field("normal", 120)
    field, model = clean.copy(), ps.Model(ps.Matern(kappa=1.5), family="student_t")
    field[[5, 60]] += [15, -20]
    fit = model.fit(field, **SHORT)
    assert set(fit.outliers(0.95).index) == {5, 60}
    kriging = ps.Matern(kappa=1.5).fit_mle(clean, **QUIET)
    ours, theirs = (x.predict_summary(**where(clean), noise=False) for x in (fit, kriging))
    assert np.abs(ours["mean"] - theirs["mean"]).max() < 1
    with pytest.raises(ValueError, match="Only t noise"):
        ps.Matern(kappa=1.5).fit(clean, **SHORT).outliers()


def test_checks_and_scores_tell_poisson_from_overdispersed_counts():
    field = family_field("negative_binomial", 250)
    term = ps.GaussianNeedlet(levels=(1, 1))
    models = {name: model_of(name, term) for name in COUNTS[1:]}
    results = [ps.check(x.fit(field, **SHORT), size=399, rng=1, **QUIET) for x in models.values()]
    assert [x.checks["dispersion"].status for x in results] == ["failed", "passed"]
    found = ps.cross_validate(models, field, folds=2, draws=40, tune=40, chains=1, rng=1, **QUIET)
    table = found.compare("log_score").loc["short"]
    assert (table.index[0], table["clear"].iloc[1]) == ("negative_binomial", True)
    assert "brier" in repr(found)
    assert stats.kstest(found.pointwise["pit"].sel(model="negative_binomial"), "uniform")[1] > 0.01


def test_the_pit_of_counts_is_uniform():
    counts = np.random.default_rng(1).poisson(0.4, (200, 3000))
    assert stats.kstest(ps.score(counts[1:], counts[0], pointwise=True)["pit"], "uniform")[1] > 0.01


@pytest.mark.parametrize(
    ("family", "name", "value", "message"),
    [
        ("poisson", None, -1, "negative"),
        ("negative_binomial", None, 1.5, "no whole number"),
        ("binomial", None, 9, "more successes than trials"),
        ("binomial", "size", 20.5, "no whole number"),
        ("poisson", "size", -1, "negative"),
        ("poisson", "size", 0, "zero"),
        ("poisson", "size", np.nan, "missing"),
        ("normal", "sd", -1, "negative"),
        ("student_t", "sd", np.nan, "missing"),
        ("lognormal", None, 0, "zero or negative"),
    ],
)
def test_impossible_data_are_refused_by_row(family, name, value, message):
    field, model = family_field(family, 60), model_of(family)
    (field if name is None else field[name]).values[[3, 7]] = value
    for use in (
        model.build,
        lambda x: ps.fit(x, family=family, **FAMILY_OPTIONS[family]),
        lambda x: ps.cross_validate({"a": model}, x),
    ):
        with pytest.raises(ValueError, match=re.escape(f"{message} in 2 rows: [3, 7]")):
            use(field)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "weibull"}, "family must be"),
        ({"trials": "size"}, "trials= is for the family 'binomial'"),
        ({"family": "lognormal", "noise_sd": "sd"}, "noise_sd= is for"),
        ({"noise_sd": np.ones(3)}, "must name a coordinate"),
        ({"family": "poisson", "priors": {"tau": 1}}, "tau"),
    ],
)
def test_options_that_do_not_belong_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        ps.Model(ps.Matern(), **options)


def test_a_family_survives_adding():
    model = model_of("poisson") + ps.Needlet(levels=(0, 0))
    assert (model.family, model.exposure) == ("poisson", "size")
    observed = model.build(family_field("poisson", 30))["y"]
    assert isinstance(observed.owner.op, pm.Poisson)


def test_fit_guesses_no_family_but_says_what_it_sees():
    with pytest.warns(UserWarning, match="look like counts"):
        fit = ps.fit(family_field("poisson", 40), method="mle", **QUIET)
    assert fit.model.family == "normal"


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_an_axial_term_takes_a_family(family):
    field = family_field(family, 30)
    model = model_of(family, ps.Axial(priors={"u": 0}))
    fit = model.fit(field, **SHORT | {"draws": 10, "tune": 10})
    mean = fit.predict_summary(**where(field, *FAMILY_OPTIONS[family].values()))["mean"]
    assert np.corrcoef(mean, field)[0, 1] > 0.7


def test_the_posteriors_triangle_stays_stable_where_sites_nearly_coincide():
    rng = np.random.default_rng(1)
    lat, lon = np.repeat(rng.uniform(0, 2, (2, 300)), 3, axis=1) + 0.003 * rng.normal(size=(2, 900))
    field = ps.field(1.0 * rng.integers(2, size=900), lat=lat, lon=lon)
    plan = bind(ps.Model(ps.Matern(neighbors=24), family="binomial"), field)
    at = {"sigma": 3.0, "length_scale": 0.03, "kappa": 3.0, "eta": np.empty(0)}
    prior = plan.covariance.root({k: np.asarray(x) for k, x in at.items()})
    fields = prior.given(np.full(900, 0.2)).solve(np.eye(900))
    whitened = np.vstack([prior.apply(fields), 0.2**0.5 * fields])
    assert np.linalg.norm(whitened, 2) < 4


@pytest.mark.parametrize("family", COUNTS)
def test_a_left_out_count_has_its_own_field_integrated_out(family):
    field = family_field(family, 15)
    field["size"][0], field[0] = 900, 700
    fit = model_of(family).fit(field, **SHORT | {"draws": 4, "tune": 4})
    posterior = fit.idata["posterior"].to_dataset().isel(chain=0, draw=-1)
    place = fit.state.model.places[1]
    f = fit.idata["latent_posterior"]["kernel_field"].values[0, -1, place]
    covariance, scores = exponential(field, field), np.linspace(-8, 8, 8001)
    for k in 0, 5:
        others = np.arange(15) != k
        weights = np.linalg.solve(covariance[others][:, others], covariance[k, others])
        sd = np.sqrt(covariance[k, k] - weights @ covariance[k, others])
        links = posterior["beta"].item() + weights @ f[others] + sd * scores
        shape = posterior["dispersion"].item() if "dispersion" in posterior else None
        masses = scipy_count(family, links, field["size"].values[k], shape).pmf(field.values[k])
        expected = np.log(integrate.trapezoid(masses * stats.norm.pdf(scores), scores))
        assert fit.idata["log_likelihood"]["y"][0, -1, k] == pytest.approx(expected, abs=1e-4)


def test_many_counts_get_a_fixed_smoothness():
    rng = np.random.default_rng(1)
    lat, lon = rng.uniform(-60, 60, (2, 5001))
    field = ps.field(rng.poisson(2, 5001), lat=lat, lon=lon)
    models = (choose(x, family="poisson")[0] for x in (field, field[1:]))
    assert [model.terms[0].kappa for model in models] == [1.5, "infer"]
