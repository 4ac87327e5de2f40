"""Predictions from many values, against dense kriging that is written out here."""

from dataclasses import replace

import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist

import pymc_sphere as ps
from pymc_sphere.inference import accuracy
from pymc_sphere.inference.plan import predictors, solvers
from pymc_sphere.reporting.describing import model_section
from pymc_sphere.solvers.patches import Patches
from tests.helpers import SHORT, made_up_fit, scatter, short_chains, unit_vectors

QUIET, COUNT, TAU = {"progressbar": False}, 1500, 0.7
REGION = {"lat": (0, 40), "lon": (0, 40)}
# The sd, the length scale and any length of time of two terms with κ = 1.5.
BROAD, FINE = (2.0, 0.3), (0.5, 0.02)


@pytest.fixture(autouse=True)
def _as_if_many(monkeypatch):
    """Let data that dense algebra can check take the path of large ones."""
    monkeypatch.setattr(solvers, "MOST_KRIGED", 0)


def covariance(first, second, terms):
    total = 0
    for sd, length, *lasts in terms:
        x = cdist(*(unit_vectors(s["lat"], s["lon"]) / length for s in (first, second)))
        for duration in lasts:
            x = np.hypot(x, np.subtract.outer(first["time"], second["time"]) / duration)
        total += sd**2 * (1 + x) * np.exp(-x)
    return total


def model_of(terms, refine=True, **options):
    names = "sigma", "length_scale", "along_scale"
    each = [
        ps.Matern(
            name=f"term{k}",
            kappa=1.5,
            along=["time"] * len(term[2:]),
            priors=dict(zip(names, term, strict=False)),
            neighbors=12,
            refine=refine,
        )
        for k, term in enumerate(terms)
    ]
    return ps.Model(each, **{"priors": {"tau": TAU}} | options)


class Case:
    """Data from a known model, and new sites that lie among them, in their gaps and beyond."""

    def __init__(self, layout):
        rng, self.terms = np.random.default_rng(0), [BROAD, FINE]
        old, new = scatter(3 * COUNT, rng, **REGION), scatter(300, rng, lat=(-3, 43), lon=(-3, 43))
        if layout == "gap":
            old = {k: x[np.hypot(old["lat"] - 20, old["lon"] - 20) > 14] for k, x in old.items()}
        elif layout == "clusters":
            old = {k: x[np.arange(COUNT) % 12] + rng.normal(0, 1, COUNT) for k, x in old.items()}
        elif layout == "tracks":
            along = np.linspace(0, 6, COUNT)
            old = {"lat": 40 * (along % 1), "lon": 6 * along + 3 * np.sin(5 * along)}
        elif layout == "repeats":
            old = {k: x[rng.integers(600, size=COUNT)] for k, x in old.items()}
        elif layout == "stations":
            station, time = np.divmod(np.arange(COUNT), 15)
            old = {k: x[station] for k, x in old.items()} | {"time": time.astype(float)}
            new["time"], self.terms = rng.uniform(0, 15, 300), [(*BROAD, 3.0), FINE]
        self.old, self.new = {k: x[:COUNT] for k, x in old.items()}, new
        self.among = covariance(self.old, self.old, self.terms) + TAU**2 * np.eye(COUNT)
        self.values = 5 + np.linalg.cholesky(self.among) @ rng.standard_normal(COUNT)
        self.field = ps.field(self.values, **self.old)

    def fit(self, **options):
        return model_of(self.terms, **options).fit_mle(self.field, **QUIET)

    def kriged(self):
        """Return the mean and the covariance of ordinary kriging."""
        cross = covariance(self.old, self.new, self.terms)
        weights, ones = np.linalg.solve(self.among, cross), np.linalg.solve(self.among, [1] * COUNT)
        level, left = ones @ self.values / ones.sum(), 1 - weights.sum(axis=0)
        joint = covariance(self.new, self.new, self.terms) - cross.T @ weights
        return level + (self.values - level) @ weights, joint + np.outer(left, left) / ones.sum()

    def errors(self, fit):
        (mean, joint), found = self.kriged(), fit.predict_summary(**self.new, noise=False, **QUIET)
        sd = joint.diagonal() ** 0.5
        return rms((found["mean"] - mean) / sd), rms(found["sd"] / sd - 1)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.fixture(scope="module")
def gap():
    return Case("gap")


@pytest.mark.parametrize("layout", ["even", "gap", "clusters", "tracks", "repeats", "stations"])
def test_summaries_and_joint_draws_are_as_good_as_exact(layout):
    fit = (case := Case(layout)).fit()
    assert np.less(case.errors(fit), [0.1, 0.02]).all()
    draws = fit.predict(**case.new, noise=False, rng=1, **QUIET).to_numpy()[0]
    (mean, joint), error = case.kriged(), 1 / np.sqrt(2 * len(draws))
    assert_allclose(np.std(draws - mean, axis=0), joint.diagonal() ** 0.5, rtol=0.05 + 4 * error)
    for area in case.new["lat"] > -90, case.new["lat"] > 25:
        exact = joint[np.ix_(area, area)].mean() ** 0.5
        assert draws[:, area].mean(axis=1).std() == pytest.approx(exact, rel=4 * error)


def test_a_number_of_neighbours_alone_is_plain_vecchia(gap):
    fit = gap.fit(refine=False)
    assert gap.errors(fit)[0] > 0.2
    assert "nearest values" in str(fit.plan)
    assert "Accuracy" not in str(fit.plan)


def test_the_automatic_choice_refines(gap, monkeypatch):
    monkeypatch.setattr(solvers, "_INTEGRATED", (100, 12))
    model = ps.Matern(kappa=1.5)
    assert "A fit measures the error" in str(model.plan(gap.field))
    fit = model.fit_mle(gap.field, **QUIET)
    assert fit.model.refine
    assert fit.plan == fit.model.plan(gap.field)
    assert not ps.Matern(neighbors=12).plan(gap.field).refines
    with pytest.raises(TypeError, match="refine must be True or False"):
        ps.Matern(refine="yes")


def test_the_fit_refines_until_its_error_is_small_and_knows_that_error(gap, monkeypatch):
    for module in accuracy, solvers:
        monkeypatch.setattr(module, "FIRST_SIZE", 16)
    measured = (fit := gap.fit()).state.accuracy
    assert measured.size > 16
    assert measured.mean == pytest.approx(gap.errors(fit)[0], rel=0.6)
    assert f"off by {measured.mean:.3f} posterior sd" in str(fit.plan)

    monkeypatch.setattr(accuracy, "_LARGEST", 32)
    with pytest.warns(UserWarning, match="Predictions may be off by .* of 32 places"):
        assert gap.errors(fit := gap.fit())[0] < fit.state.accuracy.mean


def test_the_step_at_the_mode_foresees_what_more_neighbours_do(gap, monkeypatch):
    monkeypatch.setattr(accuracy, "TOLERANCES", (np.inf, np.inf))
    few, more = (
        ps.Matern(kappa=1.5, neighbors=count, refine=True).fit_mle(gap.field, **QUIET)
        for count in (3, 6)
    )
    maps = [fit.predict_summary(**gap.old, noise=False, **QUIET) for fit in (few, more)]
    change = rms((maps[0]["mean"] - maps[1]["mean"]) / maps[0]["sd"])
    assert change / 3 < few.state.accuracy.mode < 3 * change

    monkeypatch.setattr(accuracy, "TOLERANCES", (0.99 * few.state.accuracy.mode, np.inf))
    monkeypatch.setattr(accuracy.Accuracy, "problems", [])
    assert few.model.fit_mle(gap.field, **QUIET).model.neighbors > 3


@pytest.mark.parametrize("layout", ["gap", "repeats"])
def test_the_richer_likelihood_is_near_the_exact_one(layout):
    fit = (case := Case(layout)).fit()
    level = np.full(COUNT, fit.estimates["beta"].item())
    exact = stats.multivariate_normal.logpdf(case.values, level, case.among)
    assert fit.log_likelihood - fit.state.approximation_error == pytest.approx(exact, abs=1)


def test_a_map_has_no_seam(gap):
    fit, lat = gap.fit(), np.linspace(0, 40, 20_001)
    line = fit.predict_summary(lat=lat, lon=0 * lat + 12, noise=False, **QUIET)
    for name in "mean", "sd":
        # A step of a hundredth of the sd between two points would be a second difference of that.
        assert np.abs(np.diff(line[name], 2) / line["sd"][1:-1]).max() < 0.002


def test_a_site_depends_neither_on_the_others_nor_on_the_datas_order(gap):
    fit, order = gap.fit(), np.random.default_rng(1).permutation(COUNT)
    whole = fit.predict_summary(**gap.new, **QUIET)
    assert_allclose(fit.predict_summary(**gap.new, chunk_size=170, **QUIET)["sd"], whole["sd"])
    again = fit.model.fit_mle(gap.field[order], **QUIET).predict_summary(**gap.new, **QUIET)
    assert_allclose(again["mean"], whole["mean"], atol=1e-6)


def test_one_term_beside_a_basis_with_a_profile_and_replicates(gap):
    values = np.array([gap.values, gap.values[::-1]])
    values[1, :400] = np.nan
    field, (broad, fine) = ps.field(values, **gap.old), model_of(gap.terms).terms
    fine = replace(fine, profile=ps.LatitudeSpline(), priors=fine.priors | {"eta": [0, 1, 1, 0]})
    needlets = ps.GaussianNeedlet((0, 1), priors={"sigma": 1.0})

    def summary(neighbors, terms):
        kernels = [replace(term, neighbors=neighbors) for term in (broad, fine)]
        model = ps.Model([*kernels, needlets], priors={"tau": TAU}, mean_degree=0)
        fit = made_up_fit(model, field, 1, beta=np.full((2, 1, 1), 5.0))
        return fit.predict_summary(**gap.new, terms=terms, **QUIET)

    for terms in ["term1"], ["term0", "gaussian_needlet"]:
        found, exact = summary(12, terms), summary(None, terms)
        assert rms((found["mean"] - exact["mean"]) / exact["sd"]) < 0.1
        assert rms(found["sd"] / exact["sd"] - 1) < 0.02


@short_chains
@pytest.mark.parametrize("family", ["poisson", "student_t"])
def test_other_families_predict_as_they_would_exactly(gap, family, monkeypatch):
    monkeypatch.setattr(predictors, "_MOST_WORK", 0)
    monkeypatch.setattr(predictors, "_FEWEST_SETS", 3 if family == "student_t" else 2)
    counts = np.random.default_rng(0).poisson(np.exp(gap.values / 4))
    model = ps.Model(ps.Matern(kappa=1.5, neighbors=24, refine=True), family=family)
    fit = model.fit(
        gap.field.copy(data=counts)[:700], **SHORT | {"draws": 3, "tune": 5, "chains": 1}
    )
    assert fit.state.plan.accuracy is not None
    found = fit.predict_summary(**gap.new, terms=["matern"], **QUIET)
    monkeypatch.setattr(solvers, "MOST_KRIGED", 4000)
    exact = ps.Fit(fit.model, fit.field, fit.idata)
    assert "It is exact" in str(exact.plan)
    exact = exact.predict_summary(**gap.new, terms=["matern"], **QUIET)
    assert rms((found["mean"] - exact["mean"]) / exact["sd"]) < 0.1
    assert rms(found["sd"] / exact["sd"] - 1) < 0.05


def test_the_measure_is_saved_pickled_and_reported(gap, tmp_path, monkeypatch):
    (fit := gap.fit()).save(tmp_path / "fit.nc")
    monkeypatch.setattr(solvers, "refine", None)
    for again in ps.load(tmp_path / "fit.nc"), cloudpickle.loads(cloudpickle.dumps(fit)):
        assert str(again.plan) == str(fit.plan)
        assert_allclose(*(x.predict_summary(**gap.new, **QUIET)["mean"] for x in (fit, again)))
    assert any(str(fit.state.accuracy) in str(x) for x in model_section(fit).blocks)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.integers(1, 400), st.integers(1, 40))
def test_patches_share_out_the_points_and_blend_to_one(seed, count, size):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(count, 3)) * rng.lognormal(size=(count, 1))
    patches, before = Patches(points, size), set()
    assert_array_equal(np.sort(np.concatenate(patches.members)), np.arange(count))
    for k, own in enumerate(patches.members):
        near, earlier = (patches.neighbours(k, 4 * size, earlier=x) for x in (False, True))
        assert len(own) <= size
        assert len(set(near)) == len(near) <= 4 * size
        assert set(own) <= set(near)
        assert set(earlier) == set(near) & before
        before |= set(own)
    total = np.zeros(50)
    for _, which, shares in patches.blend(rng.normal(size=(50, 3))):
        total[which] += shares
    assert_allclose(total, 1)
