import math
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pymc_sphere.data.convention import as_field
from pymc_sphere.simulate import (
    AxialCovariance,
    AxialSimulator,
    CircleCovariance,
    IsotropicCovariance,
    LegendreMaternCovariance,
    SeparableCovariance,
    axial,
    blocks,
    circle,
    fields,
    formulas,
)
from pymc_sphere.sphere.rings import ring_order

LAT = np.array([-90, -61, -20, 0, 7, 45, 90.0])


class UnitVectors(np.random.Generator):
    """Gives each unit vector in turn for noise, so that the draws are the simulator's matrix."""

    def __init__(self):
        super().__init__(np.random.PCG64())
        self.used = 0

    def standard_normal(self, shape):
        self.used += shape[0]
        return np.eye(shape[0], math.prod(shape[1:]), self.used - shape[0]).reshape(shape)


def implied_and_dense(cov, lat=LAT, reference=None, **grid):
    terms = 2 * grid["max_order"] + 1 if "max_order" in grid else grid.get("n_lon")
    size = len(lat) * (terms or len(grid["lon"]))
    draws = axial(cov, lat=lat, size=size, rng=UnitVectors(), **grid)
    matrix = draws.values.reshape(size, -1)
    return matrix.T @ matrix, dense(reference or cov, draws)


def dense(cov, field):
    lat, lon = (x.ravel() for x in np.meshgrid(field.lat, field.lon, indexing="ij"))
    return cov(lat[:, None], lat, lon[:, None] - lon)


def assert_exact(cov, **options):
    assert_allclose(*implied_and_dense(cov, **options), rtol=0, atol=1e-10)


@pytest.mark.parametrize("n_lon", [1, 2, 9, 12, 61])
@pytest.mark.parametrize("kernel", formulas.KERNELS)
@pytest.mark.parametrize("model", formulas.MODELS)
def test_the_implied_covariance_is_the_dense_one(model, kernel, n_lon):
    assert_exact(AxialCovariance(model=model, kernel=kernel, u=1), n_lon=n_lon)


@pytest.mark.parametrize("n_lon", [15, 16])
@pytest.mark.parametrize(
    "cov",
    [
        SeparableCovariance(a=2),
        IsotropicCovariance(family="spherical"),
        IsotropicCovariance(family="gaussian", distance="chordal", length_scale=3),
        LegendreMaternCovariance(lmax=2),
        lambda a, b, d: np.cos(np.radians(2 * d + a - b)),
        lambda a, b, d: 1 + 0 * d + (a == b) * (d == 0),
    ],
)
def test_other_covariances_are_exact_too(cov, n_lon):
    assert_exact(cov, lat=np.linspace(90, -90, 13), n_lon=n_lon)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    model=st.sampled_from(formulas.MODELS),
    kernel=st.sampled_from(formulas.KERNELS),
    c1=st.sampled_from([1e-18, 1, 1e10]),
    a=st.floats(0.01, 30),
    u=st.floats(-20, 20),
    p=st.floats(0.001, 0.99),
    lat=st.lists(st.floats(-90, 90), min_size=1, max_size=5),
    n_lon=st.integers(1, 20),
)
def test_any_valid_model_is_exact_on_any_grid(lat, n_lon, **options):
    cov = AxialCovariance(**options, c2=formulas.smallest_c2(options["kernel"], options["a"]))
    implied, expected = implied_and_dense(cov, lat=lat, n_lon=n_lon)
    assert_allclose(implied, expected, rtol=0, atol=1e-11 * expected.max())


def test_batches_change_nothing(monkeypatch):
    cov = AxialCovariance(model=2)
    whole = axial(cov, lat=LAT, n_lon=12, size=5, rng=1)
    monkeypatch.setattr(fields, "_DRAW_BATCH", 200)
    assert_allclose(axial(cov, lat=LAT, n_lon=12, size=5, rng=1), whole, atol=1e-12)
    assert_exact(AxialCovariance(p=0.01), lat=[0, 30], lon=np.arange(20.0), max_order=7)
    monkeypatch.undo()
    # This many latitudes split the pairs and the orders as well.
    assert_exact(cov, lat=np.linspace(-90, 90, 90), n_lon=10)


@pytest.mark.parametrize("n_lon", [5, 6])
@pytest.mark.parametrize("model", formulas.MODELS)
def test_draws_have_the_covariance(model, n_lon):
    cov, size = AxialCovariance(model=model, u=1), 20_000
    draws = axial(cov, lat=[-50, -10, 40], n_lon=n_lon, size=size, rng=1)
    x, expected = draws.values.reshape(size, -1), dense(cov, draws)
    variance = np.diag(expected)
    error = np.sqrt((np.outer(variance, variance) + expected**2) / size)
    # Chance passes 4.5 in one of the 873 distinct entries of these cases 0.6% of the time.
    assert np.abs((x.T @ x / size - expected) / error).max() < 4.5
    reversed_model = dense(AxialCovariance(model=model, u=-1), draws)
    assert np.abs((x.T @ x / size - reversed_model) / error).max() > 20


def test_a_pole_is_one_point_only_where_the_covariance_says_so():
    field = axial(IsotropicCovariance(), lat=LAT, n_lon=24, rng=1)[0]
    assert np.ptp(field.sel(lat=[-90, 90]).values, axis=1).max() < 1e-14
    assert abs(field.sel(lat=90, lon=0)) > 0
    field = axial(AxialCovariance(c2=1), lat=LAT, n_lon=24, rng=1)[0]
    assert not field.sel(lat=-90).any()
    assert field.sel(lat=90).std() > 0.1


def test_high_degrees_at_close_sites_are_not_mistaken_for_invalid():
    cov = LegendreMaternCovariance(lmax=300, alpha=100, nu=0.01)
    assert_exact(cov, lat=[-90, -89.99, -89.9], n_lon=16)


@pytest.mark.parametrize(
    "lon",
    [np.arange(-180, 180, 45), np.arange(380, 20, -40), [90, 270, 0, 180], [-170, 10]],
)
def test_a_ring_in_the_user_s_own_convention_is_exact(lon):
    assert_exact(AxialCovariance(), lon=lon)
    assert_array_equal(axial(AxialCovariance(), lat=LAT, lon=lon).lon, lon)


def test_rings_are_recognised_through_rounding_but_not_through_gaps():
    fine = np.arange(3600) / 10 - 180
    order, first = ring_order(np.float32(fine[::-1]))
    assert first == -180
    assert_array_equal(order, np.arange(3600)[::-1])
    assert ring_order(np.round(np.arange(256) * 360 / 256 + 0.703125, 2)) is not None
    for lon in np.delete(fine, 7), fine[:-1], np.arange(0, 361, 10), [0, np.nan], [], [[0, 180]]:
        assert ring_order(lon) is None


@pytest.mark.parametrize("max_order", [0, 3])
@pytest.mark.parametrize("model", formulas.MODELS)
@pytest.mark.parametrize("closed_form", [True, False])
def test_the_series_has_the_truncated_covariance(closed_form, model, max_order):
    cov = AxialCovariance(model=model, u=1, p=0.7)

    def truncated(lat1, lat2, dlon):
        nodes = (np.arange(3000) + 0.5) * 360 / 3000
        apart = np.radians(dlon[..., None] - nodes)
        dirichlet = 1 + 2 * sum(np.cos(m * apart) for m in range(1, max_order + 1))
        return np.mean(cov(lat1[..., None], lat2[..., None], nodes) * dirichlet, axis=-1)

    source = cov if closed_form else lambda *pair: cov(*pair)
    grid = {"lat": [-35, 50], "lon": [-100, 3.7, 41], "max_order": max_order}
    assert_exact(source, reference=truncated, **grid)


@pytest.mark.parametrize("n_lon", [7, 48])
@pytest.mark.parametrize(
    "cov", [CircleCovariance(), CircleCovariance(family="power", variance=2, smoothness=1)]
)
def test_the_circle_is_exact(cov, n_lon):
    draws = circle(cov, n_lon=n_lon, size=n_lon, rng=UnitVectors())
    assert draws.dims == ("time", "lon")
    lon = draws.lon.values
    assert_allclose(draws.values.T @ draws.values, cov(lon[:, None] - lon), rtol=0, atol=1e-10)


def test_a_simulator_factors_once_and_draws_what_axial_does():
    calls = []

    def cov(*pair):
        calls.append(pair)
        return AxialCovariance()(*pair)

    simulator, rng = AxialSimulator(cov, lat=LAT, n_lon=10), np.random.default_rng(3)
    calls.clear()
    parts = xr.concat([simulator.draw(2, rng=rng), simulator.draw(3, rng=rng)], "time")
    assert not calls
    whole = axial(cov, lat=LAT, n_lon=10, size=5, rng=3)
    xr.testing.assert_allclose(parts, whole)
    xr.testing.assert_identical(as_field(whole), whole)
    assert_array_equal(whole.lon, np.arange(0, 360, 36))


def test_a_negative_eigenvalue_is_reported_with_its_order():
    def cov(size):
        return lambda a, b, d: np.cos(np.radians(d)) - size * np.cos(np.radians(3 * d))

    # The block of order 3 is -size / 2 in each of its four entries.
    with pytest.raises(ValueError, match=r"order 3 has the eigenvalue -0\.25,"):
        axial(cov(0.25), lat=[0, 10], n_lon=12)
    with pytest.raises(ValueError, match="order 3 has the eigenvalue -1e-11,"):
        axial(cov(1e-11), lat=[0, 10], n_lon=12)
    with pytest.raises(ValueError, match="not positive semi-definite"):
        axial(IsotropicCovariance(family="gaussian"), lat=LAT, n_lon=36)
    with pytest.raises(ValueError, match="not positive semi-definite"):
        circle(lambda d: 20 - np.abs(np.radians(d)) ** 1.5, n_lon=48)
    with pytest.raises(ValueError, match="not positive semi-definite"):
        axial(lambda a, b, d: 1.0 * (a != b), lat=[0, 10], n_lon=4)


def test_eigenvalues_just_below_zero_are_rounding():
    vectors = np.linalg.qr(np.random.default_rng(1).normal(size=(4, 4, 2)) @ [1, 1j])[0]
    block = vectors * [-4e-14, 0, 0.3, 1] @ vectors.conj().T
    packed = np.tril(block.real) + np.tril(block.imag, -1).T
    lower = blocks.unpack(blocks.factor(packed[None], 1.0))[0]
    assert_allclose(lower @ lower.conj().T, block, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("cov", "error", "message"),
    [
        (lambda a, b, d: np.cos(np.radians(d - 20)), ValueError, "not symmetric"),
        (lambda a, b, d: (100 + a) * np.cos(np.radians(d)), ValueError, "not symmetric"),
        (lambda a, b, d: np.where(d == 90, np.nan, 1), ValueError, "nan at .* lag of 90"),
        (lambda a, b, d: np.exp(1j * d), ValueError, "real numbers"),
        (lambda a, b, d: np.ones((2, 3)), ValueError, "element by element"),
        (lambda a, b, d: math.exp(-abs(a - b)), TypeError, "numpy.vectorize"),
        (CircleCovariance(), TypeError, "on the circle"),
        (AxialCovariance, TypeError, r"AxialCovariance\(\)"),
        (np.eye(3), TypeError, "callable"),
    ],
)
def test_what_is_not_a_covariance_is_refused(cov, error, message):
    with pytest.raises(error, match=message):
        axial(cov, lat=LAT, n_lon=8)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_lon": None}, TypeError, "either n_lon"),
        ({"lon": [0, 180]}, TypeError, "either n_lon"),
        ({"n_lon": 2.5}, ValueError, "whole number"),
        ({"n_lon": None, "lon": [0, 10, 20]}, ValueError, "max_order"),
        ({"max_order": -1}, ValueError, "max_order"),
        ({"size": 0}, ValueError, "size"),
        ({"lat": [10, 150]}, ValueError, "between -90 and 90"),
        ({"lat": [0, np.nan]}, ValueError, "1 missing"),
        ({"lat": np.zeros((2, 2))}, ValueError, "one axis"),
        ({"lat": np.linspace(-90, 90, 18001), "n_lon": 36000}, MemoryError, "latitudes"),
        ({"size": 10**13}, MemoryError, "fewer at a time"),
    ],
)
def test_bad_grids_are_refused_before_any_work(options, error, message):
    with pytest.raises(error, match=message):
        axial(lambda a, b, d: pytest.fail("evaluated"), **{"lat": LAT, "n_lon": 8} | options)


@pytest.mark.parametrize(
    ("n_lat", "limit"), [(121, 20e6), pytest.param(721, 3.5e9, marks=pytest.mark.slow)]
)
def test_memory_is_one_real_square_for_each_order(n_lat, limit):
    tracemalloc.start()
    try:
        axial(AxialCovariance(), lat=np.linspace(-90, 90, n_lat), n_lon=2 * n_lat - 2, rng=1)
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()
