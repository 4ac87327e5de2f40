import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_sphere as ps
from pymc_sphere.data.convention import sites_of
from pymc_sphere.isotropy.spherical.timeline import Timeline
from pymc_sphere.sphere.harmonics import degrees_and_orders, harmonic_matrix
from tests.helpers import needlets_by_definition, scatter

LAT = np.linspace(-90, 90, 19)
QUICK = {"lmax": 4, "n_resamples": 19, "rng": 1}
DEGREE = degrees_and_orders(4)[0]


@pytest.fixture(scope="module")
def field():
    drawn = ps.simulate.legendre_matern(lat=LAT, n_lon=36, size=48, lmax=12, ar=0.5, rng=1)
    return drawn.assign_coords(time=pd.date_range("2001-01", periods=48, freq="MS"))


def by_hand(field, model, order):
    """Sahoo's steps, one site and one coefficient at a time."""
    angle = 2 * np.pi * np.arange(len(field)) / 12
    mean = np.column_stack([angle**0, np.sin(angle), np.cos(angle)])[:, : 1 if model == "M1" else 3]
    residuals = field.values.reshape(len(field), -1)
    residuals = residuals - mean @ np.linalg.lstsq(mean, residuals)[0]
    residuals = residuals / (residuals.std(axis=0) if model == "M3" else 1)
    series = ps.isotropy.harmonic_coefficients(
        field.copy(data=residuals.reshape(field.shape)), lmax=4
    )
    innovations, ar = [], []
    for x in series.values.T:
        design = np.column_stack([*(x[order - k : -k] for k in range(1, order + 1)), mean[order:]])
        slopes = np.linalg.lstsq(design, x[order:])[0]
        innovations.append(x[order:] - design @ slopes)
        ar.append(slopes[:order])
    return np.transpose(innovations), np.transpose(ar), len(field) - order - mean.shape[1]


@pytest.mark.parametrize(("model", "order"), [("M1", 0), ("M2", 1), ("M3", 2)])
def test_both_statistics_follow_their_definitions(field, model, order):
    innovations, ar, dof = by_hand(field, model, order)
    result = ps.isotropy.sphere_test(field, model=model, ar_order=order, harmonics=1, **QUICK)
    np.testing.assert_allclose(result.innovations, innovations, atol=1e-9)
    np.testing.assert_allclose(result.ar, ar, atol=1e-9)
    np.testing.assert_allclose(result.spectrum, np.sum(innovations**2, axis=0) / dof)
    scaled = innovations / [np.sqrt(np.mean(innovations[:, n == DEGREE] ** 2)) for n in DEGREE]
    assert result.statistic == pytest.approx(np.linalg.norm(scaled, 2) ** 2 / len(scaled))
    assert result.pvalue == (1 + np.sum(result.null_distribution >= result.statistic)) / 20

    result = ps.isotropy.sphere_test(
        field, model=model, ar_order=order, method="tracy-widom", **QUICK
    )
    chi = np.sqrt(np.random.default_rng(1).chisquare(dof, 25))
    largest = np.linalg.eigvalsh(np.corrcoef(innovations.T) * np.outer(chi, chi))[-1]
    root = np.sqrt(dof - 1) + 5
    expected = (largest - root**2) / (root * (1 / np.sqrt(dof - 1) + 1 / 5) ** (1 / 3))
    assert result.statistic == pytest.approx(expected)
    assert result.pvalue == pytest.approx(ps.isotropy.tracy_widom.sf(expected))


@settings(derandomize=True, deadline=None, max_examples=6)
@given(scale=st.sampled_from([1e-9, 1, 1e5]), seed=st.integers(0, 99))
def test_units_seasons_and_layout_do_not_matter(field, scale, seed):
    rng = np.random.default_rng(seed)
    cycle = np.cos(2 * np.pi * field.time.dt.month / 12 + field.lat) * field.lat / 9
    other = (scale * (field + 288 + cycle)).isel(
        {d: rng.permutation(field.sizes[d]) for d in field.dims}
    )
    other = other.assign_coords(lon=(other.lon + 180) % 360 - 180).transpose("lon", "time", "lat")
    ours, theirs = (ps.isotropy.sphere_test(f, **QUICK) for f in (field, other))
    assert theirs.statistic == pytest.approx(ours.statistic, rel=1e-9)
    np.testing.assert_allclose(theirs.null_distribution, ours.null_distribution, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:lmax=.* is above")
def test_scattered_sites_give_the_grids_answer():
    coefficients = np.random.default_rng(2).standard_normal((30, 25)) / (1 + DEGREE) ** 2
    grid = xr.Dataset(coords={"lat": LAT, "lon": np.arange(36) * 10.0})
    sites = ps.field(np.arange(400.0), **scatter(400, 3))
    values = [coefficients @ harmonic_matrix(sites_of(f), 4).T for f in (grid, sites)]
    on_grid = ps.field(values[0].reshape(30, 19, 36), lat=grid.lat, lon=grid.lon)
    at_sites = ps.field(values[1], lat=sites.lat, lon=sites.lon)
    first, second = (
        ps.isotropy.sphere_test(f, null="rotation", **QUICK) for f in (on_grid, at_sites)
    )
    np.testing.assert_allclose(first.innovations, second.innovations, atol=1e-9)
    assert second.departures().sizes == {"site": 400}


def test_degrees_without_variance_are_left_out(field):
    needlets = needlets_by_definition((2, 2), **vars(sites_of(field)))
    values = np.random.default_rng(3).standard_normal((48, needlets.shape[1])) @ needlets.T
    single = field.copy(data=values.reshape(field.shape).astype("f4"))
    assert ps.isotropy.sphere_test(single, **QUICK).degrees == (3, 4)
    assert ps.isotropy.sphere_test(field, lmin=2, **QUICK).innovations.sizes["harmonic"] == 21


def test_the_winds_are_anisotropic_under_every_model():
    table = ps.isotropy.sphere_table(ps.data.winds(), n_resamples=39, rng=1)
    assert table.index.tolist() == ["M1", "M2", "M3"]
    assert (table.pvalue == 1 / 40).all()
    assert (table.statistic > table.critical).all()
    assert table.statistic.is_monotonic_decreasing


def test_the_verdicts(field):
    steep = field * (1.2 + np.sin(np.radians(field.lat))) ** 3
    assert repr(ps.isotropy.sphere_test(steep, **QUICK)).startswith("Anisotropic")
    assert repr(ps.isotropy.sphere_test(field, **QUICK)).startswith("No evidence")
    ramp = xr.DataArray(np.random.default_rng(5).normal(0, 100, 48), coords=[field.time])
    result = ps.isotropy.sphere_test(field + ramp * field[0], lmax=4, method="tracy-widom", rng=1)
    assert f"p < 1e{np.ceil(result.log_pvalue / np.log(10)):.0f}" in repr(result)


@pytest.mark.parametrize(
    ("dates", "year"),
    [
        (xr.date_range("2001-01-01", periods=9, freq="D", calendar="360_day"), 360),
        (xr.date_range("2001-01-01", periods=9, freq="6h", calendar="noleap"), 1460),
        (xr.date_range("2001-01-01", periods=9, freq="MS", calendar="noleap"), 12),
        (pd.date_range("2001-01-01", periods=9, freq="ME"), 12),
        (pd.date_range("2001-01-01", periods=9, freq="QS"), 4),
        (pd.date_range("2001-01-01", periods=9, freq="YS"), 1),
        (pd.date_range("2001-01-01", periods=9, freq="7D"), 365.2425 / 7),
        (pd.date_range("2001-01-01", periods=9, freq="SMS"), 24),
        (pd.to_datetime([f"2001-{m}-{d}" for m in (1, 2, 3) for d in (1, 11, 21)]), 36),
        (pd.period_range("2001-01", periods=9, freq="M"), 12),
        ([f"2001-0{month}" for month in range(1, 10)], 12),
        ([200109, 200110, 200111, 200112, *range(200201, 200206)], 12),
        (pd.to_timedelta(np.arange(9), "D"), 365.2425),
        (xr.Variable("time", np.arange(9) + 0.5, {"units": "months since 1990-01-01"}), 12),
        (xr.Variable("time", np.arange(9), {"units": "Days since 0", "calendar": "360_day"}), 360),
        (np.arange(9) * 5 + 2, None),
        (list("qwertyuio"), None),
    ],
)
def test_the_year_comes_from_the_dates(dates, year):
    timeline = Timeline.of(xr.DataArray(np.zeros(9), {"time": dates}, "time"))
    assert timeline.year == pytest.approx(year)
    np.testing.assert_array_equal(timeline.steps, np.arange(9))


def test_numbered_times_are_sorted_and_keep_their_gaps(field):
    picked = field.isel(time=(kept := [*range(47, 30, -1), *range(25)]))
    dated = ps.isotropy.sphere_test(picked, **QUICK)
    numbered = ps.isotropy.sphere_test(picked.assign_coords(time=kept), period=12, **QUICK)
    assert numbered.statistic == pytest.approx(dated.statistic)


def test_a_climatology_is_noticed_whether_it_is_there_or_was_subtracted(field):
    full = ps.isotropy.sphere_test(field, harmonics=6, **QUICK)
    assert (ps.isotropy.sphere_test(field, **QUICK).mean_terms, full.mean_terms) == (3, 12)
    anomalies = field.groupby("time.month") - field.groupby("time.month").mean()
    monsoon = field + (field.time.dt.month == 7) * field.lat / 9
    for other in anomalies, anomalies.drop_vars("time"), monsoon:
        assert ps.isotropy.sphere_test(other, **QUICK).statistic == pytest.approx(full.statistic)
    assert ps.isotropy.sphere_test(monsoon, harmonics=1, **QUICK).mean_terms == 3


def test_the_results_can_be_saved(field, tmp_path):
    result = ps.isotropy.sphere_test(field, **QUICK)
    saved = xr.Dataset({"ar": result.ar, "spectrum": result.spectrum, "e": result.innovations})
    saved.to_netcdf(tmp_path / "result.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "result.nc").order, result.ar.order)


def test_the_autoregression_does_not_reach_across_a_break(field):
    summers = field.sel(time=field.time.dt.month.isin([4, 5, 6, 7, 8]))
    result = ps.isotropy.sphere_test(summers, **QUICK)
    assert result.innovations.time.dt.month.values.tolist() == [5, 6, 7, 8] * 4


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f[0], {}, "One field needs three degrees.*Raise lmax"),
        (lambda f: f[0], {"model": "M3"}, "too few replicates for model='M3'"),
        (lambda f: f[0], {"method": "tracy-widom"}, "too few replicates for method="),
        (lambda f: 0 * f[0], {"lmax": 8}, "constant"),
        (lambda f: f[:5], {}, r"too few replicates: 5.*isel\(time=0\)"),
        (lambda f: f[:12], {"model": "M2"}, "too few replicates: 12.*need 13"),
        (lambda f: f.where(f.lat < 80), {"null": "rotation"}, "72 of the 684 sites have gaps"),
        (lambda f: f.where(f.lat < 80), {"method": "tracy-widom"}, "by simulation"),
        (lambda f: f.where(f.lat > 65), {}, "cells.*use a planar test"),
        (lambda f: f, {"null": "bootstrap"}, "'rotation', 'simulation'"),
        (lambda f: f, {"null": "simulation", "method": "tracy-widom"}, "a null of its own"),
        (lambda f: f.where(f.time > f.time[1]), {}, "2 replicates are wholly missing.*dropna"),
        (lambda f: 0 * f + f.lat, {}, "constant in time"),
        (lambda f: f * (f.lat < 90), {"model": "M3"}, "at 36 sites.*Use model="),
        (lambda f: f.drop_vars("time"), {"model": "M2"}, "Pass period="),
        (lambda f: f.isel(time=[0, *range(20)]), {}, "occurs more than once"),
        (lambda f: f.sel(time=f.time.dt.month < 5), {"ar_order": 2}, "uneven.*ar_order=0"),
        (lambda f: f[:, ::9, ::9], {}, "12 sites, too few"),
        (lambda f: f, {"method": "sahoo"}, "'rotation', 'tracy-widom'"),
        (lambda f: f, {"model": "M4"}, "'M1', 'M2', 'M3'"),
        (lambda f: f, {"n_resamples": 10}, "at least 19"),
        (lambda f: f, {"lmin": 5}, "lmin=5 is above lmax=4"),
        (lambda f: f, {"period": 0}, "period must be"),
    ],
)
def test_bad_input_names_its_remedy(field, change, options, message):
    with pytest.raises(ValueError, match=message):
        ps.isotropy.sphere_test(change(field), **(QUICK | options))


def test_the_correlation_maps_equal_dense_ones(field):
    result = ps.isotropy.sphere_test(field * (2 + field.lat / 90), **QUICK)
    sites, moments = sites_of(field), result.innovations.values.T @ result.innovations.values
    pooled = np.diag([np.diag(moments)[n == DEGREE].mean() for n in DEGREE])
    harmonics = harmonic_matrix(sites, 4)
    covariances = [harmonics @ matrix @ harmonics.T for matrix in (moments, pooled)]
    sd = [np.sqrt(np.diag(c)) for c in covariances]
    dense = [c / np.outer(s, s) for c, s in zip(covariances, sd, strict=True)]
    maps = result.correlations(lat=sites.lat[200], lon=sites.lon[200])
    np.testing.assert_allclose(
        maps.to_dataarray().values.reshape(2, -1), np.array(dense)[:, 200], atol=1e-10
    )

    area = np.cos(np.radians(sites.lat))
    rms = np.sqrt((dense[0] - dense[1]) ** 2 @ area / area.sum())
    np.testing.assert_allclose(result.departures().correlation.values.ravel(), rms, rtol=0.02)
    np.testing.assert_allclose(result.departures().sd_ratio.values.ravel(), sd[0] / sd[1])


def test_the_worst_sites_find_a_planted_link():
    field = ps.simulate.legendre_matern(lat=LAT, n_lon=36, size=400, lmax=4, alpha=9, rng=6)
    ends = harmonic_matrix(sites_of(ps.field([0, 1], lat=[30, -40], lon=[50, 200])), 4).sum(axis=0)
    link = (harmonic_matrix(sites_of(field), 4) @ ends).reshape(19, 36)
    field += 0.05 * np.random.default_rng(7).standard_normal((400, 1, 1)) * link
    worst = ps.isotropy.sphere_test(field, **QUICK).worst_sites(2).sort_values("lon")
    np.testing.assert_allclose(worst[["lat", "lon"]], [[30, 50], [-40, 200]], atol=30)
