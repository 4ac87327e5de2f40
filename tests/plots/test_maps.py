import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_sphere as ps


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def redness(ax, lat, lon):
    """Read the drawn map at a place: positive for red, negative for blue, 0 for blank."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba(), dtype=int)[::-1]
    x, y = ax.transData.transform(np.radians([lon, lat])).astype(int)
    return np.sign(pixels[y, x, 0] - pixels[y, x, 2])


@pytest.mark.parametrize("first", [-180, 0, 20])
@pytest.mark.parametrize("order", [1, -1])
def test_values_land_in_their_place(first, order):
    lat, lon = np.arange(-85, 90, 10)[::order], first + np.arange(0, 360, 10)
    values = np.sign(lat)[:, None] * np.sign(np.cos(np.radians(lon + 45)))
    ax = ps.plots.plot_map(ps.field(values, lat=lat, lon=lon))
    places = [(15, -50), (-15, -50), (15, 100), (15, 177), (15, -177)]
    assert [redness(ax, *place) for place in places] == [1, -1, -1, -1, -1]


def test_a_region_across_the_date_line_stays_there():
    lon = np.arange(150, 221, 10)
    ax = ps.plots.plot_map(ps.field(np.tile(lon - 185.0, (3, 1)), lat=[0, 10, 20], lon=lon))
    assert [redness(ax, 10, east) for east in (160, -150, 10)] == [-1, 1, 0]


def test_sites_are_dots_and_text_stays_text():
    field = ps.field([-1, 1], lat=[10, -40], lon=[310, 100], name="$x^$", units="m/s")
    ax = ps.plots.plot_map(field, title="$\\oops$", coastlines=True, s=200)
    assert [redness(ax, 10, -50), redness(ax, -40, 100)] == [-1, 1]
    assert ax.figure.axes[1].get_xlabel() == "$x^$ (m/s)"


def test_replicates_are_refused():
    with pytest.raises(ValueError, match="Select a time"):
        ps.plots.plot_map(ps.data.winds())
