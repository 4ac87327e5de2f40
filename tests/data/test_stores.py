"""Zarr, groups and compressed files."""

import bz2
import gzip
import lzma
import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import pymc_sphere as ps

pytestmark = [
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
    pytest.mark.filterwarnings("error::UserWarning:tests"),
]

VALUES = np.arange(24.0).reshape(2, 3, 4)
COORDS = {
    "time": np.array(["2001-01-01", "2001-02-01"], "M8[ns]"),
    "lat": [-40.0, 0, 40],
    "lon": [0.0, 90, 180, 270],
}
FIELD = xr.DataArray(VALUES, COORDS, name="t", attrs={"units": "K"})
BARE = xr.Dataset({"t": (FIELD.dims, VALUES)})


def assert_is_the_field(field):
    xr.testing.assert_equal(field, FIELD)


@pytest.mark.parametrize("consolidated", [True, False])
@pytest.mark.parametrize("version", [2, 3])
def test_zarr(tmp_path, version, consolidated):
    gappy = FIELD.where(FIELD != 5)
    packing = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1, "chunks": (1, 2, 2)}
    options = {"zarr_format": version, "consolidated": consolidated, "encoding": {"t": packing}}
    gappy.to_dataset().to_zarr(tmp_path / "store", **options)
    xr.testing.assert_equal(ps.read(tmp_path / "store"), gappy)
    assert_array_equal(ps.read(tmp_path / "store", select={"time": "2001-02"}), VALUES[1])
    with pytest.raises(ValueError, match=r"one Zarr array.*var='t'"):
        ps.read(tmp_path / "store" / "t")


def test_stale_consolidated_metadata_hides_no_times(tmp_path):
    FIELD[:1].to_dataset().to_zarr(tmp_path, zarr_format=2, consolidated=True, mode="w")
    stale = (tmp_path / ".zmetadata").read_text()
    FIELD[1:].to_dataset().to_zarr(tmp_path, append_dim="time")
    (tmp_path / ".zmetadata").write_text(stale)
    assert_is_the_field(ps.read(tmp_path))


def test_the_default_fill_of_zarr_2_masks_neither_zeros_nor_the_equator(tmp_path):
    group = zarr.create_group(tmp_path, zarr_format=2)
    for name, array in {"t": FIELD[0], "lat": FIELD.lat, "lon": FIELD.lon}.items():
        stored = group.create_array(name, data=array.values, fill_value=0)
        stored.attrs["_ARRAY_DIMENSIONS"] = array.dims
    with pytest.warns(UserWarning, match="1 zeros.*missing=0"):
        assert_array_equal(ps.read(tmp_path), VALUES[0])
    assert_array_equal(ps.read(tmp_path, missing=0), np.where(VALUES[0], VALUES[0], np.nan))


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_without_dimension_names(tmp_path, version):
    zarr.create_group(tmp_path, zarr_format=version).create_array("t", data=VALUES)
    with pytest.raises(ValueError, match="name their dimensions"):
        ps.read(tmp_path)


@pytest.mark.parametrize(
    ("version", "part"), [(2, "t/0.0.0"), (2, "t/.zarray"), (3, "t/c/0/0/0"), (3, "zarr.json")]
)
def test_damaged_zarr(tmp_path, version, part):
    FIELD.to_dataset().to_zarr(tmp_path, zarr_format=version, consolidated=False, mode="w")
    (tmp_path / part).write_bytes((tmp_path / part).read_bytes()[:20])
    with pytest.raises(ValueError, match="damaged"):
        ps.read(tmp_path)


@pytest.fixture(params=["netcdf", "zarr", "memory"])
def grouped(request, tmp_path):
    def grouped(groups):
        tree = xr.DataTree.from_dict(groups)
        if request.param == "memory":
            return tree
        if request.param == "zarr":
            tree.to_zarr(tmp_path / "tree", consolidated=False)
        else:
            tree.to_netcdf(tmp_path / "tree", engine="netcdf4")
        return tmp_path / "tree"

    return grouped


def test_groups_inherit_coordinates_and_are_named_by_path(grouped):
    root = xr.Dataset({"height": FIELD[0].drop_vars("time")}, COORDS)
    source = grouped({"/": root, "old": -BARE, "new/run": BARE})
    field = ps.read(source, var="/new/run/t", covariates="height")
    assert_is_the_field(field.drop_vars("height"))
    assert_array_equal(field.height, VALUES[0])
    with pytest.raises(ValueError, match=r"'height'.*'new/run/t'.*var="):
        ps.read(source)
    with pytest.raises(ValueError, match=r"Several groups.*var=.*'old/t'"):
        ps.read(source, var="t")


def test_coordinates_in_a_group_beside_the_values(grouped):
    lat, lon = np.meshgrid(COORDS["lat"], COORDS["lon"], indexing="ij")
    dims = "line", "pixel"
    navigation = xr.Dataset({"latitude": (dims, lat), "longitude": (dims, lon)})
    bands = xr.Dataset({"wavelength": ("band", [412, 443])})
    data = xr.Dataset({"chlor_a": (dims, VALUES[0])})
    source = grouped({"bands": bands, "geophysical": data, "navigation": navigation})
    xr.testing.assert_equal(ps.read(source), FIELD[0].drop_vars("time"))


def test_two_groups_of_coordinates_are_not_chosen_between(grouped):
    north = xr.Dataset({"lat": ("n", [10, 20]), "lon": ("n", [30, 40])})
    source = grouped({"data": xr.Dataset({"t": ("n", [1, 2])}), "a": north, "b": -north})
    with pytest.raises(ValueError, match="lat="):
        ps.read(source)
    assert_array_equal(ps.read(source, lat="b/lat", lon="b/lon").lat, [-10, -20])


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
@pytest.mark.parametrize("form", ["csv", "netcdf"])
def test_compressed_files(tmp_path, module, form):
    plain, packed = tmp_path / "plain", tmp_path / "packed"
    FIELD.to_series().to_csv(plain) if form == "csv" else FIELD.to_netcdf(plain, engine="netcdf4")
    packed.write_bytes(module.compress(plain.read_bytes()))
    assert_is_the_field(ps.read(packed))
    packed.write_bytes(packed.read_bytes()[:-20])
    with pytest.raises(ValueError, match="packed cannot be unpacked"):
        ps.read(packed)


@pytest.mark.parametrize("inside", [".", "store"])
def test_zipped_zarr(tmp_path, inside):
    FIELD.to_dataset().to_zarr(tmp_path / "folder" / inside, consolidated=False)
    assert_is_the_field(ps.read(shutil.make_archive(tmp_path / "a", "zip", tmp_path / "folder")))


def test_a_zip_archive_must_hold_one_file(tmp_path):
    def add(name):
        with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
            archive.writestr(name, FIELD.to_series().to_csv())
        return ps.read(tmp_path / "a.zip")

    add("t.csv")
    assert_is_the_field(add("__MACOSX/._t.csv"))
    with pytest.raises(ValueError, match=r"\['t.csv', 'u.csv'\]"):
        add("u.csv")
    with pytest.raises(ValueError, match="starts as Excel"):
        add("[Content_Types].xml")
