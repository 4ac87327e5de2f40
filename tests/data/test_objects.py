"""Fields that are already in memory."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sphere as ps
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.objects import carries_sites

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES = pd.date_range("2001-01-01", periods=2, freq="MS")
FIELD = xr.DataArray(
    np.where(np.arange(24) == 5, np.nan, np.arange(24)).reshape(2, 3, 4),
    {"time": TIMES, "lat": [40.0, 0, -40], "lon": [0.0, 90, 180, 270]},
    name="t",
)
ROWS = FIELD.to_dataframe().reset_index()
TWINS = {
    "Dataset": FIELD.to_dataset(),
    "stacked Dataset": FIELD.to_dataset().stack(z=["time", "lat", "lon"]),
    "Dataset of rows": ROWS.to_xarray(),
    "Series": FIELD.to_series(),
    "a level in the index": FIELD.expand_dims(lev=[850]).to_dataframe(),
    "columns": ROWS,
    "repeated index": ROWS.set_axis([7] * 24),
    "unnamed dates": ROWS.set_index("time").rename_axis(None),
    "time zone": ROWS.assign(time=ROWS.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    "year and month": ROWS.assign(year=2001, month=ROWS.time.dt.month).drop(columns="time"),
    "nullable": ROWS.convert_dtypes(),
    "objects": ROWS.astype(object),
    "text": ROWS.astype(str),
    "categories": ROWS.astype("category"),
    "headings": ROWS.rename(columns={"lat": " Latitude (°N)", "lon": "LON"}).assign(name="a"),
    "longitudes along the top": FIELD.to_series().unstack("lon", sort=False),
}


@pytest.mark.parametrize("convert", [as_field, ps.read])
@pytest.mark.parametrize("name", TWINS)
def test_same_field_as_the_labelled_array(name, convert):
    before = TWINS[name].copy(deep=True)
    xr.testing.assert_equal(convert(TWINS[name]).sortby("lat", ascending=False), FIELD)
    assert before.equals(TWINS[name])
    assert carries_sites(before)


def test_wide_frames():
    xr.testing.assert_equal(as_field(FIELD[0].to_pandas()), FIELD[0].drop_vars("time"))
    xr.testing.assert_equal(as_field(FIELD[0].T.to_pandas()), FIELD[0].drop_vars("time"))
    sites = as_field(FIELD.stack(site=["lat", "lon"]).to_pandas())
    assert_array_equal(sites, FIELD.values.reshape(2, -1))
    assert_array_equal(sites.lon, [0, 90, 180, 270] * 3)


def test_plain_numbers_carry_no_sites():
    assert not any(map(carries_sites, [ROWS.t, pd.DataFrame(np.eye(3)), np.eye(3), [1], None]))


@pytest.mark.parametrize("convert", [xr.Dataset.copy, xr.Dataset.to_dataframe, xr.Dataset.chunk])
def test_the_options_of_read_apply_in_memory(convert):
    dataset = xr.Dataset({"t": FIELD, "u": -FIELD, "h": FIELD.lat + FIELD.lon})
    source = convert(dataset)
    field = ps.read(source, var="u", select={"time": "2001-02"}, covariates="h", missing=-12)
    assert_array_equal(field, -FIELD[1].where(FIELD[1] != 12))
    assert_array_equal(field.h, dataset.h)
    with pytest.raises(ValueError, match=r"'t', 'u', 'h'.*var="):
        as_field(source)


def test_levels_of_a_frame_are_not_pooled():
    series = FIELD.expand_dims(lev=[850, 500]).to_series()
    with pytest.raises(ValueError, match=r"'lev'.*select="):
        as_field(series)
    xr.testing.assert_equal(ps.read(series, select={"lev": 500}), FIELD)


@pytest.mark.parametrize("convert", [as_field, ps.read])
def test_stacked_levels_are_not_pooled(convert):
    with pytest.raises(ValueError, match=r"'lev'.*select="):
        convert(FIELD.expand_dims(lev=[850, 500]).stack(z=["lev", "lat", "lon"]))


def test_a_forecast_step_is_selected_by_its_length():
    steps = xr.concat([-FIELD, FIELD], pd.to_timedelta([6, 12], "h").rename("step"))
    assert_array_equal(ps.read(steps, select={"step": "12h"}), FIELD)


def test_a_bad_cell_is_named_by_its_label():
    frame = pd.DataFrame({"lat": [1, 2], "lon": [3, 4], "t": [5, "6 K"]}, index=[10, 20])
    with pytest.raises(ValueError, match="Row 20, column 't': '6 K'"):
        as_field(frame)


@pytest.mark.parametrize("extend", [True, False])
@pytest.mark.parametrize("kind", ["DH1", "DH2", "GLQ"])
def test_a_harmonic_is_recovered_from_a_pyshtools_grid(kind, extend):
    import pyshtools

    coefficients = pyshtools.SHCoeffs.from_zeros(15, normalization="ortho", units="m")
    coefficients.set_coeffs([1.0, 2.0], [3, 2], [-2, 1])
    grid = coefficients.expand(grid=kind, extend=extend)
    field = as_field(grid)
    assert (field.shape, field.units) == ((grid.nlat, grid.nlon - extend), "m")
    expected = np.zeros(16)
    expected[[3 * 4 - 2, 2 * 3 + 1]] = 1, 2
    assert_allclose(ps.isotropy.harmonic_coefficients(grid, lmax=3), expected, atol=1e-10)
    with pytest.raises(TypeError, match=r"expand\(\)"):
        as_field(coefficients)
