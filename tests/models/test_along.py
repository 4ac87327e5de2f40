"""A Matérn with further coordinates, against the Bessel form in more dimensions."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import pymc_sphere as ps
from pymc_sphere.inference.hyperparameters import interpreted
from tests.helpers import made_up_fit, needlet_field, scatter, unit_vectors
from tests.models.test_vecchia import assert_gradient

ALONG = ["lat", "height"]
NEW = scatter(4, 1) | {"height": np.array([1.0, 4, 5, 9])}


def covariance(a, b, kappa=1.2, length=0.8, along=(30, 3)):
    first, second = (
        np.column_stack(
            [unit_vectors(x["lat"], x["lon"]) / length, x["lat"] / along[0], x["height"] / along[1]]
        )
        for x in (a, b)
    )
    x = cdist(first, second) + 1e-30
    return 2.25 * 2 ** (1 - kappa) / special.gamma(kappa) * x**kappa * special.kv(kappa, x)


def profiles(count):
    """A field whose last five sites repeat its first, at other heights."""
    field, at = needlet_field(count, 0), np.arange(count) % (count - 5)
    field = field.assign_coords(lat=field.lat[at].variable, lon=field.lon[at].variable)
    return field, {name: field[name].to_numpy() for name in NEW}


def known(neighbors, kappa=1.2, length=0.8, along=(30, 3)):
    priors = {"sigma": 1.5, "length_scale": length, "along_scale": along, "tau": 0.3, "beta": 2}
    return ps.Matern(kappa=kappa, along=ALONG, neighbors=neighbors, priors=priors)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.floats(0.3, 5), st.floats(-3, 4), st.floats(-3, 8), st.sampled_from([None, 30]))
def test_predictions_are_dense_kriging_at_any_scales(kappa, log_length, log_along, neighbors):
    (field, old), shape = profiles(30), (kappa, np.exp(log_length), (30, np.exp(log_along)))
    fit = made_up_fit(known(neighbors, *shape), field, 1)
    noisy, cross = covariance(old, old, *shape) + 0.09 * np.eye(30), covariance(old, NEW, *shape)
    summary = fit.predict_summary(lat=NEW["lat"], lon=NEW["lon"], covariates=NEW, noise=False)
    weights = np.linalg.solve(noisy, cross)
    assert_allclose(summary["mean"], 2 + (field.values - 2) @ weights, atol=1e-4)
    assert_allclose(summary["sd"] ** 2, 2.25 - np.sum(weights * cross, axis=0), atol=1e-4)


@pytest.mark.parametrize("neighbors", [None, 30])
def test_logp_and_joint_draws_are_the_dense_normals(neighbors, tmp_path):
    (field, old), where = profiles(30), {"lat": NEW["lat"], "lon": NEW["lon"], "covariates": NEW}
    noisy, cross = covariance(old, old) + 0.09 * np.eye(30), covariance(old, NEW)
    with interpreted():
        found = known(neighbors).build(field).logp().eval()
    assert found == pytest.approx(stats.multivariate_normal.logpdf(field - 2, cov=noisy), abs=1e-5)
    fit, weights = made_up_fit(known(neighbors), field, 1000), np.linalg.solve(noisy, cross)
    draws = fit.predict(**where, noise=False, rng=1)
    root = np.linalg.cholesky(covariance(NEW, NEW) - cross.T @ weights)
    white = np.linalg.solve(
        root, (draws.values.reshape(-1, 4) - 2 - (field.values - 2) @ weights).T
    )
    assert_allclose(white @ white.T / 2000, np.eye(4), atol=4.5 * np.sqrt(2 / 2000))
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        ps.load(tmp_path / "fit.nc").predict(**where, noise=False, rng=1), draws
    )


@pytest.mark.parametrize("neighbors", [None, 6])
def test_the_gradient_matches_differences(neighbors):
    model = ps.Matern(along=ALONG, neighbors=neighbors) + ps.Matern(kappa=0.5)
    with interpreted():
        assert_gradient(model.build(profiles(25)[0]))


def test_length_scales_are_recovered_with_neighbours_chosen_by_them():
    rng = np.random.default_rng(0)
    old = scatter(600, rng) | {"height": rng.uniform(0, 30, 600)}
    values = rng.multivariate_normal(
        np.zeros(600), covariance(old, old) + 0.01 * np.eye(600), 3, method="cholesky"
    )
    field = ps.field(values, lat=old["lat"], lon=old["lon"], covariates={"height": old["height"]})
    fit = ps.Matern(kappa=1.2, along=ALONG, neighbors=20).fit_mle(field, progressbar=False)
    # The ratios have standard errors of about a tenth.
    assert_allclose(
        fit.estimates["along_scale"] / fit.estimates["length_scale"], [37.5, 3.75], rtol=0.35
    )
    assert_allclose(list(fit.model.stretch.values()), [0.8 / 30, 0.8 / 3], rtol=0.5)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"cannot hold \['lon'\]"):
        ps.Matern(along=["lon"])
    with pytest.raises(ValueError, match=r"covariates \['depth'\]"):
        ps.Matern(along=["depth"]).build(needlet_field(20, 0))
    with pm.Model(), pytest.raises(ValueError, match="same at every site"):
        ps.Matern(along=["depth"]).prior("f", lat=[5, 5], lon=[0, 10], covariates={"depth": [1, 1]})
