import numpy as np
import pytest
from matplotlib.figure import Figure

import pymc_sphere as ps
from tests.isotropy.planar.cases import LAGS, SCATTER, load, smooth_grid


@pytest.fixture
def ax():
    return Figure().add_subplot()


def region():
    axis = np.arange(20) / 10
    return ps.field(smooth_grid(20, 20, 1), lat=60 + axis, lon=axis, name="$x^$", units="m/s")


def test_each_direction_is_a_labelled_curve(ax):
    variogram = ps.isotropy.directional_variogram(region(), directions=(90, 0))
    assert ps.plots.plot_variogram(variogram, ax=ax, title="$\\oops$") is ax
    ax.figure.draw_without_rendering()
    curves = {line.get_label(): line.get_xydata().T for line in ax.lines}
    assert set(curves) == {"0°", "90°"}
    north = variogram.sel(direction=90).dropna("bin")
    np.testing.assert_array_equal(curves["90°"], [north.distance, north.semivariance])
    assert ax.get_xlabel() == "distance (km)"
    assert ax.get_ylabel() == "semivariance of $x^$, in (m/s)²"


def test_one_direction_can_be_selected(ax):
    variogram = ps.isotropy.directional_variogram(region()).sel(direction=45)
    assert [line.get_label() for line in ps.plots.plot_variogram(variogram, ax=ax).lines] == ["45°"]


def test_window_and_lags_are_to_scale(ax):
    data = load("scatter_a")
    ps.plots.plot_windows(ps.isotropy.guan_uniform(**data, **SCATTER | {"window": (4, 3)}), ax=ax)
    np.testing.assert_allclose(ax.patches[0].get_bbox().bounds, (6, 4, 4, 3))
    np.testing.assert_allclose([np.diff(line.get_xydata(), axis=0)[0] for line in ax.lines], LAGS)
    np.testing.assert_array_equal(ax.collections[0].get_offsets().T, [data["x"], data["y"]])


def test_a_grid_is_drawn_in_km_with_its_holes(ax):
    field = region()
    field[2, 5] = np.nan
    with pytest.warns(UserWarning, match="Dropped 1"):
        result = ps.isotropy.guan_grid(field)
    ps.plots.plot_windows(result, ax=ax).figure.draw_without_rendering()
    np.testing.assert_array_equal(ax.images[0].get_array().filled(np.nan), field)
    assert np.ptp(ax.get_ylim()) == pytest.approx(2 * 111.195, rel=1e-4)
    assert ax.get_xlabel() == "east of the centre (km)"
    assert ax.images[0].colorbar.ax.get_ylabel() == "$x^$ (m/s)"


def test_other_objects_are_refused():
    with pytest.raises(TypeError, match="directional_variogram"):
        ps.plots.plot_variogram(region())
    with pytest.raises(TypeError, match="guan_grid, guan_uniform or maity"):
        ps.plots.plot_windows(ps.isotropy.lu_zimmerman(region()))
