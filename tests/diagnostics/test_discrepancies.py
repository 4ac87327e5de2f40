"""The discrepancies against brute force and closed forms, and the envelope test's exactness."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_sphere as ps
from pymc_sphere.diagnostics.predictive import catalogue, expansion, variograms
from pymc_sphere.diagnostics.predictive.design import Design
from pymc_sphere.diagnostics.predictive.discrepancy import Batch
from pymc_sphere.diagnostics.predictive.envelope import Envelope, adjusted_pvalues
from pymc_sphere.sphere.harmonics import degrees_and_orders, harmonic_matrix
from pymc_sphere.sphere.sites import Sites
from tests.helpers import scatter, unit_vectors


def design_of(values, lat, lon, basis=None, spread=None):
    basis = np.ones((len(lat), 1)) if basis is None else basis
    spread = np.ones(len(lat)) if spread is None else spread
    return Design(Sites(lat, lon), ~np.isnan(np.atleast_2d(values)), basis, spread)


def measured(values, lat, lon, **options):
    """Return each discrepancy's values and labels, or its reason for being skipped."""
    design = design_of(values, lat, lon, **options)
    batch = Batch(design, expansion.Expansion(design), np.atleast_2d(values)[None])
    return {
        name: item if isinstance(item, str) else (item.measure(batch)[0], list(item.labels))
        for name, item in catalogue.built_in(design, batch.expansion).items()
    }


def mesh(lat, lon):
    return {"lat": np.repeat(np.asarray(lat), len(lon)), "lon": np.tile(lon, len(lat))}


def spiral(count):
    k = np.arange(count) + 0.5
    return {"lat": np.degrees(np.arcsin(2 * k / count - 1)), "lon": k * 137.50776405 % 360}


def test_residuals_are_those_of_one_weighted_regression_over_all_replicates():
    rng = np.random.default_rng(1)
    sites, values = scatter(40, rng), rng.normal(288, 1, (3, 40))
    values[0, :9] = values[2, 30:] = np.nan
    basis, spread = np.column_stack([np.ones(40), rng.normal(size=40)]), rng.uniform(1, 3, 40)
    design = design_of(values, **sites, basis=basis * [1, 1e-12], spread=spread)
    rows, columns = np.nonzero(~np.isnan(values))
    root = (np.sqrt(design.weights) / spread)[columns]
    beta = np.linalg.lstsq(basis[columns] * root[:, None], values[rows, columns] * root)[0]
    expected = np.nan_to_num(values - basis @ beta)
    np.testing.assert_allclose(design.residuals(values[None])[0], expected, atol=1e-9)


def test_kurtosis_and_band_variances_on_evenly_weighted_rings():
    lat, rng = np.array([-50.0, 50]), np.random.default_rng(2)
    values = rng.standard_t(5, (3, 2, 30)) * [[1], [3]]
    found = measured(values.reshape(3, -1), **mesh(lat, np.arange(30) * 12.0))
    assert found["tails"][0] == pytest.approx(stats.kurtosis(values.ravel(), fisher=False))
    squares = np.mean((values - values.mean()) ** 2, axis=(0, 2))
    np.testing.assert_allclose(found["variance_by_latitude"][0], squares / squares.mean())
    np.testing.assert_allclose(found["variance_by_latitude"][1], lat)
    steps = np.mean((values - np.roll(values, 1, axis=2)) ** 2, axis=(0, 2))
    sites = mesh(lat, np.arange(30) * 12.0)
    design = design_of(values.reshape(3, -1), **sites)
    pairs = variograms.Pairs.near(design, np.radians(12) * np.cos(np.radians(50)))
    batch = Batch(design, None, values.reshape(1, 3, -1))
    roughness = catalogue.latitude.roughness(design, [pairs]).measure(batch)[0]
    np.testing.assert_allclose(roughness, steps / steps.mean())


def test_a_pole_row_counts_for_far_less_than_the_equator():
    sites = mesh(np.linspace(-90, 90, 19), np.arange(36) * 10.0)
    weights = design_of(np.zeros(19 * 36), **sites).weights.reshape(19, 36)
    assert weights[9].sum() == 36
    assert weights[0].sum() < 36 / 4


@pytest.mark.parametrize("dense", [True, False])
def test_harmonic_discrepancies_of_a_known_series(dense, monkeypatch):
    if not dense:
        monkeypatch.setattr(expansion, "_DENSE", 0)
    monkeypatch.setattr(expansion, "_PENALTY", 1e-10)
    sites, rng = spiral(400), np.random.default_rng(3)
    degree = degrees_and_orders(10)[0]
    series = rng.standard_t(3, (4, len(degree))) / (1 + degree)
    values = series @ harmonic_matrix(Sites(**sites), 10).T
    found = measured(values, **sites, basis=np.zeros((400, 0)))

    power = np.bincount(degree, np.mean(series**2, axis=0)) / (4 * np.pi)
    bands = [power[a:b].mean() for a, b in [(1, 2), (2, 3), (3, 4), (4, 6), (6, 8), (8, 11)]]
    np.testing.assert_allclose(found["spectrum"][0][:6], bands, rtol=1e-6)
    assert found["spectrum"][0][6] < 1e-12

    frame = ps.sphere.NeedletFrame((1, 3))
    needlets = frame.analyze(values, **sites)
    levels = [needlets[:, frame.level == j] for j in frame.levels]
    expected = [np.mean(c**4) / np.mean(c**2) ** 2 for c in levels]
    np.testing.assert_allclose(found["tails_by_level"][0], expected, rtol=1e-6)
    assert found["tails_by_level"][1] == [1, 2, 3]

    scaled = series / np.sqrt(4 * np.pi * power / (2 * np.arange(11) + 1))[degree]
    assert found["isotropy"][0] == pytest.approx(np.linalg.eigvalsh(scaled.T @ scaled / 4)[-1])


def test_a_small_region_reports_its_true_degrees():
    sites = mesh(np.linspace(-2, 2, 17), np.linspace(178, 182, 17))
    # A wave of 200 cycles round the equator is of degree 200.
    power, degree = measured(np.cos(200 * np.radians(sites["lon"])), **sites)["spectrum"]
    assert 200 / 1.3 < degree[np.argmax(power)] < 200 * 1.3


def test_variograms_against_a_loop_over_their_pairs():
    rng = np.random.default_rng(4)
    sites, values = scatter(120, rng, lat=(-8, 8), lon=(-8, 8)), rng.normal(size=(2, 120))
    values[1, ::5] = np.nan
    found, points = measured(values, **sites), unit_vectors(**sites)
    design = design_of(values, **sites)
    for k, pairs in enumerate(variograms.find_pairs(design)):
        i, j = pairs.first, pairs.second
        assert len({frozenset(pair) for pair in zip(i, j, strict=True)}) == len(i)
        angle = np.arccos(np.sum(points[i] * points[j], axis=1))
        assert np.all(np.abs(np.log2(angle / design.spacing) - k) <= 0.5)
        halves = (values[:, i] - values[:, j]) ** 2 / 2
        assert found["variogram"][0][k] == pytest.approx(np.nanmean(halves))
        # Near the equator the sphere is all but a plane.
        north, east = (np.abs(sites[axis][i] - sites[axis][j]) for axis in ("lat", "lon"))
        np.testing.assert_allclose(pairs.slope, np.arctan2(north, east), atol=0.01)
        along, across = np.degrees(pairs.slope) < 29.9, np.degrees(pairs.slope) > 60.1
        expected = np.nanmean(halves[:, along]) / np.nanmean(halves[:, across])
        assert found["directional_variogram"][0][k] == pytest.approx(expected)
    assert k >= 2


def test_on_full_rings_the_axial_discrepancies_are_the_ring_estimators():
    lat, lags = [-20, 0, 20], [15, 30, 60, 120]
    field = ps.simulate.axial(ps.simulate.AxialCovariance(), lat=lat, n_lon=24, size=3, rng=5)
    found = measured(field.values.reshape(3, -1), **mesh(field.lat, field.lon))
    variogram, lean = [], []
    for south, north in pairwise(lat):
        pair = {"field": field, "lat": (north, south)}
        variogram += list(ps.isotropy.ring_variogram(**pair).mean("time").sel(lag=lags))
        cross = ps.isotropy.ring_covariance(**pair).mean("time")
        east, west = cross.sel(lag=lags).values, cross.sel(lag=-np.array(lags)).values
        variances = field.sel(lat=[south, north]).var("lon").mean("time").sum().item()
        lean += list((east - west) / (variances - east - west))
    np.testing.assert_allclose(found["cross_variogram"][0], variogram)
    np.testing.assert_allclose(found["asymmetry"][0], lean)
    assert found["asymmetry"][1][::4] == ["S 15°", "N 15°"]


def test_a_regions_ends_do_not_meet_even_across_the_seam():
    lon = np.arange(-10.0, 11)
    values = np.outer([1, 3], lon).ravel()
    found = measured(values, **mesh([40.0, 41], lon % 360))
    np.testing.assert_allclose(found["cross_variogram"][0], 3 * np.array([1, 2, 4, 8]) ** 2 / 2)


@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(
    seed=st.integers(0, 1000),
    count=st.integers(10, 90),
    half_width=st.sampled_from([0.01, 20, 90]),
    gridded=st.booleans(),
    unit=st.sampled_from([1e-9, 1e5]),
)
def test_order_units_and_longitude_convention_change_nothing(
    seed, count, half_width, gridded, unit
):
    rng = np.random.default_rng(seed)
    sites = scatter(
        count, rng, lat=(-half_width, half_width), lon=(-2 * half_width, 2 * half_width)
    )
    if gridded:
        axis = half_width * np.linspace(-1, 1, count // 9 + 4)[:-1]
        sites = mesh(axis, np.linspace(-2, 2, 10)[:-1] * half_width)
    values = rng.normal(size=(2, len(sites["lat"])))
    values[0, rng.random(values.shape[1]) < 0.1] = np.nan
    if half_width == 90:
        # A pole's sites are one point, and must agree.
        values[:, sites["lat"] == -90] = 0.5
    order = rng.permutation(values.shape[1])
    first = measured(values, **sites)
    second = measured(
        unit * (values[:, order] + 288), sites["lat"][order], sites["lon"][order] % 360
    )
    for name, found in first.items():
        if isinstance(found, str):
            assert second[name] == found
        else:
            scale = unit**2 if name in ("spectrum", "variogram", "cross_variogram") else 1
            assert np.isfinite(found[0]).all()
            np.testing.assert_allclose(second[name][0] / scale, found[0], 1e-4, 1e-7, err_msg=name)


def test_pvalues_are_exactly_uniform_when_any_curve_may_be_the_data():
    rng = np.random.default_rng(6)
    shared = rng.normal(size=(40, 1))
    checks = [np.exp(shared + rng.normal(size=(40, width))) for width in (1, 5, 30)]
    alone, joint = [], []
    for data in range(40):
        curves = [np.roll(check, -data, axis=0) for check in checks]
        envelopes = [Envelope(check) for check in curves]
        pvalues = [envelope.pvalue(envelope.statistics[:1])[0] for envelope in envelopes]
        for envelope, check, pvalue in zip(envelopes, curves, pvalues, strict=True):
            lower, upper = envelope.bounds(0.1)
            assert np.any((check[0] < lower) | (check[0] > upper)) == (pvalue <= 0.1)
        adjusted = adjusted_pvalues(envelopes)
        assert np.all(adjusted >= pvalues)
        alone.append(pvalues)
        joint.append(adjusted.min())
    for pvalues in [*np.transpose(alone), joint]:
        np.testing.assert_allclose(np.sort(pvalues), np.arange(1, 41) / 40)


def test_constants_and_rare_counts():
    curves = np.zeros((100, 2))
    assert Envelope(curves).pvalue(np.zeros(1)) == 1
    curves[0, 1] = 3
    envelope = Envelope(curves)
    assert envelope.pvalue(envelope.statistics[:1]) == 0.01
    assert np.isfinite(envelope.bounds(0.05)).all()
