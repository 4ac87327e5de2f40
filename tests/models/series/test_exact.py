"""Models with time, against a space-time normal that is written out in full."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import pymc_sphere as ps
from pymc_sphere.data.targets import points_at
from pymc_sphere.solvers.regression import log_likelihood, one_set
from tests.helpers import made_up_fit, needlets_by_definition, scatter, unit_vectors

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")

KNOTS, STEP, LEVELS = np.array([0, 2, 3, 7.5]), 2.0, (0, 1)
LEVEL = np.repeat([0, 1], [12, 50])
AR1, SPLINE = ps.AR1(step=STEP), ps.NaturalSpline(knots=[])
# Before, at, between and after the knots, with two in one gap.
NEW = scatter(8, 5) | {"time": np.array([-1.5, 0, 2.2, 2.9, 3, 5, 8, 11])}


def stations(rng, **region):
    values = rng.normal(size=(4, 24))
    values[1, :5] = values[2, 3:] = np.nan
    return ps.field(values, **scatter(24, rng, **region), time=KNOTS)


LAYOUTS = {
    "gaps": stations,
    "region": lambda rng: stations(rng, lat=(20, 50), lon=(0, 40)),
    "moving": lambda rng: ps.field(
        rng.normal(size=30), **scatter(30, rng), time=rng.choice(KNOTS, 30)
    ),
}


def series(at, prefix, points):
    """The covariance is the variance at the earlier time, decayed over the lag."""
    sigma, rho = at[prefix + "sigma"][LEVEL], at[prefix + "rho"][LEVEL] ** (1 / STEP)
    weights = at.get(prefix + "V_raw", np.ones((4, 62)))

    def variance(time):
        edges = np.minimum([-np.inf, *KNOTS, np.inf], time)
        shares = np.diff(rho ** (2 * (time - edges[:, None])), axis=0)
        return sigma**2 * (shares * np.vstack([weights, np.ones(62)])).sum(axis=0)

    needlets, times = needlets_by_definition(LEVELS, points["lat"], points["lon"]), points["time"]
    if prefix + "eta" in at and at[prefix + "eta"].size:
        needlets *= np.exp(SPLINE.basis(lat=points["lat"]) @ at[prefix + "eta"])[:, None]
    own = np.array([variance(time) for time in times])
    earlier = np.where((times[:, None] <= times)[..., None], own[:, None], own)
    lags = np.abs(times[:, None] - times)[..., None]
    return np.einsum("ik,jk,ijk->ij", needlets, needlets, earlier * rho**lags)


def lasting(at, prefix, points):
    needlets = needlets_by_definition(LEVELS, points["lat"], points["lon"])
    return needlets * at[prefix + "sigma"][LEVEL] ** 2 @ needlets.T


def exponential(at, prefix, points):
    where = unit_vectors(points["lat"], points["lon"]) / at[prefix + "length_scale"]
    if prefix + "along_scale" in at:
        where = np.column_stack([where, points["time"] / at[prefix + "along_scale"]])
    return at[prefix + "sigma"] ** 2 * np.exp(-cdist(where, where))


def gaussian(**options):
    return ps.GaussianNeedlet(LEVELS, mean_degree=0, **options)


def matern(name, **options):
    return ps.Matern(kappa=0.5, name=name, **options)


MODELS = {
    "gaussian": (gaussian(time=AR1, trend=True), {"": series}),
    "t with a profile": (ps.Needlet(LEVELS, time=AR1, profile=SPLINE), {"": series}),
    "lasting needlets": (
        gaussian(name="a") + gaussian(time=AR1, name="b"),
        {"a_": lasting, "b_": series},
    ),
    "beside kernels": (
        ps.Needlet(LEVELS, time=AR1, name="a") + matern("b") + matern("c", along=["time"]),
        {"a_": series, "b_": exponential, "c_": exponential},
    ),
    "vecchia with every neighbour": (
        matern("a", neighbors=90) + matern("b", along=["time"], season=5),
        {"a_": exponential, "b_": exponential},
    ),
}


class Dense:
    """One set of parameters, and the joint normal of the data and the new points."""

    def __init__(self, model, layout):
        (model, self.terms), field = MODELS[model], LAYOUTS[layout](np.random.default_rng(1))
        drawn = made_up_fit(model, field, 1).idata["posterior"].to_dataset().isel(chain=[0, 0])
        posterior = xr.DataTree.from_dict({"posterior": drawn.assign_coords(chain=[0, 1])})
        self.fit = ps.Fit(model, field, posterior)
        self.at = {name: values.to_numpy()[0, 0] for name, values in drawn.items()}
        present = field.notnull().values.ravel()
        self.y = field.values.ravel()[present]
        old = {k: field[k].broadcast_like(field).values.ravel()[present] for k in NEW}
        self.points, self.n = {k: np.append(old[k], NEW[k]) for k in NEW}, len(self.y)
        times, columns = self.points["time"], [np.ones(self.n + 8)]
        columns += [times - 3.75] * model.trend
        for period in model.season:
            columns += [f(2 * np.pi * k * times / period) for k in (1, 2) for f in (np.cos, np.sin)]
        self.basis = np.column_stack(columns)
        self.heavy = any(name.endswith("V_raw") for name in self.at)

    def covariance(self, *prefixes):
        return sum(self.terms[x](self.at, x, self.points) for x in prefixes or self.terms)

    @property
    def observed(self):
        return self.covariance()[: self.n, : self.n] + self.at["tau"] ** 2 * np.eye(self.n)

    @property
    def residuals(self):
        return self.y - self.basis[: self.n] @ self.at["beta"]

    def kriged(self, *prefixes):
        own, n = self.covariance(*prefixes), self.n
        weights = np.linalg.solve(self.observed, own[:n, n:]).T
        return weights @ self.residuals, own[n:, n:] - weights @ own[:n, n:]


@pytest.fixture(scope="module", params=[(m, x) for m in MODELS for x in LAYOUTS], ids=", ".join)
def dense(request):
    return Dense(*request.param)


def test_the_likelihood_and_leaving_one_out(dense):
    state = dense.fit.state
    likelihood = state.plan.likelihood()
    solved = likelihood.solve(one_set(state.sets, 0) | dense.at)
    found = log_likelihood(likelihood.data, solved, dense.at["beta"])
    assert found == pytest.approx(multivariate_normal.logpdf(dense.residuals, cov=dense.observed))
    precision = np.linalg.inv(dense.observed)
    at, everywhere = one_set(state.sets, 0) | dense.at, np.ones(dense.n, bool)
    (mean,), (variance,) = state.plan.treatment.left_out()(at, everywhere)
    error, sd = state.data.values[0] - mean, np.sqrt(variance + at["tau"] ** 2)
    np.testing.assert_allclose(sd**-2, precision.diagonal(), rtol=1e-5)
    np.testing.assert_allclose(error / sd**2, precision @ dense.residuals, atol=1e-5)


def test_predictions_at_any_time(dense):
    # After the last knot, t innovations have weights of their own.
    known = slice(-2 if dense.heavy else None)
    mean, covariance = dense.kriged()
    summary = dense.fit.predict_summary(**NEW, noise=False, progressbar=False)
    np.testing.assert_allclose(
        summary["mean"], mean + dense.basis[-8:] @ dense.at["beta"], atol=1e-5
    )
    np.testing.assert_allclose(summary["sd"][known] ** 2, covariance.diagonal()[known], atol=1e-5)
    if len(dense.terms) > 1:
        mean, covariance = dense.kriged("a_")
        summary = dense.fit.predict_summary(**NEW, terms=["a"], progressbar=False)
        np.testing.assert_allclose(summary["mean"], mean, atol=1e-5)
        np.testing.assert_allclose(
            summary["sd"][known] ** 2, covariance.diagonal()[known], atol=1e-5
        )


def assert_covariance(draws, covariance):
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 5 * np.sqrt(
        2 / len(draws)
    )


@pytest.mark.parametrize("model", list(MODELS)[:4])
def test_joint_draws_and_new_series(model, monkeypatch):
    # At one site, only time keeps the draws apart.
    monkeypatch.setitem(NEW, "lat", np.full(8, 30.0))
    monkeypatch.setitem(NEW, "lon", np.full(8, 20.0))
    dense, rng = Dense(model, "gaps"), np.random.default_rng(2)
    (mean, covariance), known = dense.kriged(), slice(-2 if dense.heavy else None)
    state = dense.fit.state
    points = points_at(NEW["lat"], NEW["lon"], None, ("time",), NEW["time"], state.data.rows.clock)
    draws = state.predictor.draw(points, state.model.names, np.array([3000, 3000]), rng, False)[
        :, 0
    ]
    assert np.abs((draws.mean(axis=0) - mean) / draws.std(axis=0)).max() < 4 / np.sqrt(6000)
    assert_covariance(draws[:, known], covariance[known, known])
    if not dense.heavy:
        new = dense.fit.simulate(**NEW, size=6000, rng=rng, progressbar=False)
        assert new.dims == ("sample", "site")
        assert_covariance(new.values, dense.covariance()[-8:, -8:])


def test_a_far_forecast_of_t_needlets_has_their_variance():
    fit = made_up_fit(ps.Needlet(LEVELS, nu=8, time=AR1), stations(np.random.default_rng(1)), 50)
    where = {"lat": 10, "lon": 20, "time": 1e6, "terms": ["needlet"], "progressbar": False}
    squares = needlets_by_definition(LEVELS, [10], [20])[0] ** 2
    expected = 8 / 6 * np.mean(fit.idata["posterior"]["sigma"].values[..., LEVEL] ** 2 @ squares)
    assert fit.predict_summary(**where)["sd"].item() ** 2 == pytest.approx(expected, rel=0.1)


def test_maximum_likelihood_does_universal_kriging():
    dense = Dense("gaussian", "gaps")
    fixed = {name: dense.at[name].tolist() for name in ("sigma", "rho", "tau")}
    mle = gaussian(time=AR1, trend=True, priors=fixed).fit_mle(dense.fit.field, progressbar=False)
    joint, n = dense.covariance() + 1e6 * dense.basis @ dense.basis.T, dense.n
    weights = np.linalg.solve(joint[:n, :n] + dense.at["tau"] ** 2 * np.eye(n), joint[:n, n:]).T
    summary = mle.predict_summary(**NEW, noise=False, progressbar=False)
    np.testing.assert_allclose(summary["mean"], weights @ dense.y, atol=1e-4)
    covariance = joint[n:, n:] - weights @ joint[:n, n:]
    np.testing.assert_allclose(summary["sd"] ** 2, covariance.diagonal(), atol=1e-4)
    draws = mle.predict(**NEW, noise=False, rng=1, progressbar=False)
    assert_covariance(draws.values[0], covariance)


@pytest.mark.parametrize("layout", ["gaps", "moving"])
def test_the_pymc_model_has_that_covariance(layout):
    """The mean of y is linear in the standardised innovations, so its Jacobian is a square root."""
    dense = Dense("t with a profile", layout)
    model = dense.fit.model.build(dense.fit.field)
    y = model["y"]
    inputs = [model[name] for name in ("sigma", "rho", "eta", "V_raw", "beta", "c_raw")]
    mean = pm.compile(inputs, y.owner.op.dist_params(y.owner)[0], mode="FAST_COMPILE")
    given = [dense.at[name] for name in ("sigma", "rho", "eta", "V_raw")]
    root = np.array([mean(*given, np.zeros(1), raw.reshape(4, 62)) for raw in np.eye(248)])
    np.testing.assert_allclose(root.T @ root, dense.covariance()[: dense.n, : dense.n], atol=1e-10)
