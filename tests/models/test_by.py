"""Terms that multiply a covariate, or are drawn anew for each category or time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sphere as ps
from tests.helpers import SHORT, Uneven, matern_by_definition, needlets_by_definition, scatter

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sphere.ConvergenceWarning")
QUIET = {"progressbar": False}
LASTING, OTHER = {"sigma": 0.8, "length_scale": 0.3}, {"sigma": 0.5, "length_scale": 0.2}


def points(count, seed, times=(0.0, 1, 4)):
    rng = np.random.default_rng(seed)
    columns = {"x": rng.normal(0, 2, count).round(), "kind": rng.choice(["a", "b", "c"], count)}
    return scatter(count, rng, lat=(-40, 60)) | columns | {"time": rng.choice(times, count)}


def second_term(kind, by, at):
    """Return a term with its covariance at some points."""
    sites = {"lat": at["lat"], "lon": at["lon"]}
    if kind == "needlet":
        needlets = 0.5 * needlets_by_definition((0, 0), **sites)
        term, matrix = (
            ps.GaussianNeedlet((0, 0), by=by, priors={"sigma": 0.5}),
            needlets @ needlets.T,
        )
    elif kind == "your kernel":
        sine = np.sin(np.radians(at["lat"]))
        chords = -np.log(matern_by_definition(sites, sites, 0.5, 1))
        distance = np.hypot(chords, 2 * np.subtract.outer(sine**3, sine**3))
        matrix = 0.25 * np.exp(np.add.outer(sine, sine) / 2 - distance / 0.4)
        term = Uneven(by=by, priors={"sigma": 0.5, "reach": 0.4})
    else:
        term, matrix = (
            ps.Matern(kappa=1.5, by=by, priors=OTHER),
            0.25 * matern_by_definition(sites, sites, 1.5, 0.2),
        )
    values = at[by.removeprefix("C(").removesuffix(")")]
    return term, matrix * (np.outer(values, values) if by == "x" else values[:, None] == values)


@pytest.mark.parametrize("neighbors", [None, 60])
@pytest.mark.parametrize(
    ("kind", "by"),
    [
        *(("matern", by) for by in ("x", "time", "kind", "C(x)")),
        ("needlet", "x"),
        ("your kernel", "x"),
        ("your kernel", "time"),
    ],
)
def test_the_likelihood_and_the_predictions_are_those_of_the_covariance(kind, by, neighbors):
    old, new = points(50, 0), points(8, 1, times=(1.0, 2.5, 7))
    new["kind"][:3] = "d", "d", "e"
    both = {name: np.append(old[name], new[name]) for name in old}
    term, matrix = second_term(kind, by, both)
    sites = {name: both[name] for name in ("lat", "lon")}
    matrix += 0.64 * matern_by_definition(sites, sites, 0.5, 0.3) + 0.09 * np.eye(58)
    values = np.linalg.cholesky(matrix[:50, :50]) @ np.random.default_rng(2).standard_normal(50)
    where = [
        {"lat": x["lat"], "lon": x["lon"], "covariates": {k: x[k] for k in ("x", "kind")}}
        for x in (old, new)
    ]
    if by == "time":
        where = [
            own | {"time": x["time"], "covariates": None}
            for own, x in zip(where, (old, new), strict=True)
        ]
    lasting = ps.Matern(kappa=0.5, neighbors=neighbors, priors=LASTING)
    model = ps.Model(lasting + term, mean_degree=None, priors={"tau": 0.3})
    fit = model.fit_mle(ps.field(values, **where[0]), **QUIET)
    assert fit.log_likelihood == pytest.approx(
        stats.multivariate_normal.logpdf(values, cov=matrix[:50, :50]), abs=1e-4
    )
    weights = np.linalg.solve(matrix[:50, :50], matrix[:50, 50:])
    found = fit.predict_summary(**where[1], **QUIET)
    assert_allclose(found["mean"], values @ weights, atol=1e-5)
    assert_allclose(
        found["sd"] ** 2, np.diag(matrix[50:, 50:] - matrix[50:, :50] @ weights), atol=1e-5
    )


def varying(count=250):
    at = points(count, 3)
    slope = np.sin(np.radians(2 * at["lon"])) * np.cos(np.radians(at["lat"]))
    link = 0.5 * np.sin(at["lat"] / 20) + 0.4 * slope * at["x"]
    return at, slope, link


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_a_coefficient_that_varies_is_recovered_in_any_units(family):
    (at, slope, link), rng = varying(), np.random.default_rng(4)
    values = rng.normal(link, 0.2) if family == "normal" else rng.poisson(20 * np.exp(link))
    model, maps = (
        ps.Model(ps.Matern(kappa=1.5) + ps.Matern(kappa=1.5, by="x", name="slope"), family=family),
        [],
    )
    for unit in 1, 1000:
        field = ps.field(values, lat=at["lat"], lon=at["lon"], covariates={"x": unit * at["x"]})
        fit = model.fit(field, method="laplace", draws=100, random_seed=1, **QUIET)
        own = {"terms": "slope", "covariates": {"x": unit}}
        maps.append(fit.predict_summary(lat=at["lat"], lon=at["lon"], **own, **QUIET))
    assert 0.5 < np.std((maps[0]["mean"] - 0.4 * slope) / maps[0]["sd"]) < 1.3
    assert np.corrcoef(maps[0]["mean"], slope)[0, 1] > 0.95
    assert_allclose(maps[0]["mean"], maps[1]["mean"], atol=0.02)


@pytest.mark.parametrize(
    "term",
    [
        ps.Needlet((0, 0), by="x"),
        ps.Needlet((0, 0), by="x", time=ps.AR1()),
        ps.Matern(kappa=1.5, by="x", along=["time"], profile=ps.LocalVariance()),
        ps.GaussianNeedlet((0, 0), by="x", profile=ps.LocalVariance()),
    ],
    ids=repr,
)
def test_a_lone_term_vanishes_with_its_covariate_and_turns_with_its_sign(term):
    at, _, link = varying(40)
    timed = bool(getattr(term, "time", None) or getattr(term, "along", None))
    field = ps.field(
        link,
        lat=at["lat"],
        lon=at["lon"],
        time=at["time"] if timed else None,
        covariates={"x": at["x"]},
    )
    where = {
        "lat": [9] * 3,
        "lon": [40] * 3,
        "time": 1 if timed else None,
        "covariates": {"x": [-2, 0, 2]},
    }
    fit = term.fit(field, **SHORT)
    mean = fit.predict_summary(**where, terms=fit.state.model.names, **QUIET)["mean"].values
    assert abs(mean[2]) > 1e-3
    assert_allclose(mean, mean[2] * np.array([-1, 0, 1]), atol=1e-4 * abs(mean[2]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ps.Matern(by="x + kind"), "one covariate"),
        (lambda: ps.Matern(by="s(x)"), "several columns"),
        (lambda: ps.Matern(by="height"), r"\['height'\]"),
        (lambda: ps.Matern(by="log(x)"), r"log\(x\) of by is not finite in \d+ rows"),
        (lambda: ps.Needlet(by="kind"), "takes a kernel term"),
    ],
)
def test_what_by_cannot_mean_is_refused(make, message):
    at = points(30, 0)
    field = ps.field(
        at["x"] + at["lat"],
        lat=at["lat"],
        lon=at["lon"],
        covariates={k: at[k] for k in ("x", "kind")},
    )
    with pytest.raises(ValueError, match=message):
        make().build(field)
