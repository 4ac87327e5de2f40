import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import pymc_sphere as ps
from pymc_sphere.isotropy import ring_covariance, ring_moments, ring_variogram
from pymc_sphere.simulate import AxialCovariance, CircleCovariance

ESTIMATORS = {
    "covariance": ring_covariance,
    "corrected covariance": lambda *data, **lat: ring_covariance(*data, **lat, correct_bias=True),
    "zero-mean covariance": lambda *data, **lat: ring_covariance(*data, **lat, zero_mean=True),
    "variogram": ring_variogram,
}
each_estimator = pytest.mark.parametrize("name", ESTIMATORS)
LAT, PAIR = [-30.0, 10.0, 55.0], (55, -30)


def noise(n_lon=12, times=4, rng=1):
    values = np.random.default_rng(rng).normal(size=(times, 3, n_lon))
    return ps.field(values, lat=LAT, lon=np.arange(n_lon) * 360 / n_lon, time=1990 + np.r_[:times])


def by_definition(name, x, y, step):
    """Equations 4.15 and 4.16 and Remarks 3 and 9, averaged over the replicates."""
    n, total = x.shape[1], 0
    for a, b in zip(x, y, strict=True):
        for i in range(n):
            j = (i + step) % n
            if name == "variogram":
                total += (a[j] - a[i]) * (b[j] - b[i]) / 2
            elif "zero" in name:
                total += a[j] * b[i]
            else:
                total += (a[j] - a.mean()) * (b[i] - b.mean())
    correction = np.cov(x.mean(1), y.mean(1))[0, 1] if "corrected" in name else 0
    return total / x.size + correction


@each_estimator
@pytest.mark.parametrize("n_lon", [2, 7, 8])
@pytest.mark.parametrize("lat", [10, PAIR])
def test_estimators_match_their_definitions(name, n_lon, lat):
    field = noise(n_lon)
    estimate = ESTIMATORS[name](field, lat=lat)
    x, y = (field.sel(lat=value).values for value in np.broadcast_to(lat, 2))
    expected = [by_definition(name, x, y, round(lag * n_lon / 360)) for lag in estimate.lag.values]
    assert_allclose(estimate.mean("time"), expected, atol=1e-13)
    assert estimate.sizes == {"time": 4, "lag": n_lon}
    assert -180 < estimate.lag[0] < estimate.lag[-1] <= 180
    assert list(estimate.time) == list(field.time)


@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(
    name=st.sampled_from(list(ESTIMATORS)),
    order=st.integers(2, 15).flatmap(lambda n: st.permutations(range(n))),
    start=st.floats(-180, 180),
    mean=st.sampled_from([0, 288, 1e5]),
)
def test_the_longitudes_order_and_origin_and_the_mean_change_nothing(name, order, start, mean):
    field = noise(len(order))
    moved = (field + mean * ("zero" not in name)).assign_coords(lon=np.float32(field.lon + start))
    moved = moved.isel(lon=list(order), lat=[2, 1, 0]).transpose("lon", "time", "lat")
    moved = moved.rename(lat="latitude", lon="LON")
    xr.testing.assert_allclose(*(ESTIMATORS[name](f, lat=PAIR) for f in (moved, field)), atol=1e-9)


@each_estimator
def test_every_form_of_input_gives_the_same_rings(name):
    estimator, field = ESTIMATORS[name], noise()
    every, ring = estimator(field), field.sel(lat=10)
    assert every.dims == ("time", "lat", "lag")
    xr.testing.assert_allclose(every.sel(lat=10), estimator(field, lat=10.004))
    xr.testing.assert_allclose(every.sel(lat=10), estimator(ring))
    xr.testing.assert_allclose(every, estimator(field.to_dataset(name="x")))
    for circle in ring.values, ring.values.tolist(), ring.drop_vars("lat")[:, ::-1]:
        assert_allclose(estimator(circle), every.sel(lat=10))
        assert "lat" not in estimator(circle).coords

    lat, lon = (x.ravel() for x in np.meshgrid(field.lat, field.lon, indexing="ij"))
    lon = np.where((lat == 55) & (lon > 100), lon - 360, lon)
    sites = ps.field(field.values.reshape(4, -1), lat=lat, lon=lon, time=field.time)
    sites = sites.isel(site=np.random.default_rng(1).permutation(36))
    xr.testing.assert_allclose(estimator(sites).sortby("lat"), every)
    xr.testing.assert_allclose(estimator(sites, lat=PAIR), estimator(field, lat=PAIR))


def test_a_ring_s_pattern_moved_east_peaks_at_a_positive_lag():
    south = np.random.default_rng(1).normal(size=36)
    field = ps.field([south, np.roll(south, 4)], lat=[0, 20], lon=np.arange(0, 360, 10))
    assert ring_covariance(field, lat=(20, 0)).idxmax("lag") == 40


def test_gaps_matter_only_on_the_rings_in_use():
    field = noise()
    field[1, 1, 5] = np.nan
    xr.testing.assert_equal(ring_variogram(field, lat=PAIR), ring_variogram(noise(), lat=PAIR))
    for lat in None, 10, (55, 10):
        with pytest.raises(ValueError, match=r"1 missing values\. Choose"):
            ring_variogram(field, lat=lat)


STAGGERED = {"lat": [0, 0, 9, 9, 20, 20, 20], "lon": [0, 180, 90, 270, 0, 120, 240]}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (noise()[..., :-1], {}, "equal steps.*Interpolate"),
        (noise()[..., :1], {}, "equal steps"),
        (noise(), {"lat": 12}, "nearest is 10"),
        (noise(), {"lat": LAT}, "or a pair"),
        (noise()[0], {"correct_bias": True}, "two replicates"),
        (noise(), {"correct_bias": True, "zero_mean": True}, "Leave out correct_bias"),
        (noise().values, {}, "ps.field"),
        ([1, 2, 3], {"lat": 0}, "Leave lat out"),
        ([1, np.nan, 3], {}, "1 missing"),
        ([], {}, "empty"),
        (xr.DataArray([1, 2, 3]), {}, r"no longitude among \[\]"),
        (ps.field(np.arange(7), **STAGGERED), {}, "numbers of sites"),
        (ps.field(np.arange(7), **STAGGERED), {"lat": (0, 9)}, "different longitudes"),
        (ps.field(np.arange(7), **STAGGERED), {"lat": (0, 20)}, "different longitudes"),
    ],
)
def test_what_is_not_a_ring_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        ring_covariance(data, **options)


@each_estimator
@pytest.mark.parametrize("n_lon", [5, 6])
@pytest.mark.parametrize("pair", [(10, 10), PAIR])
def test_moments_match_those_of_a_dense_quadratic_form(name, n_lon, pair):
    cov, times = AxialCovariance(p=0.7), 3
    lat, lon = np.repeat(pair, n_lon), np.tile(np.arange(n_lon) * 360 / n_lon, 2)
    sigma = block_diag(*[cov(lat[:, None], lat, lon[:, None] - lon)] * times)
    units = np.eye(len(sigma)).reshape(-1, times, 2, n_lon)
    x, y = units[:, :, 0], units[:, :, 1]
    moments = ring_moments(cov, name, n_lon=n_lon, lat=pair, replicates=times)
    for lag in moments.lag.values:
        shift = -round(lag * n_lon / 360)
        if name == "variogram":
            left, right = (np.roll(x, shift, 2) - x) / 2, np.roll(y, shift, 2) - y
        else:
            left, right = (
                z - z.mean(2, keepdims=True) * ("zero" not in name)
                for z in (np.roll(x, shift, 2), y)
            )
        form = np.einsum("ati,bti->ab", left, right) / (times * n_lon)
        if "corrected" in name:
            form += np.cov(x.mean(2), y.mean(2))[: len(x), len(x) :]
        product = (form + form.T) / 2 @ sigma
        at = moments.sel(lag=lag)
        assert_allclose(at.truth + at.bias, np.trace(product), atol=1e-12)
        assert_allclose(at.variance, 2 * np.trace(product @ product), atol=1e-12)


@each_estimator
def test_only_the_plain_covariance_is_biased_and_by_c0(name):
    cov, size = AxialCovariance(), 4000
    fields = ps.simulate.axial(cov, lat=PAIR, n_lon=48, size=size, rng=1)
    # Each latitude has an unknown mean.
    means = xr.DataArray([288, 250], dims="lat") * ("zero" not in name)
    estimate = ESTIMATORS[name](fields + means, lat=PAIR)
    lag = estimate.lag.values
    truth = cov(*PAIR, lag)
    if name == "variogram":
        truth = cov(*PAIR, 0) - (truth + cov(*PAIR, -lag)) / 2
    # Model 1's C0 is its latitude kernel.
    north, south = np.radians(np.add(PAIR, 90))
    c0 = 1 - np.exp(-north) - np.exp(-south) + np.exp(south - north)
    bias = -c0 if name == "covariance" else 0

    moments = ring_moments(cov, name, n_lon=48, lat=PAIR, replicates=size)
    assert_allclose(moments.truth, truth, atol=1e-12)
    assert_allclose(moments.bias, bias, atol=1e-12)
    error = np.sqrt(moments.variance)
    assert (abs(estimate.mean("time") - truth - bias) <= 4 * error + 1e-12).all()
    assert error.max() < c0 / 15


def test_a_finer_circle_removes_neither_the_bias_nor_the_variogram_s_variance():
    cov, m = CircleCovariance(), np.arange(1, 100_000)
    # The cosine coefficients of exp(-θ), and the limit that they give at a lag of 90°.
    a = 2 / np.pi * (1 - (-1) ** m * np.exp(-np.pi)) / (1 + m**2.0)
    limit = np.sum((a * (1 - np.cos(m * np.pi / 2))) ** 2)
    coarse, fine = (ring_moments(cov, "variogram", n_lon=n).sel(lag=90) for n in (48, 3072))
    assert_allclose(fine.variance, limit, rtol=1e-4)
    assert fine.variance > 0.95 * coarse.variance
    bias = ring_moments(cov, "covariance", n_lon=3072).bias
    assert_allclose(bias, -(1 - np.exp(-np.pi)) / np.pi, rtol=1e-5)

    for n_lon in 48, 768:
        draws = ps.simulate.circle(cov, n_lon=n_lon, size=2000, rng=n_lon)
        squares = (ring_variogram(draws).sel(lag=90) - fine.truth) ** 2
        assert abs(squares.mean() - limit) < 4 * squares.std() / np.sqrt(2000) < limit / 2


@pytest.mark.parametrize(
    ("options", "exact"),
    [
        ({"model": 1}, [2.303, 1.734, 0.592]),
        ({"model": 2}, [2.021, 1.427, 0.479]),
        ({"model": 1, "c2": 2, "a": 3, "p": 0.6}, [15.575, 12.570, 8.790]),
        ({"model": 2, "c2": 2, "a": 3, "p": 0.6}, [12.605, 9.140, 6.697]),
    ],
)
def test_the_exact_values_behind_table_5(options, exact):
    for pair, value in zip([(-30, 0), (-40, 10), (-80, 60)], exact, strict=True):
        moments = ring_moments(AxialCovariance(**options), "variogram", n_lon=100, lat=pair)
        assert_allclose(moments.variance.mean(), value, atol=5e-4)


@pytest.mark.parametrize(
    ("cov", "name", "error", "message"),
    [
        (CircleCovariance(), "mean", ValueError, "'variogram'"),
        (CircleCovariance(), "corrected covariance", ValueError, "replicates .* at least 2"),
        (AxialCovariance(), "variogram", TypeError, "needs lat"),
        (lambda d: 1 - (d / 90) ** 2, "variogram", ValueError, "not positive semi-definite"),
    ],
)
def test_moments_refuse_what_has_none(cov, name, error, message):
    with pytest.raises(error, match=message):
        ring_moments(cov, name, n_lon=12)
