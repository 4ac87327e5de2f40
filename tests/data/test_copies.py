"""A point that is stored several times counts once, and a repeated measurement each time."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sphere as ps
from pymc_sphere.data.observations import Observations
from tests.helpers import scatter

LAT, LON = np.linspace(-90, 90, 11), np.arange(0.0, 360, 20)


def used(values, **sites):
    return Observations.of(ps.field(values, **sites), (), quiet=True)


def globe():
    north, east = np.meshgrid(np.radians(LAT), np.radians(LON), indexing="ij")
    values = 2 * np.cos(north) * np.cos(east) + np.random.default_rng(4).normal(0, 0.3, north.shape)
    values[[0, -1]] = values[[0, -1], :1]
    return values


@pytest.mark.parametrize("model", [ps.Matern(), ps.GaussianNeedlet(levels=(1, 1))])
def test_pole_rows_are_fitted_as_one_value_each(model):
    field = ps.field(globe(), lat=LAT, lon=LON)
    north, east = (axis.ravel()[17:-17] for axis in np.meshgrid(LAT, LON, indexing="ij"))
    fit, once = (
        model.fit_mle(field),
        model.fit_mle(ps.field(globe().ravel()[17:-17], lat=north, lon=east)),
    )
    assert fit.log_likelihood == pytest.approx(once.log_likelihood, abs=0.02)
    # τ has a standard error of about 0.3 / √(2 x 164).
    assert_allclose(fit.estimates["tau"], 0.3, atol=4 * 0.017)
    assert fit.predict_summary(lat=field.lat, lon=field.lon)["mean"].shape == field.shape


@pytest.mark.parametrize("precision", ["f8", "f4"])
def test_a_listed_grid_loses_its_poles_copies_and_its_seam(precision):
    values = 288 + np.hstack([globe(), globe()[:, :2]])
    values[0] += 1e-4 * np.arange(20)  # As if each were interpolated on its own.
    north, east = np.meshgrid(LAT, 0.1 + np.arange(0.0, 400, 20), indexing="ij")
    values, north, east = (x.astype(precision).ravel() for x in (values, north, east))
    assert len(used(values, lat=north, lon=east).rows) == 9 * 18 + 2


def test_a_pole_whose_values_differ_is_kept_whole():
    values = globe()
    values[0] = np.cos(np.radians(LON))  # A component of the wind turns with the meridian.
    assert len(used(values, lat=LAT, lon=LON).rows) == 10 * 18 + 1


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 99), st.integers(1, 60), st.sampled_from([2, 12]), st.integers(1, 3))
def test_halo_and_fold_cells_change_nothing(seed, count, decimals, replicates):
    rng, sites = np.random.default_rng(seed), scatter(100, seed)
    values = rng.normal(0, 30, (replicates, 100)).round(decimals)
    order = rng.permutation(np.append(np.arange(100), rng.integers(100, size=count)))
    found = used(values[:, order], **{name: axis[order] for name, axis in sites.items()})
    assert_array_equal(np.sort(order[found.positions]), np.arange(100))
    assert_array_equal(found.values, values[:, order[found.positions]])


def test_a_copy_fills_the_gap_of_the_one_that_is_kept():
    values = np.array([globe(), globe() + 1])
    values[1, 0, 0] = np.nan
    found = used(values, lat=LAT, lon=LON)
    assert_allclose(found.values[:, 0], globe()[0, 0] + np.array([0, 1]))


@pytest.mark.parametrize(
    "measure",
    [
        pytest.param(lambda truth, rng: truth + rng.normal(0, 1e-3, truth.shape), id="precise"),
        pytest.param(lambda truth, rng: rng.normal(truth, 0.1).round(1), id="rounded"),
        pytest.param(lambda truth, rng: rng.poisson(0.05, truth.shape), id="mostly zero"),
    ],
)
def test_repeated_measurements_count_even_if_some_agree(measure):
    rng, twice = np.random.default_rng(0), np.tile(np.arange(150), 2)
    values = measure(rng.normal(0, 3, 150)[twice], rng)
    assert len(used(values, **{k: v[twice] for k, v in scatter(150, 0).items()}).rows) == 300


def test_copied_rows_are_told_from_repeats_beside_them():
    rng, at = np.random.default_rng(0), np.append(np.arange(80), np.arange(40))
    values = rng.normal(size=120)
    values[100:] = values[20:40]
    found = used(values, **{name: axis[at] for name, axis in scatter(80, 0).items()})
    assert_array_equal(found.positions, np.arange(100))


def test_a_survey_at_metre_spacing_is_left_alone():
    steps = 1e-5 * np.arange(12)
    assert (
        len(used(np.add.outer(steps > 5e-5, 0 * steps), lat=50 + steps, lon=7 + steps).rows) == 144
    )


def observed_count(model, field):
    built = model.build(field)
    return sum(built.rvs_to_values[y].eval().size for y in built.observed_RVs)


def with_a_tie(values, **covariates):
    """Make a field whose first two rows have one site and one value."""
    rows = np.r_[0, np.arange(len(values) - 1)]
    sites = {name: axis[rows] for name, axis in scatter(len(values), 0).items()}
    return ps.field(values[rows], **sites, covariates=covariates)


@pytest.mark.parametrize(
    "model",
    [
        ps.Model(ps.Matern(kappa=1.5), family="binomial", trials="n"),
        ps.Model(ps.Matern(kappa=1.5), family="poisson", exposure="n"),
        ps.Model(ps.Matern(kappa=1.5), noise_sd="n"),
        ps.Matern(kappa=1.5, covariates=["n"]),
        ps.Matern(kappa=1.5),
    ],
)
def test_rows_that_differ_in_a_covariate_are_no_copies(model):
    values = np.random.default_rng(0).integers(10**6, size=40)
    assert observed_count(model, with_a_tie(values, n=10**6 + np.arange(40))) == 40


def test_only_rows_that_agree_in_everything_are_copies():
    values, model = np.random.default_rng(0).normal(size=40), ps.Matern(kappa=1.5)
    assert observed_count(model, with_a_tie(values, gear=["net", "trap"] * 20)) == 40
    assert observed_count(model, with_a_tie(values, gear=["net"] * 20 + ["trap"] * 20)) == 39
    assert (
        len(Observations.of(with_a_tie(values).assign_coords(time=("site", range(40))), ()).rows)
        == 40
    )


@pytest.mark.parametrize("step", [1, 0.1, 5 / 9])
def test_a_rounded_reading_may_repeat_but_a_whole_table_does_not(step):
    values = step * np.random.default_rng(0).normal(0, 30, 100).round()
    assert observed_count(ps.Matern(kappa=1.5), with_a_tie(values)) == 100
    twice = {name: np.tile(axis, 2) for name, axis in scatter(100, 0).items()}
    assert len(used(np.tile(values, 2), **twice).rows) == 100


def test_coordinates_that_only_number_a_grids_cells_save_no_copies():
    grid = ps.field(globe(), lat=LAT, lon=LON).assign_coords(column=("lon", np.arange(18)))
    assert len(Observations.of(grid, ()).rows) == 9 * 18 + 2
    assert len(Observations.of(ps.read(grid), ("column",)).rows) == 11 * 18
    halo = ps.read(grid[1:-1, [*range(18), 0]].drop_vars("column").drop_indexes("lon"))
    north, east = np.meshgrid(halo.lat, halo.lon, indexing="ij")
    coords = {"lat": (("y", "x"), north), "lon": (("y", "x"), east)}
    stacked = xr.DataArray(halo.values, coords, ("y", "x")).stack(cell=["y", "x"])
    assert len(Observations.of(ps.read(stacked), ()).rows) == 9 * 18
