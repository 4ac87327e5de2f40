"""The nulls for masks, gaps, stations, noise and M3.

benchmarks.error_rates.sphere_size has their sizes.
"""

import numpy as np
import pytest
from scipy import stats

import pymc_sphere as ps
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.isotropy.spherical import rotated
from pymc_sphere.isotropy.spherical.cells import SiteMeans
from pymc_sphere.isotropy.spherical.choice import prepare
from pymc_sphere.isotropy.spherical.completion import Completion, Geometry
from pymc_sphere.isotropy.spherical.whitening import orthonormal
from pymc_sphere.simulate.harmonic_fields import is_land
from pymc_sphere.sphere.harmonics import degrees_and_orders, harmonic_matrix
from pymc_sphere.sphere.least_squares import RingProjection, ScatteredProjection
from pymc_sphere.sphere.rings import ring_order
from pymc_sphere.sphere.sites import Sites
from tests.helpers import scatter

LAT, LON = np.linspace(-90, 90, 13), np.arange(24) * 15.0
GRID, DEGREE = Sites.on_grid(LAT, LON), degrees_and_orders(9)[0]
STATIONS = Sites(**{k: v[scatter(400, 1)["lat"] > -10] for k, v in scatter(400, 1).items()})
HARMONICS = {id(sites): harmonic_matrix(sites, 9) / (1 + DEGREE) for sites in (GRID, STATIONS)}
OPTIONS = {"lmin": 0, "lmax": 3, "ar_order": 1, "period": None, "harmonics": 0}
QUICK = {"lmax": 4, "n_resamples": 19, "rng": 1}
COPIES = 4


def heavy(rng, times, sites=GRID):
    scales = np.sqrt(rng.chisquare(3, (times, 1)))
    return rng.standard_normal((times, len(DEGREE))) / scales @ HARMONICS[id(sites)].T


def on_grid(values):
    return ps.field(values.reshape(-1, len(LAT), len(LON)), lat=LAT, lon=LON)


def whole(rng):
    return on_grid(heavy(rng, 30))


def white(rng):
    return on_grid(rng.standard_normal((1500, len(GRID))))


def ocean(rng):
    return whole(rng).where(~is_land(LAT, LON))


def gaps(rng):
    return (field := whole(rng)).where(rng.random(field.shape) > 0.2)


def stations(rng):
    return ps.field(heavy(rng, 30, STATIONS), lat=STATIONS.lat, lon=STATIONS.lon)


def uniformity(draw, model, runs):
    """Return the p-value of the data's rank among their copies being uniform."""
    rng, ranks = np.random.default_rng(1), []
    for _ in range(runs):
        field = Replicates.of(draw(rng))
        (found,) = prepare(field, [model], method="rotation", null=None, **OPTIONS)[1]
        statistic, copies = (
            found.statistic(found.regression.fit(found.series)[0]),
            found.copies(rng),
        )
        ranks.append(sum(copies.statistic(rng) >= statistic for _ in range(COPIES)))
    return stats.chisquare(np.bincount(ranks, minlength=COPIES + 1)).pvalue


@pytest.mark.filterwarnings("ignore:lmax=.* is above")
@pytest.mark.parametrize("runs", [40, pytest.param(400, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("draw", "model"), [(whole, "M3"), (white, "M1"), (ocean, "M1"), (gaps, "M1"), (stations, "M3")]
)
def test_ranks_among_the_copies_are_uniform(draw, model, runs, request):
    if draw is whole and runs > 40:
        reason = "With 30 heavy-tailed times, M3 rejects 13% of the time at the 20% level."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert uniformity(draw, model, runs) > 0.001


@pytest.mark.filterwarnings("ignore:lmax=.* is above")
def test_that_check_fails_if_the_noise_has_no_direction(monkeypatch):
    monkeypatch.setattr(rotated.RotatedProcedure, "_noise", lambda *_: None)
    assert uniformity(white, "M1", 40) < 0.001


@pytest.mark.parametrize("rings", [True, False])
def test_the_covariance_of_noise_is_that_of_the_transform(rings):
    sites = Sites(**scatter(200, 2))
    projection = (
        RingProjection(LAT, *ring_order(LON), 8) if rings else ScatteredProjection(sites, 6)
    )
    matrix = projection(np.eye(len(projection.sites)), 3)
    np.testing.assert_allclose(projection.noise(3), matrix @ matrix.T, atol=1e-10)


def test_each_sites_mean_is_fitted_at_its_own_times():
    rng, time = np.random.default_rng(1), np.arange(20)
    basis = orthonormal(np.column_stack([time**0, np.sin(time), np.cos(time)]))
    values, present = rng.normal(size=(20, 5)), rng.random((20, 5)) > [0, 0.1, 0.2, 0.3, 0.4]
    residuals = SiteMeans(present, basis).residuals(values)
    for found, y, own in zip(residuals.T, values.T, present.T, strict=True):
        expected = (y - basis @ np.linalg.lstsq(basis[own], y[own])[0]) * own
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_fitted_model_recovers_the_spectrum_from_part_of_the_globe():
    rng, degree = np.random.default_rng(1), degrees_and_orders(4)[0]
    coefficients = rng.standard_normal((2000, 25)) / (1 + degree)
    values = coefficients @ harmonic_matrix(STATIONS, 4).T
    values += 0.1 * rng.standard_normal(values.shape)
    model = Completion(Geometry.of(STATIONS, 4), values / values.std())
    drawn = values.std() * model.draw(model.prior(rng.standard_normal((25, 2000))), rng)
    # A variance from 2,000 draws has a relative error of 3.2%, and the fit adds as much.
    np.testing.assert_allclose(drawn.var(axis=1) * (1 + degree) ** 2, 1, atol=0.2)
    assert np.corrcoef(harmonic_matrix(STATIONS, 4)[0] @ drawn, values[:, 0])[0, 1] > 0.95


@pytest.mark.parametrize("draw", [ocean, gaps, stations, lambda rng: ocean(rng)[0]])
def test_simulation_is_named_and_ignores_units_and_order(draw):
    rng = np.random.default_rng(2)
    field, options = draw(rng), QUICK | {"lmax": 6}
    other = (1e5 * (field + 288)).isel(
        {d: rng.permutation(field.sizes[d]) for d in field.dims[-1:]}
    )
    ours, theirs = (ps.isotropy.sphere_test(f, **options) for f in (field, other))
    assert ours.null == "simulation"
    assert "Simulation from an isotropic model" in repr(ours)
    assert theirs.statistic == pytest.approx(ours.statistic, rel=1e-5)
    np.testing.assert_allclose(theirs.null_distribution, ours.null_distribution, rtol=1e-4)


def test_maps_leave_out_the_mask():
    field = ocean(np.random.default_rng(3))
    result = ps.isotropy.sphere_test(field, **QUICK)
    np.testing.assert_array_equal(result.departures().sd_ratio.isnull(), field[0].isnull())
    for site in result.worst_sites().itertuples():
        assert field[0].sel(lat=site.lat, lon=site.lon).notnull()
    with pytest.raises(ValueError, match="One field has no correlations"):
        ps.isotropy.sphere_test(field[0], **QUICK | {"lmax": 6}).worst_sites()


@pytest.mark.parametrize("nu", [2.5, 100])
def test_one_fields_pvalue_is_uniform(nu):
    rng, sites = np.random.default_rng(1), scatter(500, 4)
    needlets = ps.sphere.NeedletFrame((2, 3)).evaluate(**sites)
    fields = (
        ps.field(needlets @ rng.standard_t(nu, needlets.shape[1]), **sites) for _ in range(40)
    )
    pvalues = [ps.isotropy.sphere_test(f, lmax=10, n_resamples=19, rng=rng).pvalue for f in fields]
    counts = np.histogram(pvalues, np.linspace(0.025, 1.025, 5))[0]
    assert stats.chisquare(counts).pvalue > 0.001
