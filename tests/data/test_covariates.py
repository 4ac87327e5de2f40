"""Covariates that are not plain numbers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pymc_sphere as ps
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.observations import Observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SITES = {"lat": [10, 20, 30], "lon": [5, 15, 40]}


def attached(covariate):
    return as_field(ps.field([1, 2, 3], **SITES, covariates={"c": covariate})).c.values


@pytest.mark.parametrize(
    "soil",
    [
        ["clay", "", "lœss"],
        ["clay", np.nan, "lœss"],
        ["clay", None, "lœss"],
        np.array([b"clay  ", b"", "lœss".encode()]),
        np.ma.masked_equal(["clay", "?", "lœss"], "?"),
        pd.Series(["clay", None, "lœss"], dtype="string"),
        pd.Categorical(["clay", None, "lœss"]),
        xr.DataArray(pd.Series(["clay", None, "lœss"], dtype="category")),
    ],
)
def test_text_stays_as_labels(soil):
    assert attached(soil).tolist() == ["clay", "", "lœss"]


def test_numbered_categories_are_labels():
    assert attached(pd.Series(pd.Categorical([7, None, 12]))).tolist() == ["7", "", "12"]


@pytest.mark.parametrize("flags", [[True, None, False], pd.array([True, None, False], "boolean")])
def test_booleans_are_numbers(flags):
    assert attached(flags).dtype == float
    assert_array_equal(attached(flags), [1, np.nan, 0])


def test_dates_are_no_covariate():
    with pytest.raises(ValueError, match="'c' must hold real numbers or text"):
        attached(pd.date_range("2000", periods=3))


def test_labels_span_a_grid():
    array = xr.DataArray(np.eye(3), SITES).assign_coords(zone=("lat", ["a", "b", "c"]))
    assert as_field(array.T).zone.values.tolist() == [["a"] * 3, ["b"] * 3, ["c"] * 3]


def test_labels_follow_stations_that_report_twice():
    columns = {k: v * 2 for k, v in SITES.items()} | {"time": [0, 0, 0, 1, 1, 1]}
    coords = {k: ("row", v) for k, v in (columns | {"soil": list("abcabc")}).items()}
    field = as_field(xr.DataArray(np.arange(6), coords, "row"))
    assert (field.shape, field.soil.values.tolist()) == ((2, 3), ["a", "b", "c"])


def through_file(tmp_path, variable, **options):
    columns = {k: ("n", v) for k, v in (SITES | {"rain": [1.0, 2, 3]}).items()}
    xr.Dataset(columns | {"COVER": variable}).to_netcdf(tmp_path / "sites.nc", engine="netcdf4")
    return ps.read(tmp_path / "sites.nc", covariates="cover", **options)


FLAGS = {"flag_values": np.int8([1, 2, 5]), "flag_meanings": "sand mud rock", "_FillValue": -1}
ENUM = np.dtype("u1", metadata={"enum": {"sand": 1, "mud": 2, "rock": 5}, "enum_name": "bed"})


@pytest.mark.parametrize(
    ("variable", "expected"),
    [
        (("n", [True, False, True]), [1.0, 0.0, 1.0]),
        (("n", ["sand", "", "mud"]), ["sand", "", "mud"]),
        (("n", np.array([b"sand", b"??", b"mud "])), ["sand", "", "mud"]),
        (("n", [0, 1, 0], {"flag_values": [0, 1], "flag_meanings": "sea land"}), [0.0, 1.0, 0.0]),
    ],
)
def test_booleans_and_categories_from_netcdf(tmp_path, variable, expected):
    field = through_file(tmp_path, variable, missing="??")
    assert as_field(field).cover.values.tolist() == expected


@pytest.mark.parametrize("about", [(FLAGS,), ({}, {"dtype": ENUM})])
def test_codes_for_categories_stay_numbers_and_a_model_says_so(tmp_path, about):
    columns = {name: ("n", np.arange(12.0) * 7) for name in ("lat", "lon", "rain")}
    cover = ("n", np.uint8([5, 2, 1] * 4).astype("i1" if about[0] else "u1"), *about)
    xr.Dataset(columns | {"cover": cover}).to_netcdf(tmp_path / "sites.nc")
    field = ps.read(tmp_path / "sites.nc", covariates="cover")
    assert field.cover.values.tolist() == [5, 2, 1] * 4
    with pytest.warns(UserWarning, match="codes for .*'mud'.* make it text") as caught:
        Observations.of(field, ("cover",))
    exec(
        str(caught[0].message).partition("with ")[2].replace(", set ", "\n")[:-1], {"field": field}
    )
    assert set(Observations.of(as_field(field), ("cover",)).rows.covariates["cover"]) == set("125")


def test_false_is_not_the_missing_code_zero(tmp_path):
    assert_array_equal(
        through_file(tmp_path, ("n", [True, False, True]), missing=0).cover, [1, 0, 1]
    )


@pytest.mark.parametrize("as_coordinate", [False, True])
def test_a_covariate_takes_the_name_that_was_asked_for(as_coordinate):
    dataset = xr.Dataset({"z": (("lat", "lon"), np.eye(3)), "HEIGHT": ("lat", [4, 5, 6])}, SITES)
    field = ps.read(dataset.set_coords(["HEIGHT"] * as_coordinate), covariates="height")
    assert set(field.coords) == {"lat", "lon", "height"}
    assert_array_equal(field.height[:, 0], [4, 5, 6])


@pytest.mark.parametrize("as_coordinate", [False, True])
@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pd.Categorical([7, 12, None]), ["7", "12", ""]),
        (pd.array(["a", "b", None], "string"), ["a", "b", ""]),
        (pd.array([True, False, True], "boolean"), [1.0, 0.0, 1.0]),
    ],
)
def test_the_types_of_pandas_in_a_dataset(column, expected, as_coordinate):
    dataset = pd.DataFrame(SITES | {"z": [1.0, 2, 3], "c": column}).to_xarray()
    field = ps.read(dataset.set_coords(["c"] * as_coordinate), covariates="c")
    assert field.c.values.tolist() == expected
