"""Formulas in the mean and in the noise, against designs and likelihoods written out by hand."""

import json
import re

import netCDF4
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import pymc_sphere as ps
from pymc_sphere.engine.formulas.curves import Wiggles
from pymc_sphere.inference.plan import solvers
from pymc_sphere.inference.plan.moves import local_search
from tests.helpers import SHORT, marginal_of, matern_by_definition, scatter

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sphere.ConvergenceWarning")
QUIET = {"progressbar": False}
HELD = {"sigma": 0.7, "length_scale": 0.1}


def survey(count=90, groups=8, seed=0):
    rng = np.random.default_rng(seed)
    sites = scatter(count, rng, lat=(30, 50), lon=(-10, 20))
    table = pd.DataFrame(
        {
            "depth": rng.uniform(10, 300, count),
            "year": rng.choice([2003, 2005, 2011], count),
            "gear": rng.choice(["net", "line"], count),
            "vessel": [f"v{k}" for k in rng.integers(groups, size=count)],
        }
    )
    effects = dict(zip((f"v{k}" for k in range(groups)), rng.normal(0, 0.8, groups), strict=True))
    link = np.sin(sites["lat"] / 3) + np.sin(table["depth"] / 50) + table["vessel"].map(effects)
    values = link + rng.normal(0, np.where(table["gear"] == "net", 0.2, 0.5))
    return ps.field(values.to_numpy(), **sites, covariates=table.to_dict("list"), name="catch")


def sites_of(field):
    return {"lat": field.lat.values, "lon": field.lon.values}


def design(formula, field):
    mean = (model := ps.Matern(formula=formula).plan(field).model).mean
    return dict(zip(mean.terms, mean.fixed(model.rows).T, strict=True))


def dummies(labels, among=None):
    return 1.0 * (np.asarray(labels)[:, None] == np.unique(labels if among is None else among))


def test_factors_interactions_and_transforms_have_the_columns_that_r_gives():
    field = survey()
    depth, net, years = field.depth.values, field.gear.values == "net", dummies(field.year)
    expected = {
        "intercept": 1 + 0 * depth,
        "year=2005": years[:, 1],
        "year=2011": years[:, 2],
        "gear=net": net,
        "log(depth)": np.log(depth),
        "gear=net:log(depth)": net * np.log(depth),
        "I((depth - 100) ** 2)": (depth - 100) ** 2,
        "I(depth > 200)": depth > 200,
    }
    found = design(
        "catch ~ C(year) + gear * np.log(depth) + I((depth-100)**2) + {depth > 200}", field
    )
    assert list(found) == list(expected)
    assert_allclose(list(found.values()), list(expected.values()))
    assert list(design("0 + C(year) + gear", field)) == [
        "year=2003",
        "year=2005",
        "year=2011",
        "gear=net",
    ]
    assert list(design("gear:depth", field))[1:] == ["gear=line:depth", "gear=net:depth"]
    assert list(design("C(year, ref=2005)", field))[1:] == ["year=2003", "year=2011"]
    assert len(design("gear:C(year)", field)) == 6
    assert_allclose(design("scale(depth)", field)["scale(depth)"], stats.zscore(depth))
    powers = np.array(list(design("poly(depth, 3)", field).values()))
    assert_allclose(powers @ powers.T / len(depth), np.eye(4), atol=1e-9)
    assert np.linalg.matrix_rank(np.vstack([powers, (depth / 100) ** 3]), 1e-8) == 4


def test_covariates_are_the_simple_case():
    fits = [
        ps.Matern(kappa=1.5, **options).fit_mle(survey(), **QUIET)
        for options in ({"covariates": ["depth", "gear"]}, {"formula": "depth + gear"})
    ]
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary())


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.integers(3, 14))
def test_a_smooth_is_penalised_by_its_squared_second_derivative(seed, knots):
    values = np.random.default_rng(seed).gamma(3, 50, 80)
    curve, grid = Wiggles(values, knots), np.linspace(values.min(), values.max(), 40_001)
    second = np.diff(curve(grid), 2, axis=0) / (grid[1] - grid[0]) ** 2
    penalty = integrate.trapezoid(second[:, :, None] * second[:, None], grid[1:-1], axis=0)
    assert_allclose(penalty / penalty[0, 0], np.eye(knots - 2), atol=2e-3)
    columns = curve(values)
    assert_allclose(np.vander(stats.zscore(values), 2).T @ columns, 0, atol=1e-8)
    assert np.square(columns).sum(axis=1).mean() == pytest.approx(1)
    assert_allclose(np.diff(curve(values.max() + np.arange(3) * 100), 2, axis=0), 0, atol=1e-7)


def by_hand(field, at, new=None):
    """Return the covariance of the data, or that of new values with them and with each other."""
    both = [field] if new is None else [field, new]
    lat, lon, depth, vessel, gear = (
        np.concatenate([x[name].values for x in both])
        for name in ("lat", "lon", "depth", "vessel", "gear")
    )
    sites, wiggles = {"lat": lat, "lon": lon}, Wiggles(field.depth.values, 10)(depth)
    matrix = HELD["sigma"] ** 2 * matern_by_definition(sites, sites, 1.5, HELD["length_scale"])
    matrix += at["s_depth_sd"] ** 2 * wiggles @ wiggles.T + at["vessel_sd"] ** 2 * (
        vessel[:, None] == vessel
    )
    noise = at["tau"] * np.exp(at["noise_beta"] * (gear == "net"))
    return matrix + np.diag(noise**2), np.column_stack([np.ones(len(depth)), depth])


MIXED = ps.Model(
    ps.Matern(kappa=1.5, priors=HELD), formula="s(depth) + (1|vessel)", noise_formula="gear"
)


def test_the_estimates_maximise_the_likelihood_with_the_effects_integrated_out():
    field, names = survey(), ["s_depth_sd", "vessel_sd", "tau", "noise_beta"]

    def log_likelihood(logs):
        matrix, basis = by_hand(field, dict(zip(names, [*np.exp(logs[:3]), logs[3]], strict=True)))
        weighted = np.linalg.solve(matrix, basis).T
        beta = np.linalg.solve(weighted @ basis, weighted @ field.values)
        return stats.multivariate_normal.logpdf(field, basis @ beta, matrix)

    best = optimize.minimize(lambda x: -log_likelihood(x), [-1, -1, -1, 0])
    fit = MIXED.fit_mle(field, **QUIET)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    found = [fit.estimates[name].item() for name in names]
    assert_allclose(found, [*np.exp(best.x[:3]), best.x[3]], rtol=0.02)
    step, error = 0.05 * np.eye(4)[1], fit.summary()["standard_error"]["vessel_sd"]
    fall = -2 * best.fun - log_likelihood(best.x + step) - log_likelihood(best.x - step)
    # The groups' sd hardly depends on the other parameters.
    assert error / found[1] == pytest.approx(0.05 / fall**0.5, rel=0.15)


def test_predictions_are_universal_kriging_for_old_groups_and_new():
    field, new = survey(), survey(12, seed=1)
    new = new.assign_coords(vessel=("site", ["v1", "v2", "v2", "w", "w", "x"] * 2))
    fit = MIXED.fit_mle(field, **QUIET)
    matrix, basis = by_hand(
        field, {k: x.item() for k, x in fit.estimates.items() if x.size == 1}, new
    )
    # A huge prior variance of the fixed coefficients stands for their error.
    matrix += basis * [1e5, 1e1] @ basis.T
    weights = np.linalg.solve(matrix[:90, :90], matrix[:90, 90:])
    covariance = matrix[90:, 90:] - matrix[90:, :90] @ weights
    where = sites_of(new) | {"covariates": {k: new[k].values for k in ("depth", "vessel", "gear")}}
    summary = fit.predict_summary(**where, **QUIET)
    assert_allclose(summary["mean"], field.values @ weights, atol=1e-4)
    assert_allclose(summary["sd"], covariance.diagonal() ** 0.5, rtol=1e-4)
    draws = np.vstack([fit.predict(**where, rng=k, **QUIET)[0] for k in range(4)])
    error = np.sqrt((np.outer(*[covariance.diagonal()] * 2) + covariance**2) / len(draws))
    assert np.abs((np.cov(draws.T) - covariance) / error).max() < 4
    del where["covariates"]["vessel"]
    assert_allclose(fit.predict_summary(**where, **QUIET)["sd"][3:6], summary["sd"][3:6])


def test_an_effect_is_its_term_less_the_average_over_the_data():
    field = survey()
    fit = ps.Matern(kappa=1.5, formula="depth * gear + (1|vessel)").fit(field, **SHORT)
    posterior = fit.idata.posterior
    slopes = posterior["beta"].sel(mean_term=["depth", "depth:gear=net"]).sum("mean_term").values
    effect = fit.effect("depth", values=[20, 250], covariates={"gear": "net"})
    draws = slopes.reshape(-1, 1) * (np.array([20, 250]) - field.depth.values.mean())
    assert_allclose(effect["mean"], draws.mean(axis=0))
    assert_allclose(effect["sd"], draws.std(axis=0), rtol=0.02)
    assert effect["quantiles"].dims == ("quantile", "depth")
    assert "gear = net" in effect["mean"].attrs["long_name"]
    assert_allclose(
        fit.effect("vessel")["mean"], posterior["vessel_effect"].mean(["chain", "draw"])
    )
    assert list(fit.effect("gear")["gear"]) == ["line", "net"]
    with pytest.raises(ValueError, match=r"no effect of 'year'.*'depth', 'gear', 'vessel'"):
        fit.effect("year")


def test_a_smooth_finds_a_curve_and_leaves_a_line_straight():
    field = survey(300)
    model = ps.Matern(kappa=1.5, formula="s(depth) + (1|vessel)")
    effect = model.fit_mle(field, **QUIET).effect("depth")
    truth = np.sin(effect["depth"] / 50) - np.sin(field.depth / 50).mean()
    assert np.abs((effect["mean"] - truth) / effect["sd"]).max() < 3.5
    assert effect["sd"].median() < 0.08
    straight = field.copy(data=field - np.sin(field.depth / 50) + field.depth / 100)
    assert model.fit_mle(straight, **QUIET).estimates["s_depth_sd"] < 0.05


@pytest.mark.parametrize("kernel", [True, False])
def test_many_groups_beside_a_sampled_field_give_the_exact_posterior(kernel, monkeypatch):
    field, term = survey(150, 40), ps.Matern(kappa=1.5, priors=HELD)
    term = term if kernel else ps.GaussianNeedlet((0, 0), priors={"sigma": 0.5})
    model = ps.Model(
        term, formula="depth + (1|vessel) + (0 + scale(depth)|gear)", priors={"gear_depth_sd": 0.3}
    )
    exact = model.fit(field, method="laplace", draws=2000, random_seed=1, **QUIET)
    monkeypatch.setattr(solvers, "_MOST_COLUMNS", 1)
    monkeypatch.setattr(solvers, "_MOST_GROUP_WORK", 0)
    sampled = model.fit(field, method="laplace", draws=400, random_seed=1, **QUIET)
    assert "groups are too many" in str(sampled.plan)
    where = sites_of(field[:5]) | {
        "covariates": {k: field[k].values[:5] for k in ("depth", "vessel", "gear")}
    }
    for summarize in (
        lambda fit: fit.summary(),
        lambda fit: fit.effect("vessel"),
        lambda fit: fit.predict_summary(**where, noise=False, **QUIET),
    ):
        ours, theirs = summarize(sampled), summarize(exact)
        # Four Monte Carlo errors of 400 draws, and of the sd of so many.
        assert np.max(np.abs(ours["mean"] - theirs["mean"]) / theirs["sd"]) < 0.25
        assert_allclose(ours["sd"], theirs["sd"], rtol=0.2)


def test_the_joint_trajectorys_gradient_has_the_effects_and_the_noise():
    terms = ps.Matern(kappa=1.5) + ps.Matern(kappa=0.5, profile=ps.LocalVariance())
    model = ps.Model(terms, formula="s(depth, k=5) + (1|vessel)", noise_formula="gear + depth")
    pm_model, rng = model.build(survey(50)), np.random.default_rng(0)
    move = local_search(pm_model.sphere_plan[0], marginal := marginal_of(pm_model))
    assert move.joint
    vector = marginal.hyper.initial + rng.normal(0, 0.2, len(marginal.hyper.initial))
    held, eta = move.at_their_best(vector), rng.normal(0, 0.05, len(move.eta))

    def density(vector):
        log_prior, parameters = marginal.hyper(vector)
        found = held(parameters)(eta)
        return log_prior + found.log_density, marginal.hyper.gradient(
            vector, parameters, found.by_parameters()
        )

    steps = 1e-5 * np.eye(len(vector))
    numeric = [(density(vector + x)[0] - density(vector - x)[0]) / 2e-5 for x in steps]
    assert_allclose(density(vector)[1], numeric, rtol=1e-3, atol=1e-3)


def test_the_declared_model_has_the_density_written_by_hand():
    field = survey(30)
    pm_model = ps.Model(
        ps.Matern(kappa=1.5, priors=HELD), formula="(depth|vessel)", noise_formula="gear"
    ).build(field)
    point = {
        k: x + np.random.default_rng(1).normal(0, 0.3, x.shape)
        for k, x in pm_model.initial_point().items()
    }
    names = ["beta", "vessel_effect", "vessel_depth_effect", "tau", "noise_beta"]
    outputs = [*pm_model.replace_rvs_by_values([pm_model[k] for k in names]), pm_model.observedlogp]
    beta, level, slope, tau, change, found = pm_model.compile_fn(
        outputs, inputs=pm_model.value_vars, mode="FAST_COMPILE"
    )(point)
    mean = beta + dummies(field.vessel) @ level + dummies(field.vessel) @ slope * field.depth.values
    matrix = 0.49 * matern_by_definition(sites_of(field), sites_of(field), 1.5, 0.1)
    matrix += np.diag((tau * np.exp(change * (field.gear.values == "net"))) ** 2)
    assert found == pytest.approx(stats.multivariate_normal.logpdf(field, mean, matrix), rel=1e-6)


def test_a_prior_of_ones_own_on_beta_goes_with_a_smooth():
    field, fixed = (
        survey(),
        {
            "beta": [0.5, -0.002],
            "vessel_sd": 0.8,
            "s_depth_sd": 0.4,
            "tau": 0.4,
            "noise_beta": -0.5,
        },
    )
    fit = ps.Model(MIXED, priors=fixed).fit_mle(field, **QUIET)
    matrix, basis = by_hand(field, fixed)
    assert fit.log_likelihood == pytest.approx(
        stats.multivariate_normal.logpdf(field, basis @ fixed["beta"], matrix)
    )
    fit = ps.Model(MIXED, priors={"beta": pm.StudentT.dist(4, sigma=[1, 0.01])}).fit(field, **SHORT)
    assert np.isfinite(fit.effect("depth")["sd"]).all()


def test_longitudes_in_a_formula_may_come_in_any_convention():
    fit = ps.Matern(kappa=1.5, formula="lon + s(lat)").fit_mle(survey(), **QUIET)
    means = fit.predict_summary(lat=[40, 40], lon=[-5, 355], **QUIET)["mean"]
    assert means[0] == pytest.approx(means[1])


def test_a_prediction_is_nan_where_a_transform_is_undefined():
    fit = ps.Matern(kappa=1.5, formula="log(depth)").fit_mle(survey(), **QUIET)
    with pytest.warns(UserWarning, match=r"log\(depth\) is not finite at 1 of 2"):
        found = fit.predict_summary(
            lat=[40, 40], lon=[0, 0], covariates={"depth": [-3, 50]}, **QUIET
        )
    assert np.isnan(found["mean"]).values.tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "s(dpeth)"}, r"\['dpeth'\].*coordinates are.*'depth'"),
        ({"formula": "depth + I(2 * depth)"}, r"rank deficient.*'I\(2 \* depth\)' repeats 'depth'"),
        ({"formula": "C(year) + year"}, r"rank deficient.*'year' repeats 'C\(year\)'"),
        ({"formula": "gear * C(depth > 298)"}, "rank deficient"),
        (
            {"formula": "log(depth - 15)"},
            r"log\(depth - 15\) of formula is not finite in \d+ rows?: \[\d+",
        ),
        ({"formula": "depth^2"}, r"cannot be parsed.*I\(x\*\*2\)"),
        ({"formula": "offset(log(depth))"}, "exposure="),
        ({"formula": "log(catch) ~ depth"}, "transforms the response"),
        ({"formula": "s(depth, k=2)"}, "at least 3"),
        ({"formula": "s(depth, by=gear)"}, r"s\(x\):C\(name\)"),
        ({"formula": "s(gear)"}, "must hold numbers"),
        ({"formula": "poly(year, 3)"}, r"3 values.*C\(year\)"),
        ({"formula": "(s(depth)|vessel)"}, "several columns for each group"),
        ({"formula": "0 + depth", "mean_degree": 1}, "no intercept"),
        ({"noise_formula": "s(depth)"}, r"bs\(x, df=4\)"),
        ({"noise_formula": "depth + I(-depth)"}, "noise_formula is rank deficient"),
        ({"noise_formula": "depth", "family": "poisson"}, "no noise or dispersion"),
        ({"formula": ["depth"]}, "must be text"),
    ],
)
def test_a_formula_that_cannot_serve_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ps.fit(survey(), method="mle", **options, **QUIET)


@pytest.mark.parametrize("call", ["open('{}', 'w')", "np.save('{}', depth)", "os.mkdir('{}')"])
def test_a_saved_formula_is_never_run(call, tmp_path):
    ps.Matern(kappa=1.5, formula="log(depth)").fit_mle(survey(), **QUIET).save(
        path := tmp_path / "fit.nc"
    )
    with netCDF4.Dataset(path, "a") as file:
        model = json.loads(file["pymc_sphere"].model) | {"formula": call.format(tmp_path / "made")}
        file["pymc_sphere"].model = json.dumps(model)
    with pytest.raises(ValueError, match=re.escape("can call only log")):
        ps.load(path)
    assert list(tmp_path.iterdir()) == [path]


def test_cross_validation_scores_new_groups_and_leaves_out_new_categories():
    field = survey(80, 30).copy()
    field["year"] = field.year.where(np.arange(80) > 0, 1999)
    models = {
        "with": ps.Matern(kappa=1.5, formula="C(year) + s(depth) + (1|vessel)"),
        "without": ps.Matern(kappa=1.5),
    }
    with pytest.warns(UserWarning, match="Left out 1 held-out values, whose categories"):
        result = ps.cross_validate(models, field, method="mle", folds=4, rng=1, **QUIET)
    assert (result.best, result.pointwise.sizes["point"]) == ("with", 79)


def test_replicates_share_the_effects_and_simulations_draw_the_groups_afresh():
    field = survey(60)
    both = ps.field(
        np.array([field, field[::-1] / 9 + field]),
        **sites_of(field),
        covariates={"vessel": field.vessel.values},
    )
    fit = ps.Matern(kappa=1.5, formula="(1|vessel)").fit_mle(both, **QUIET)
    assert fit.estimates["vessel_effect"].dims == ("vessel_level",)
    fields = fit.simulate(
        lat=[40, 40], lon=[0, 0], covariates={"vessel": ["v0", "v1"]}, size=4000, rng=1, **QUIET
    )
    differences = np.diff(fields)[::2] / np.sqrt(2) / fit.estimates["vessel_sd"].item()
    assert stats.kstest(differences.ravel(), "norm").pvalue > 0.001


def test_joint_draws_of_one_place_in_several_years_share_its_field():
    rng = np.random.default_rng(0)
    sites, year = scatter(40, rng), rng.choice([1, 2], 40)
    field = ps.field(np.sin(sites["lat"] / 20) + year, **sites, covariates={"year": year})
    priors = {"sigma": 1, "length_scale": 0.3, "tau": 0.1}
    fit = ps.Matern(kappa=1.5, formula="C(year)", priors=priors).fit_mle(field, progressbar=False)
    where = {"lat": [50, -10, 50], "lon": [0, 90, 0], "covariates": {"year": [1, 1, 2]}}
    draws = fit.predict(**where, terms=["matern"], rng=1).to_numpy().reshape(-1, 3)
    np.testing.assert_allclose(draws[:, 0], draws[:, 2])
    sd = fit.predict_summary(**where, terms=["matern"])["sd"]
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=4 / np.sqrt(2 * len(draws)))
