"""Maps of many draws, by rings and mirror images, against the plain sum at each site."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.sphere.harmonics import harmonic_matrix
from pymc_sphere.sphere.sites import Sites
from pymc_sphere.sphere.syntheses import Syntheses, quickest_order
from tests.helpers import made_up_fit, needlet_field, needlets_by_definition


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.integers(0, 12),
    st.sampled_from([-180, 0, 0.05, 20, 359.7]),
    st.sampled_from([0.1, 1.5, 2.5, 3.1]),
    st.integers(1, 400),
)
def test_any_run_of_a_grid_is_the_sum_of_its_harmonics(lmax, west, step, length):
    lat, lon = np.meshgrid([-90.0, 12.0, 70.0], west + step * np.arange(144))
    sites = Sites(lat.ravel(), (lon.ravel() + 180) % 540 - 180)
    sites = sites[quickest_order(sites)]
    series = np.random.default_rng(lmax).normal(size=((lmax + 1) ** 2, 3))
    run = slice(30, 30 + length)
    expected = harmonic_matrix(sites[run], lmax) @ series
    assert_allclose(Syntheses(series)(sites)(run), expected.T, atol=1e-11)


@pytest.mark.parametrize("degree", [None, 0, 2, 5])
@pytest.mark.parametrize("profile", [None, ps.LatitudeSpline(knots=[0])])
def test_a_map_holds_the_whole_mean_once(degree, profile):
    model = ps.Needlet((0, 1), mean_degree=degree, covariates=["height"], profile=profile)
    fit = made_up_fit(model, needlet_field(80, 0, replicates=2), 3)
    lat, lon = (x.ravel() for x in np.meshgrid([-40.0, 10.0], np.arange(0, 360, 3.0)))
    where = {"lat": lat, "lon": lon, "covariates": {"height": np.cos(lon)}, "progressbar": False}
    draws = {
        name: values.to_numpy().reshape(6, *values.shape[2:])
        for name, values in fit.idata["posterior"].items()
    }
    field = draws["c"] @ needlets_by_definition((0, 1), lat, lon).T
    if profile:
        field *= np.exp(draws["eta"] @ profile.basis(lat=lat).T)[:, None]
    harmonics = harmonic_matrix(Sites(lat, lon), degree or 0)
    harmonics[:, 0] = 1
    basis = np.column_stack([harmonics[:, : 0 if degree is None else None], np.cos(lon)])
    whole = field + (draws["beta"] @ basis.T)[:, None]
    for terms, expected in (None, whole), (["needlet"], field), (None, whole):
        found = fit.predict_summary(**where, noise=False, terms=terms)
        assert_allclose(found["mean"], expected.mean(axis=0), atol=1e-9)
        assert_allclose(found["sd"], expected.std(axis=0), atol=1e-9)
