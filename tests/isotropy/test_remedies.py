"""A rejection names an option. The check that it names fails without that, and passes with it."""

import re

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import pymc_sphere as ps
from pymc_sphere.sphere.sites import Sites
from tests.helpers import scatter


def correlated(points, rng, times=1):
    distance = cdist(points, points)
    covariance = (1 + distance) * np.exp(-distance) + 0.01 * np.eye(len(points))
    return (np.linalg.cholesky(covariance) @ rng.standard_normal((len(points), times))).T.squeeze()


def by_place(rng, times):
    vectors = Sites(**(sites := scatter(900, rng))).vectors
    return ps.field(correlated(8 * vectors, rng, times) * 2.5 ** vectors[:, 0], **sites)


def stretched(rng, times):
    points = Sites(**(sites := scatter(900, rng))).vectors
    points = np.column_stack([3 * points, sites["lat"] / 7])
    return ps.field(correlated(points, rng, times), **sites)


def on_grid(**options):
    cov, lat = (
        ps.simulate.AxialCovariance(kernel="stationary", **options),
        np.arange(-82.5, 90, 7.5),
    )

    def draw(rng, times):
        field = ps.simulate.axial(cov, lat=lat, n_lon=48, size=times, rng=rng).squeeze(drop=True)
        return field + 0.05 * rng.standard_normal(field.shape)

    return draw


def confirm(result, field):
    option = next(iter(result.remedies.values()))
    text = " ".join(repr(result).split())
    names = re.search(rf"try {re.escape(option)}\. The (.*?) check", text)[1].split(" or ")
    option = option if option.startswith("ps.") else f"ps.Matern({option})"
    before, after = (
        ps.check(model.fit_mle(field), size=199, rng=1).summary().status[names]
        for model in (ps.Matern(kappa=1.5), eval(option.replace("Matern(", "Matern(kappa=1.5, ")))
    )
    assert (before == "failed").any()
    assert (after != "failed").all()


CASES = {
    "Variance that changes with place": by_place,
    "Stretching from east to west": stretched,
    "Stretching from north to south": on_grid(a=0.3, u=0, p=0.85),
    "Tilt": on_grid(a=1.5, u=1.5, p=0.7),
}


@pytest.mark.parametrize("found", CASES)
def test_one_global_field(found):
    field = CASES[found](np.random.default_rng(1), 1)
    result = ps.isotropy.sphere_test(field, n_resamples=99, rng=1)
    assert next(iter(result.remedies)) == found
    confirm(result, field)


@pytest.mark.parametrize("found", CASES)
def test_replicates_name_the_same_remedy(found):
    result = ps.isotropy.sphere_test(
        CASES[found](np.random.default_rng(2), 40), n_resamples=19, rng=1
    )
    assert found in result.remedies
    assert len(result.remedies) <= 2


@pytest.mark.parametrize(("name", "bearing"), [("lat", 0), ("northeast", 45), ("east", 90)])
def test_a_region(name, bearing):
    lon, lat = np.meshgrid(*[np.arange(-12.0, 12) / 2] * 2)
    sin, cos = np.sin(np.radians(bearing)), np.cos(np.radians(bearing))
    points = np.column_stack([lon.ravel(), lat.ravel()]) @ [[2 * sin, cos], [2 * cos, -sin]]
    values = correlated(points, np.random.default_rng(3)).reshape(lat.shape)
    field = ps.field(values, lat=lat[:, 0], lon=lon[0])
    result = ps.isotropy.guan_grid(field, null="simulation", n_simulations=99, rng=1)
    assert list(result.remedies.values()) == [f'ps.Matern(along=["{name}"])']
    confirm(result, field)
