"""What --sites hands to a fit."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sphere as ps
from pymc_sphere.cli import sites
from pymc_sphere.cli.options import Options
from pymc_sphere.data.targets import Lookups
from pymc_sphere.engine.families.choice import source_of

SITES = {"lat": [10, 20, 30], "lon": [5, 15, 40]}


def chosen(fitted, path=None):
    """Return the keywords for a fit whose covariate had these values."""
    field = ps.field([1, 2, 3], **SITES, covariates={"bed": fitted})
    names = dict.fromkeys(["covariates", "field_covariates"], ("bed",))
    parts = SimpleNamespace(**names, source=source_of(ps.Matern()), lookups=Lookups())
    fit = SimpleNamespace(state=SimpleNamespace(model=parts), field=field)
    return sites.chosen(Options("predict", {"sites": path} if path else {}, ()), fit, noise=True)


def written(folder, cells):
    rows = [f"{10 + row},{20 + row},{cell}" for row, cell in enumerate(cells)]
    (folder / "sites.csv").write_text("\n".join(["LAT,LON,BED", *rows]))
    return folder / "sites.csv"


@pytest.mark.parametrize("labels", [["mud", "sand"], ["01", "2"], ["True", "False"], ["NA", "-"]])
def test_labels_stay_as_they_were_fitted(labels, tmp_path):
    bed = chosen([*labels, "rock"], written(tmp_path, labels))["covariates"]["bed"]
    assert bed.values.tolist() == labels


def test_booleans_are_numbers(tmp_path):
    where = chosen([True, False, True], written(tmp_path, ["FALSE", "True"]))
    assert_array_equal(where["covariates"]["bed"], [0, 1])


@pytest.mark.parametrize("from_file", [True, False])
def test_sites_without_a_label_are_kept(from_file, tmp_path):
    path = written(tmp_path, ["mud", "NA", "sand"]) if from_file else None
    assert_array_equal(chosen(["mud", "", "sand"], path)["covariates"]["bed"], ["mud", "", "sand"])


def test_labels_cannot_stand_for_numbers(tmp_path):
    with pytest.raises(ValueError, match="Row 2, column 'BED': 'mud'"):
        chosen([1, 2, 3], written(tmp_path, ["mud"]))


@pytest.mark.parametrize(
    ("stored", "labels"), [(["mud", "7", "7"], ["mud", "7", "7"]), ([7, 8, 7], ["7", "8", "7"])]
)
def test_labels_in_netcdf(stored, labels, tmp_path):
    columns = SITES | {"bed": np.array(stored)}
    xr.Dataset({name: ("n", c) for name, c in columns.items()}).to_netcdf(tmp_path / "sites.nc")
    assert (
        chosen(["mud", "7", "8"], tmp_path / "sites.nc")["covariates"]["bed"].values.tolist()
        == labels
    )


def test_a_split_time_lists_each_site_once(tmp_path):
    rows = [f"{lat},5,2020,1,{day},1" for day in (1, 2) for lat in (10, 20)]
    (tmp_path / "data.csv").write_text("\n".join(["lat,lon,YY,MM,DD,bed", *rows]))
    assert_array_equal(chosen([1, 2, 3], tmp_path / "data.csv")["lat"], [10, 20])


def test_sites_about_a_rotated_pole(tmp_path):
    pole = {"grid_north_pole_latitude": 35.0, "grid_north_pole_longitude": -170.0}
    grid = xr.Dataset(
        {
            "bed": (("rlat", "rlon"), [[1.0, 2], [3, 4]], {"grid_mapping": "crs"}),
            "crs": ((), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"}),
        },
        {"rlat": [0.0, 5], "rlon": [0.0, 5]},
    )
    grid.to_netcdf(tmp_path / "grid.nc")
    where = chosen([1, 2, 3], tmp_path / "grid.nc")
    assert_allclose([where["lat"][::2], where["lon"][::2]], [[55, 60], [10, 10]])
    assert_array_equal(where["covariates"]["bed"], [1, 2, 3, 4])
