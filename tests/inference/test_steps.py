"""The step methods as PyMC sees them."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_sphere as ps
from pymc_sphere.inference.optimize import laplace_covariance, maximize
from pymc_sphere.inference.overrelaxation import overrelax
from pymc_sphere.inference.slice_sampling import Approximation, reflected_step, slice_step
from pymc_sphere.inference.target import Evaluation
from tests.helpers import SHORT, needlet_field, short_chains

FIELD = needlet_field(40, 0)
MODEL = ps.Needlet(levels=(0, 1), profile=ps.NaturalSpline())


@short_chains
def test_chains_differ_and_repeat_by_any_start_method():
    def tau(**options):
        return MODEL.fit(FIELD, **SHORT | options).idata.posterior["tau"].to_numpy()

    serial = tau()
    assert not np.isin(serial[0], serial[1]).any()
    assert not np.isin(serial, tau(random_seed=2)).any()
    assert_array_equal(serial, tau(cores=2, mp_ctx="fork"))
    assert_allclose(serial, tau(cores=2, mp_ctx="spawn"), rtol=1e-6)


@pytest.mark.parametrize("step_class", [ps.NeedletStep, ps.GibbsStep])
def test_state_can_be_restored_and_is_frozen_after_tuning(step_class):
    pm_model = MODEL.build(FIELD)
    step, start = step_class(model=pm_model, rng=1), pm_model.initial_point()

    def run(point, sweeps):
        for _ in range(sweeps):
            point = step.step(point)[0]
        return point

    point = run(start, 30)
    assert list(point) == list(start)
    state, expected = step.sampling_state, run(point, 25)
    step.sampling_state = state
    assert_array_equal(run(point, 25)["c_raw"], expected["c_raw"])

    step.stop_tuning()
    before = step.sampling_state.progress[1]
    run(point, 45)
    assert any(before)
    for now, then in zip(step.sampling_state.progress[1], before, strict=True):
        np.testing.assert_equal(getattr(now, "__dict__", now), getattr(then, "__dict__", then))


def test_weights_that_cannot_be_factored_are_taken_back():
    pm_model = MODEL.build(FIELD)
    step, start = ps.NeedletStep(model=pm_model, rng=1), pm_model.initial_point()
    wild = {"V_raw_log__": np.where(np.arange(62) == 20, 700.0, 0)}
    with pytest.raises(pm.exceptions.SamplingError, match="density is zero"):
        step.step(start | wild)
    assert step.step(step.step(start)[0] | wild)[0]["V_raw_log__"].max() < 20


def test_a_chosen_start_stands():
    pm_model = MODEL.build(FIELD)
    point = pm_model.initial_point()
    point["eta"] = np.array([0.7, -0.7])
    assert_allclose(
        ps.GibbsStep(model=pm_model, rng=1).step(point)[0]["eta"], [0.7, -0.7], atol=0.05
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: pm.Potential("tie", -(m["c"][0] ** 2)), "'tie' depends on"),
        (lambda m: pm.Potential("tie", -(m["beta"][0] ** 2)), "beta_raw"),
        (lambda m: pm.Normal("more", m["V"][0], observed=1.0), "'more' depends on"),
        (lambda m: pm.Normal("other"), "did not add"),
    ],
)
def test_a_changed_posterior_is_refused(change, message):
    with MODEL.build(FIELD) as pm_model:
        change(pm_model)
        with pytest.raises(ValueError, match=f"{message}.*Use NUTS"):
            ps.NeedletStep()


def test_other_models_are_refused():
    with pytest.raises(ValueError, match="made by `build"):
        ps.NeedletStep(model=pm.do(MODEL.build(FIELD), {"tau": 1.0}))
    with pytest.raises(ValueError, match=r"no update for.*nu_raw"):
        ps.GibbsStep(model=ps.Needlet(levels=(0, 1), nu="infer").build(FIELD))
    with MODEL.build(FIELD) as pm_model, pytest.raises(ValueError, match="Leave out `vars`"):
        ps.NeedletStep([pm_model["tau"]])


def test_an_added_potential_is_honoured():
    with MODEL.build(FIELD) as pm_model:
        pm.Potential("pin", pm.logp(pm.Normal.dist(1.5, 0.001), pm_model["tau"]))
        idata = pm.sample(100, tune=50, chains=1, step=ps.NeedletStep(), random_seed=1, quiet=True)
    assert_allclose(idata.posterior["tau"], 1.5, atol=0.005)


@short_chains
def test_fit_says_when_it_falls_back_on_nuts():
    model = ps.Needlet(levels=(0, 0), nu="infer", priors={"nu": pm.DiscreteUniform.dist(3, 5)})
    with pytest.warns(UserWarning, match="discrete. NUTS will be used"):
        fit = model.fit(FIELD, **SHORT)
    assert "diverging" in fit.idata.sample_stats
    assert np.isin(fit.idata.posterior["nu"], [3, 4, 5]).all()


@pytest.mark.parametrize("power", [1.0, 1.7])
@pytest.mark.parametrize("error", [0, 4])
def test_slice_step_keeps_its_target_however_poor_the_approximation(power, error):
    # Exact draws of a skewed target are still exact, and independent, after a step each.
    rng, target = np.random.default_rng(0), stats.loggamma(1.5)

    def evaluate(vector):
        return Evaluation(np.sum(1.5 * vector - np.exp(np.minimum(vector, 700))), vector, {})

    reference = Approximation.laplace(np.full(2, error), np.eye(2))._replace(
        power=np.full(2, power)
    )
    before = target.rvs((3000, 2), random_state=rng)
    after = np.array([slice_step(evaluate, evaluate(x), reference, rng)[0].vector for x in before])
    assert np.all(before != after)
    assert stats.kstest(after.ravel(), target.cdf).pvalue > 0.001


@pytest.mark.parametrize("error", [0, 1.5])
def test_reflected_step_keeps_its_target(error):
    rng, target = np.random.default_rng(0), stats.loggamma(1.5)

    def evaluate(vector):
        return Evaluation(np.sum(1.5 * vector - np.exp(np.minimum(vector, 700))), vector, {})

    reference = Approximation.laplace(np.full(2, error), np.eye(2))
    before = after = target.rvs((2000, 2), random_state=rng)
    for _ in range(3):
        after = [reflected_step(evaluate, evaluate(x), reference, rng)[0].vector for x in after]
    assert np.mean(before != after) > 0.6
    assert stats.kstest(np.ravel(after), target.cdf).pvalue > 0.001


@pytest.mark.parametrize(("shape", "guess"), [(1.5, 0.0), (1.5, 6.0), (50, -3.0)])
def test_overrelaxation_keeps_its_target_and_overshoots(shape, guess):
    rng, target = np.random.default_rng(0), stats.loggamma(shape)
    before = target.rvs(4000, random_state=rng)
    after = np.array([overrelax(lambda x: shape * x - np.exp(x), x, guess, rng) for x in before])
    assert stats.kstest(after, target.cdf).pvalue > 0.001
    assert np.mean(before != after) > 0.4
    if shape > 10:  # Near normal. Independent draws would be within 0.05 of zero.
        assert np.corrcoef(before, after)[0, 1] < -0.25


@pytest.mark.parametrize("log_density", [lambda x: x, lambda x: -np.inf if x < 1 else -x])
def test_overrelaxation_stays_if_it_finds_no_mode(log_density):
    assert overrelax(log_density, 2.0, 0.0, np.random.default_rng(0)) == 2.0


def test_mode_and_curvature_of_a_normal():
    covariance = np.array([[1e-4, 4e-3], [4e-3, 0.25]])
    density = stats.multivariate_normal([1, -2], covariance).logpdf
    mode, settled = maximize(density, np.zeros(2), 100)
    assert settled
    assert_allclose(mode, [1, -2], atol=0.01)
    assert_allclose(laplace_covariance(density, mode), covariance, rtol=1e-6)
