"""GeoTIFF, Parquet, Excel and GeoJSON give what the same data give as CSV or NetCDF."""

import json
import sys

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps

ROWS = pd.DataFrame(
    {
        "Latitude": [10.5, -20.25, 10.5, -20.25],
        "Longitude": [30.0, -40.5, 30.0, -40.5],
        "date": pd.to_datetime(["2001-02-03"] * 2 + ["2001-02-04"] * 2),
        "soil": ["clay", "sand"] * 2,
        "rain (mm)": [1.234, np.nan, 3.5, 4.0],
    }
)
POINTS = geopandas.GeoDataFrame(
    ROWS.iloc[:, 2:], geometry=geopandas.points_from_xy(ROWS.Longitude, ROWS.Latitude), crs=4326
)


def workbook(path, sheets=("data",)):
    with pd.ExcelWriter(path.with_suffix(".xlsx")) as writer:
        pd.DataFrame({"Notes": ["Gauges"]}).to_excel(writer, sheet_name="about")
        for name in sheets:
            ROWS.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
            writer.sheets[name]["A1"] = "Rain in February"
    path.with_suffix(".xlsx").rename(path)


def geotiff(path, values=((1, 2, 3), (4, -9, 6)), crs=4326, transform=(2, 0, 10, 0, -1, 50)):
    profile = {"height": 2, "width": 3, "count": 1, "dtype": "int16", "nodata": -9, "crs": crs}
    with rasterio.open(
        path, "w", "GTiff", transform=rasterio.Affine(*transform), **profile
    ) as file:
        file.write(np.array([values]))
        file.scales, file.offsets, file.units = [0.5], [100], ["m"]


WRITERS = {
    "parquet": ROWS.to_parquet,
    "excel": workbook,
    "geojson": lambda path: POINTS.to_file(path, driver="GeoJSON"),
    "geotiff": geotiff,
}


@pytest.mark.parametrize("kind", ["parquet", "excel", "geojson"])
def test_a_table_is_the_same_in_every_format(kind, tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    WRITERS[kind](tmp_path / "rows")
    found, expected = (ps.read(tmp_path / x, covariates="soil") for x in ("rows", "rows.csv"))
    xr.testing.assert_equal(found, expected)
    assert (found.units, float(found[0, 0])) == ("mm", 1.234)


def test_projected_points_are_located():
    found = ps.read(POINTS.to_crs(3857), var="rain")
    assert_allclose([found.lat, found.lon], [[10.5, -20.25], [30, -40.5]])


def test_a_geotiff_is_unpacked_masked_and_placed(tmp_path):
    geotiff(tmp_path / "a")
    field = ps.read(tmp_path / "a")
    assert_allclose(field, [[100.5, 101, 101.5], [102, np.nan, 103]])
    assert (list(field.lat), list(field.lon), field.units) == ([49.5, 48.5], [11, 13, 15], "m")


@pytest.mark.parametrize("shear", [0, 300])
def test_a_projected_geotiff_has_its_cells_true_places(shear, tmp_path):
    geotiff(tmp_path / "a", crs=32633, transform=(1000, shear, 4e5, 0, -1000, 5e6))
    last = ps.read(tmp_path / "a")[-1]
    place = pyproj.Transformer.from_crs(32633, 4326).transform(402_500 + 1.5 * shear, 4_998_500)
    assert_allclose([last, last.lat, last.lon], [103, *place])


@pytest.mark.parametrize(
    ("kind", "libraries"),
    [
        ("parquet", "pyarrow.parquet"),
        ("excel", "openpyxl"),
        ("geojson", "geopandas"),
        ("geotiff", "rioxarray"),
    ],
)
def test_a_missing_extra_is_named(kind, libraries, tmp_path, monkeypatch):
    WRITERS[kind](tmp_path / "a")
    monkeypatch.setitem(sys.modules, libraries, None)
    with pytest.raises(ImportError, match=rf"\.\[{kind}\]"):
        ps.read(tmp_path / "a")


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_cut_short_is_called_damaged(kind, tmp_path):
    WRITERS[kind](path := tmp_path / "a")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(ValueError, match="damaged or incomplete"):
        ps.read(path)


def test_ambiguous_sheets_and_shapes_are_refused(tmp_path):
    workbook(tmp_path / "a", ["2001", "2002"])
    with pytest.raises(ValueError, match=r"sheets \['2001', '2002'\]"):
        ps.read(tmp_path / "a")
    line = {"type": "LineString", "coordinates": [[0, 0], [1, 1]]}
    (tmp_path / "b").write_text(json.dumps({"type": "Feature", "geometry": line, "properties": {}}))
    with pytest.raises(ValueError, match=r"Only points.*LineString"):
        ps.read(tmp_path / "b")
