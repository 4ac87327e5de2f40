import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sphere as ps
from pymc_sphere.data.samples import land_mask


def test_winds_have_trades_and_westerlies():
    wind = ps.data.winds()
    assert (wind.dims, wind.units) == (("time", "lat", "lon"), "m/s")
    assert "US Navy" in wind.source
    assert_array_equal(wind.lon, np.arange(144) * 2.5)
    assert_array_equal(wind.time, np.arange("1982-01", "1993-01", dtype="datetime64[M]"))
    assert wind.sel(lat=15, lon=200).mean() < -4
    assert wind.sel(lat=-50, lon=90).mean() > 4


def test_northward_wind_has_the_somali_jet():
    assert ps.data.winds("VWND").sel(lat=10, lon=55)[6::12].mean() > 6


def test_anomalies_remove_each_calendar_month():
    july = ps.data.winds()[6::12]
    assert_allclose(ps.data.winds(anomalies=True)[6::12], july - july.mean("time"), atol=1e-12)


def test_unknown_component():
    with pytest.raises(ValueError, match=r"UWND.*VWND"):
        ps.data.winds("u")


def test_land_mask():
    land = land_mask()
    assert set(np.unique(land)) == {0, 1}
    assert (land.sel(lat=30.5, lon=90.5), land.sel(lat=0.5, lon=200.5)) == (1, 0)
    assert land.weighted(np.cos(np.radians(land.lat))).mean() == pytest.approx(0.29, abs=0.01)


def test_the_relief_has_the_known_share_of_land_and_its_mean_height():
    # Land is 29% of the Earth, and with its ice sheets it is about 800 m high on average.
    floor, land = ps.data.relief(sea_floor=True), ps.data.relief()
    area = np.cos(np.radians(floor.lat))
    assert (floor > 0).weighted(area).mean() == pytest.approx(0.29, abs=0.01)
    assert land.where(land > 0).weighted(area).mean() == pytest.approx(800, abs=80)
    assert land.min() == 0 > floor.min()
