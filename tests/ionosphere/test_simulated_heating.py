import numpy as np
import pytest
from scipy.integrate import quad

import pymc_sphere as ps
from tests.helpers import scatter

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def fixed(model, **options):
    """Make a fit whose parameters are all fixed, so that its data do not matter."""
    values = np.random.default_rng(1).normal(size=20)
    return model.fit_mle(ps.field(values, **scatter(20, 1), **options))


@pytest.fixture(scope="module")
def needlet():
    priors = {"sigma": [900, 300], "tau": 500, "eta": [0.8, -1, -2]}
    profile = ps.NaturalSpline(knots=[50, 10], boundary=(-30, 90))
    return fixed(
        ps.GaussianNeedlet((1, 2), profile=profile, mean_degree=None, priors=priors), units="V"
    )


def test_totals_match_differences_of_the_same_simulations(needlet):
    totals = ps.ionosphere.simulate_heating(needlet, conductance=5, edge=45, size=3, lmax=24, rng=1)
    # A needlet simulation draws the same coefficients whatever the sites.
    theta, lon = np.linspace(0, np.pi / 4, 301), np.arange(0, 360, 1.5)
    volts = needlet.simulate(
        lat=90 - 4 * np.degrees(theta), lon=lon, grid=True, size=3, rng=1
    ).values
    sine, down, across = np.sin((theta[1:] + theta[:-1]) / 2)[:, None], theta[1], np.radians(1.5)
    middle = (volts[:, 1:] + volts[:, :-1]) / 2
    south, east = np.diff(volts, axis=1) / down, (np.roll(middle, 1, 2) - middle) / across / sine
    watts = 5 * np.sum((south**2 + east**2) * sine, axis=(1, 2)) * down * across
    np.testing.assert_allclose(totals, watts / 1e9, rtol=2e-3)


def test_the_large_scale_potential_is_added_before_squaring(needlet):
    lat, lon = np.linspace(-90, -45, 30), np.arange(0, 360, 6)
    cells = np.outer(np.sin(4 * np.radians(90 + lat)), np.cos(np.radians(lon)))
    large = ps.field(cells, lat=lat, lon=lon)
    options = {"conductance": 5, "edge": -45}
    plus, minus, alone = (
        ps.ionosphere.simulate_heating(
            needlet, size=4, lmax=16, rng=1, large_scale=added, **options
        )
        for added in (large, -large, None)
    )
    own = ps.ionosphere.joule_heating(large, **options)["total"]
    np.testing.assert_allclose((plus + minus) / 2, alone + own)
    assert not np.allclose(plus, minus, rtol=1e-3)


def test_the_matern_has_the_mean_heating_that_its_covariance_gives():
    # Each derivative has the variance σ² / (2 (κ - 1) ℓ²), on the stretched sphere.
    priors = {"sigma": 2, "length_scale": 0.4, "tau": 1}
    fit = fixed(ps.Matern(kappa=3.5, mean_degree=None, priors=priors))
    totals = ps.ionosphere.simulate_heating(fit, conductance=5, edge=45, size=200, lmax=14, rng=1)
    metric = quad(lambda t: (16 + (np.sin(4 * t) / np.sin(t)) ** 2) * np.sin(t), 0, np.pi / 4)[0]
    watts = 5 * 2e3**2 / (2 * 2.5 * 0.4**2) * 2 * np.pi * metric
    error = totals.std() / np.sqrt(totals.size)
    assert abs(totals.mean() - watts / 1e9) < 4 * error < 0.15 * totals.mean()


def test_too_few_degrees_warn_and_bad_input_is_explained(needlet):
    options = {"conductance": 5, "edge": 45, "size": 5, "rng": 1}
    with pytest.warns(UserWarning, match="Raise lmax"):
        ps.ionosphere.simulate_heating(needlet, lmax=4, **options)
    with pytest.raises(TypeError, match="fit or fit_mle"):
        ps.ionosphere.simulate_heating(needlet.model, **options)
    with pytest.raises(ValueError, match="Select a time"):
        ps.ionosphere.simulate_heating(
            needlet, large_scale=needlet.field.expand_dims(time=2), **options
        )
