"""Needlet models past the size at which the harmonics are held as a matrix."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.sphere import basis
from tests.helpers import made_up_fit, needlet_field, needlets_by_definition, scatter


@pytest.mark.parametrize("replicates", [None, 2])
def test_transforms_give_the_same_logp_and_gradient_as_the_matrix(monkeypatch, replicates):
    field, results = needlet_field(60, 0, replicates=replicates), []
    for block in basis._BLOCK, 100:
        monkeypatch.setattr(basis, "_BLOCK", block)
        model, rng = ps.Needlet(levels=(0, 1)).build(field), np.random.default_rng(0)
        point = {k: v + rng.normal(0, 0.3, v.shape) for k, v in model.initial_point().items()}
        functions = model.compile_logp, model.compile_dlogp
        results.append(np.hstack([make(mode="FAST_COMPILE")(point) for make in functions]))
    assert not np.array_equal(*results)
    assert_allclose(*results, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("tau", [0.3, 1e-6])
def test_kriging_in_blocks_equals_the_dense_posterior(monkeypatch, tau):
    monkeypatch.setattr(basis, "_BLOCK", 100)
    field, profile = needlet_field(60, 0, replicates=2), ps.NaturalSpline(knots=[])
    field[1, ::3] = np.nan
    fixed = {"sigma": 1.5, "tau": tau, "eta": 0.4, "beta": 2.0}
    with pytest.warns(UserWarning, match="Dropped 20"):
        fit = ps.GaussianNeedlet((0, 1), profile=profile, priors=fixed).fit_mle(field)
    old, new = (
        1.5 * np.exp(0.4 * profile.basis(lat=at["lat"])) * needlets_by_definition((0, 1), **at)
        for at in ({"lat": field.lat, "lon": field.lon}, scatter(7, 1))
    )
    summary = fit.predict_summary(**scatter(7, 1), noise=False, chunk_size=3)
    for t, z in enumerate(field.to_numpy() - 2):
        keep = ~np.isnan(z)
        u, s, vt = np.linalg.svd(old[keep], full_matrices=False)
        u, s, along = u[:, :15], s[:15], new @ vt[:15].T
        mean = 2 + along @ (s / (s**2 + tau**2) * (z[keep] @ u))
        assert_allclose(summary["mean"][t], mean, rtol=1e-6)
        assert_allclose(summary["sd"][t] ** 2, along**2 @ (tau**2 / (s**2 + tau**2)), rtol=1e-6)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_fine_grid_is_summarised_alike_in_any_chunks(shuffled):
    model = ps.Needlet((1, 2), mean_degree=None)
    fit = made_up_fit(model, needlet_field(30, 0, replicates=2), 10)
    lat, lon = np.repeat([-90, 12.25, 40], 300), np.tile(np.arange(300) * 1.2, 3)
    order = np.random.default_rng(0).permutation(900) if shuffled else np.arange(900)
    sites = {"lat": lat[order], "lon": lon[order]}
    whole = fit.predict_summary(**sites)
    c = fit.idata.posterior["c"].mean(("chain", "draw")).to_numpy()
    assert_allclose(whole["mean"], c @ needlets_by_definition((1, 2), **sites).T, atol=1e-10)
    for size in 37, 450:
        xr.testing.assert_allclose(whole, fit.predict_summary(**sites, chunk_size=size), atol=1e-12)


@pytest.mark.parametrize("model", [ps.Needlet, ps.GaussianNeedlet])
def test_level_nine_is_refused_with_its_size(model):
    with pytest.raises(ValueError, match=r"Level 9, with 1,048,576 harmonics.*GB.*ps\.Matern"):
        model(levels=(2, 9))


def test_too_many_replicates_are_refused():
    with pytest.raises(MemoryError, match=r"each of 30000 replicates.*fewer replicates"):
        ps.Needlet(levels=(2, 5)).build(needlet_field(20, 0, replicates=30000))
