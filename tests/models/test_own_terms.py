"""Terms that a user defines, outside the package."""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass

import netCDF4
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import pymc_sphere as ps
from pymc_sphere.inference.hyperparameters import interpreted
from tests.helpers import SERIAL, made_up_fit, needlet_field, scatter, short_chains, unit_vectors

FIELD = needlet_field(40, 0)
OLD, NEW = {name: FIELD[name].to_numpy() for name in ("lat", "lon")}, scatter(5, 1)
KNOWN = {"sigma": 1.2, "width": 0.6, "tau": 0.3, "beta": 2.0}


@dataclass(frozen=True, kw_only=True)
class Cauchy(ps.KernelTerm):
    power: float = 1.0

    def default_priors(self, scale, extent):
        return {"sigma": pm.HalfNormal.dist(scale), "width": pm.HalfNormal.dist(extent)}

    def evaluate(self, parameters, pairs, xp):
        return (
            parameters["sigma"] ** 2 * (1 + (pairs.chord / parameters["width"]) ** 2) ** -self.power
        )


class Zonal(Cauchy):
    def evaluate(self, parameters, pairs, xp):
        apart = np.radians(np.abs(pairs.first.lat - pairs.second.lat))
        return parameters["sigma"] ** 2 * xp.exp(-apart / parameters["width"])


@dataclass(frozen=True, kw_only=True)
class Waves(ps.BasisTerm):
    orders: np.ndarray
    shape: Callable | None = None

    def default_priors(self, scale, extent):
        return Cauchy().default_priors(scale, extent)

    def basis(self, lat, lon):
        return (self.shape or np.cos)(np.outer(np.radians(lon), self.orders))

    def coefficient_sd(self, parameters, xp):
        return parameters["sigma"] * xp.exp(-parameters["width"] * self.orders)


def cauchy(a, b):
    return 1.44 / (1 + (cdist(unit_vectors(**a), unit_vectors(**b)) / 0.6) ** 2) ** 2


def zonal(a, b):
    return 1.44 * np.exp(-np.radians(np.abs(a["lat"][:, None] - b["lat"])) / 0.6)


def waves(a, b):
    pairs = (
        (np.cos(k * np.radians(a["lon"])), np.cos(k * np.radians(b["lon"])), k) for k in (1, 2, 3)
    )
    return sum(1.44 * np.exp(-1.2 * k) * np.outer(x, y) for x, y, k in pairs)


@pytest.mark.parametrize(
    ("term", "covariance"),
    [
        (Cauchy(power=2, priors=KNOWN), cauchy),
        (Cauchy(power=2, priors=KNOWN, neighbors=40), cauchy),
        (Zonal(priors=KNOWN), zonal),
        (Waves(orders=np.arange(1, 4), priors=KNOWN), waves),
    ],
)
def test_likelihood_and_kriging_are_the_dense_normals(term, covariance):
    fit, noisy = term.fit_mle(FIELD), covariance(OLD, OLD) + 0.09 * np.eye(40)
    expected = stats.multivariate_normal.logpdf(FIELD - 2, cov=noisy)
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-5)
    weights, summary = np.linalg.solve(noisy, covariance(OLD, NEW)), fit.predict_summary(**NEW)
    assert_allclose(summary["mean"], 2 + (FIELD.values - 2) @ weights, atol=1e-5)
    variance = covariance(NEW, NEW) - covariance(NEW, OLD) @ weights
    assert_allclose(summary["sd"] ** 2, variance.diagonal() + 0.09, atol=1e-5)
    with interpreted(), term.build(FIELD.expand_dims(time=4000)) as pm_model:
        draws = pm.draw(pm_model["y"], random_seed=1) - 2
    white = np.linalg.solve(np.linalg.cholesky(noisy), draws.T)
    assert_allclose(white @ white.T / 4000, np.eye(40), atol=4.5 * np.sqrt(2 / 4000))


@short_chains
def test_sampled_coefficients_follow_their_dense_posterior():
    term = Waves(orders=np.arange(1, 4), priors=KNOWN)
    c = term.fit(FIELD, draws=1000, tune=0, chains=2, random_seed=1, **SERIAL).idata.posterior["c"]
    design = np.cos(np.outer(np.radians(OLD["lon"]), [1, 2, 3]))
    precision = design.T @ design / 0.09 + np.diag(np.exp(1.2 * np.arange(1, 4)) / 1.44)
    mean = np.linalg.solve(precision, design.T @ (FIELD.values - 2) / 0.09)
    white = (c.values.reshape(2000, 3) - mean) @ np.linalg.cholesky(precision)
    assert_allclose(white.T @ white / 2000, np.eye(3), atol=4.5 * np.sqrt(2 / 2000))


def test_loading_takes_the_users_terms_and_imports_nothing(tmp_path):
    path, sines = tmp_path / "fit.nc", Waves(orders=np.arange(1, 3), shape=np.sin, name="sines")
    fit = made_up_fit(Cauchy(power=3) + sines + ps.Matern(), FIELD, 2)
    fit.save(path)
    loaded = ps.load(path, terms=[Cauchy, Waves(orders=np.ones(1), shape=np.sin)])
    xr.testing.assert_identical(loaded.predict(**NEW, rng=1), fit.predict(**NEW, rng=1))
    for terms, message in [
        ([Waves], r"your own, 'Cauchy'.*terms="),
        ([Cauchy, Waves], r"\['shape'\] of 'Waves'. Pass the term itself"),
        (["Cauchy"], "classes of term"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            ps.load(path, terms=terms)
    with netCDF4.Dataset(path, "a") as file:
        file["pymc_sphere"].model = json.dumps({"class": "this.s"})
    with pytest.raises(ValueError, match="does not have"):
        ps.load(path)
    assert "this" not in sys.modules


def variant(base, **methods):
    return type("Mine", (base,), methods)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: variant(ps.KernelTerm)(), "default_priors.*evaluate"),
        (lambda: variant(Cauchy, __init__=lambda self, power: None), "as fields"),
        (
            lambda: variant(Cauchy, default_priors=lambda *_: {"sigma": 1.0})(),
            "distributions of one",
        ),
        (
            lambda: variant(Cauchy, default_priors=lambda *_: {"tau": pm.Normal.dist()})(),
            "other than",
        ),
        (lambda: variant(Cauchy, evaluate=lambda *_: np.ones((2, 2)))(), "for each pair"),
        (lambda: variant(Waves, basis=lambda _, lat, lon: lat)(orders=1), "a row for each site"),
        (lambda: variant(Waves, coefficient_sd=lambda *_: np.ones(5))(orders=[1, 2]), "of the 2"),
        (lambda: Cauchy(priors={"width": -1}), "positive"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make().fit_mle(FIELD)
