"""Regions and cells: their areas against closed forms and a geodesic library, and their errors."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from shapely import Polygon, box

import pymc_sphere as ps
from pymc_sphere.data.regions import regions_of
from tests.helpers import scatter

SPHERE = pyproj.Geod(a=1, b=1)


def points_of(region, count=300):
    (found,), _ = regions_of(region, ())
    return found.points(count)


def band(south, north, width):
    return np.radians(width) * (np.sin(np.radians(north)) - np.sin(np.radians(south)))


def ring(lon, lat):
    return np.column_stack(np.broadcast_arrays(lon, lat))


AROUND = np.arange(-180, 180, 20)
AREAS = {
    "the globe": ("globe", 4 * np.pi),
    "a box": ({"lat": (-5, 5), "lon": (190, 240)}, band(-5, 5, 50)),
    "a box across the date line": ({"lon": (170, -160)}, band(-90, 90, 30)),
    "a box from north to south": ({"lat": slice(60, 30)}, band(30, 60, 360)),
    "a band": (box(-180, -30, 180, 30), band(-30, 30, 360)),
    "a wide box": (box(-100, 0, 100, 10), band(0, 10, 200)),
    "a jump at 180": (Polygon([(170, 0), (-170, 0), (-170, 9), (170, 9)]), band(0, 9, 20)),
    "a jump at 0": (Polygon([(350, 0), (20, 0), (20, 9), (350, 9)]), band(0, 9, 30)),
    "beyond 180": (box(170, 0, 190, 9), band(0, 9, 20)),
    "in two parts": (box(170, 0, 180, 9) | box(-180, 0, -170, 9), band(0, 9, 20)),
    "a hole across the line": (
        Polygon(
            ring([160, -160, -160, 160], [0, 0, 30, 30]),
            [ring([175, -175, -175, 175], [5, 5, 9, 9])],
        ),
        band(0, 30, 40) - band(5, 9, 10),
    ),
    "around the north pole": (Polygon(ring(AROUND, 70)), band(70, 90, 360)),
    "around the south pole": (Polygon(ring(np.arange(0, 361, 30), -60)), band(60, 90, 360)),
    "a ring with a hole at the pole": (
        Polygon(ring(AROUND, 60), [ring(AROUND, 80)]),
        band(60, 80, 360),
    ),
    "a few metres": (
        box(10, 50, 10.0001, 50.0001) - box(10, 50, 10.00005, 50.0001),
        band(50, 50.0001, 5e-5),
    ),
}


@pytest.mark.parametrize("case", AREAS)
def test_a_regions_nodes_add_up_to_its_area(case):
    region, area = AREAS[case]
    assert points_of(region).weights.sum() == pytest.approx(area, rel=1e-6)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.floats(-360, 360), st.floats(-55, 55))
def test_any_polygon_has_its_geodesic_area_and_centroid(seed, lon, lat):
    rng, turns = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, 9, endpoint=False)
    points = [lon, lat] + rng.uniform(5, 30, (9, 1)) * ring(np.cos(turns), np.sin(turns))
    sites, (weights,), _ = points_of(Polygon(ring((points[:, 0] + 180) % 360 - 180, points[:, 1])))
    fine = shapely.get_coordinates(Polygon(points).segmentize(0.02))
    assert weights.sum() == pytest.approx(SPHERE.polygon_area_perimeter(*fine.T)[0], rel=1e-5)
    # By Green's theorem, the integral of the sine of latitude is one along the edge.
    moment = -np.trapezoid(np.sin(np.radians(fine[:, 1])) ** 2 / 2, np.radians(fine[:, 0]))
    assert weights @ sites.vectors[:, 2] == pytest.approx(moment, abs=1e-3 * weights.sum())


def test_a_geodataframe_is_reprojected_and_named():
    geopandas = pytest.importorskip("geopandas")
    shapes = [box(-1e6, -1e6, 1e6, 1e6), box(1e6, 0, 2e6, 5e5)]
    # Areas are true in Lambert's azimuthal projection. The first square holds the pole.
    frame = geopandas.GeoDataFrame(
        {"NAME": ["cap", "side"]}, geometry=shapes, crs="+proj=laea +lat_0=90 +R=6371000"
    )
    regions, labels = regions_of(frame, ())
    assert labels == ["cap", "side"]
    areas = [region.points(100).weights.sum() * 6371**2 for region in regions]
    assert_allclose(areas, [4e6, 5e5], rtol=1e-3)
    with pytest.raises(ValueError, match="not in degrees"):
        regions_of(frame.set_crs(None, allow_override=True), ())


def test_a_masks_cells_count_by_their_area_on_a_grid_or_in_a_table():
    mask = (grid := ps.data.winds()[0]).lat + 0 * grid > 45
    assert points_of(mask).weights.sum() == pytest.approx(band(46.25, 90, 360))
    assert points_of(grid > -99).weights.sum() == pytest.approx(4 * np.pi)
    rows = mask.to_series()
    assert points_of(rows[rows]).weights.sum() == pytest.approx(band(46.25, 90, 360))
    made = ps.field(mask.values, lat=mask.lat, lon=mask.lon)
    for other in made, mask.to_dataset(name="sea"), rows.rename("sea").reset_index():
        assert points_of(other).weights.sum() == pytest.approx(band(46.25, 90, 360))
    assert points_of(made * 2).weights.sum() == 2 * mask.sum()
    with pytest.raises(TypeError, match="do not say where they lie"):
        points_of(mask.values)
    with pytest.warns(UserWarning, match="pass mask > 0"):
        assert points_of(1.0 * mask).weights.sum() == mask.sum()


SCATTERED = ps.field(np.arange(50.0), **{k: x.round(1) for k, x in scatter(50, 1).items()})
WRONG = {
    "empty": [Polygon(), {"lat": (5, 5)}, SCATTERED * 0, ps.data.winds()[0] > 99, {}, []],
    "not a valid polygon": [
        Polygon([(0, 0), (9, 9), (9, 0), (0, 9)]),
        Polygon(ring([0, 9, 9], [0, 0, 9]), [ring([20, 29, 29], [0, 0, 9])]),
    ],
    "not in degrees": [box(4e5, 5e6, 5e5, 6e6), box(40, 100, 50, 120), {"lat": (0, 120)}],
    "negative weight in 3 rows": [SCATTERED - 3],
    "has no area": [shapely.Point(0, 0), shapely.LineString([(0, 0), (1, 1)])],
    'name is "globe"': ["Europe"],
    "two limits": [{"lat": 5}],
    'keys "lat" and "lon"': [{"latitude": (0, 5)}],
    "no grid's cells": [SCATTERED > 3],
}


@pytest.mark.parametrize(("message", "region"), [(k, x) for k, own in WRONG.items() for x in own])
def test_a_wrong_region_is_refused(message, region):
    with pytest.raises(ValueError, match=message):
        regions_of(region, ())


def test_an_edge_that_could_go_either_way_gets_a_warning():
    with pytest.warns(UserWarning, match="spans 340 degrees"):
        assert points_of(box(-170, 0, 170, 9)).weights.sum() == pytest.approx(band(0, 9, 340))


def bounded():
    lat, lon = [-60.0, 5.0, 50.0], [0.0, 90.0, 200.0]
    dataset = xr.Dataset(
        {"t": (("lat", "lon"), np.arange(9.0).reshape(3, 3))}, {"lat": lat, "lon": lon}
    )
    dataset["lat_b"] = ("lat", "nv"), [[-90, -20], [-20, 30], [30, 90]]
    dataset["lon_b"] = ("lon", "nv"), [[340, 20], [20, 150], [150, 340]]
    dataset["lat"].attrs["bounds"], dataset["lon"].attrs["bounds"] = "lat_b", "lon_b"
    return dataset


def test_read_takes_cfs_bounds_through_a_selection(tmp_path):
    bounded().to_netcdf(tmp_path / "cells.nc")
    field = ps.read(tmp_path / "cells.nc", cells=True)
    expected = np.outer([band(-90, -20, 1), band(-20, 30, 1), band(30, 90, 1)], [40, 130, 190])
    assert_allclose(field["cell_area"], expected * 6371**2)
    assert set(field.coords) == {"lat", "lon", "cell_outline", "cell_area"}
    part = ps.read(tmp_path / "cells.nc", cells=True, select={"lon": slice(-170, 10)})
    assert_allclose(part["cell_area"], expected[:, [2, 0]] * 6371**2)
    assert "cell_area" not in ps.read(tmp_path / "cells.nc").coords


def test_read_takes_the_corners_of_a_mesh():
    corners = np.radians([[[179, -179, -179, 179], [0, 4, 4, 0]], [[0, 0, 2, 2], [0, 0, 2, 2]]])
    dataset = xr.Dataset(
        {
            "t": ("cell", [1.0, 2.0]),
            "x": (("cell", "nv"), corners[0]),
            "y": (("cell", "nv"), corners[1]),
        }
    )
    for name, values, bounds in ("lon", [180, 2], "x"), ("lat", [1, 1], "y"):
        dataset.coords[name] = "cell", np.radians(values), {"units": "radian", "bounds": bounds}
    areas = ps.read(dataset, var="t", cells=True)["cell_area"]
    assert_allclose(areas, [6371**2 * band(0, 2, width) for width in (2, 4)])


def test_read_takes_geojsons_polygons_at_several_times(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    shapes = [box(0, 0, 2, 2), Polygon([(5, 5), (9, 5), (9, 9)])]
    columns = {"year": [2001, 2001, 2002, 2002], "cases": [1, 2, 3, 4]}
    geopandas.GeoDataFrame(columns, geometry=shapes * 2, crs=4326).to_file(tmp_path / "a.geojson")
    field = ps.read(tmp_path / "a.geojson", var="cases", cells=True)
    assert field.values.tolist() == [[1, 2], [3, 4]]
    assert shapely.equals(shapely.from_wkt(field["cell_outline"].values), shapes).all()
    with pytest.raises(ValueError, match="cells=True"):
        ps.read(tmp_path / "a.geojson", var="cases")


def test_field_takes_regions_or_a_grids_own_cells():
    field = ps.field([1.0, 2.0], cells=[box(0, -5, 10, 5), {"lat": (-5, 5), "lon": (175, -175)}])
    assert_allclose([field.lat, abs(field.lon)], [[0, 0], [5, 180]], atol=1e-6)
    assert_allclose(field["cell_area"], band(-5, 5, 10) * 6371**2)
    grid = ps.field(np.eye(3), lat=[90, 60, 30], lon=[350, 0, 10], cells=True)
    assert_allclose(grid["cell_area"][:2, 1] / 6371**2, [band(75, 90, 10), band(45, 75, 10)])
    with pytest.raises(ValueError, match="1 cells for values"):
        ps.field([1.0, 2.0], cells=[box(0, 0, 1, 1)])
    with pytest.raises(TypeError, match="lat= and lon=, or else cells="):
        ps.field([1.0, 2.0])
    with pytest.raises(ValueError, match="no grid's cells"):
        ps.read(pd.DataFrame(scatter(50, 1) | {"value": np.arange(50.0)}), cells=True)
