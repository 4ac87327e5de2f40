import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_sphere as ps
from tests.helpers import scatter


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


@pytest.mark.parametrize("projection", ["mollweide", "north"])
def test_a_dot_of_zero_shows_against_the_page(projection):
    def drawn(middle):
        field = ps.field([-1, middle, 1], lat=[10, 45, 70], lon=[310, 20, 100])
        canvas = ps.plots.plot_map(field, projection=projection).figure.canvas
        canvas.draw()
        return np.asarray(canvas.buffer_rgba(), dtype=int)

    # The dot's own colour is within 10 of white.
    assert np.abs(drawn(0) - drawn(np.nan)).max() > 50


@pytest.mark.parametrize("style", [{"lw": 2, "ec": "r"}, {"linewidths": 2, "edgecolors": "r"}])
def test_the_outline_of_the_dots_gives_way_to_any_spelling(style):
    dots = ps.plots.plot_map(ps.field([-1, 1], lat=[0, 9], lon=[0, 9]), **style).collections[0]
    assert (dots.get_linewidth().tolist(), dots.get_edgecolor().tolist()) == ([2], [[1, 0, 0, 1]])


def test_replicates_are_refused():
    with pytest.raises(ValueError, match="Select a time"):
        ps.plots.plot_map(ps.data.winds())


def azimuthal_redness(ax, places):
    """Read a drawn azimuthal map at rows of x and y."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba(), dtype=int)[::-1]
    x, y = ax.transData.transform(places).astype(int).T
    return np.sign(pixels[y, x, 0] - pixels[y, x, 2]).tolist()


@pytest.mark.parametrize(("projection", "sign"), [("north", 1), ("south", -1)])
def test_a_polar_view_shows_its_own_hemisphere_from_above(projection, sign):
    lat, lon = np.arange(-85, 90, 10), np.arange(15, 360, 30)
    red = (sign * lat[:, None] > 60) & (lon < 90)
    field = ps.field(np.where(red, 1, -1), lat=lat, lon=lon, name="$x^$", units="kV")
    ax = ps.plots.plot_map(field, projection=projection, coastlines=sign < 0)
    # East runs anticlockwise from the bottom in the north, and clockwise from the top in the
    # south. Latitude 60 is at the radius 2 sin(15°) = 0.518, and the equator at 1.414.
    ray = np.array([np.sin(1.2), -sign * np.cos(1.2)])
    places = [0.49 * ray, 0.55 * ray, 0.49 * ray * [-1, 1], 0.49 * ray * [1, -1], 1.45 * ray]
    assert azimuthal_redness(ax, places) == [1, -1, -1, -1, 0]
    assert f"60°{projection[0].upper()}" in [text.get_text() for text in ax.texts]
    assert ax.figure.axes[1].get_xlabel() == "$x^$ (kV)"


def test_a_regional_map_keeps_areas_and_fills_its_frame():
    lat, lon = np.arange(20.5, 60), np.arange(150.5, 220)
    field = ps.field(np.tile(lon - 185, (len(lat), 1)), lat=lat, lon=(lon + 180) % 360 - 180)
    ax = ps.plots.plot_map(field, projection="regional")
    corners = np.asarray(ax.collections[0].get_coordinates())
    a, b = corners[1:, 1:] - corners[:-1, :-1], corners[1:, :-1] - corners[:-1, 1:]
    areas = (a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]) / 2
    exact = np.radians(1) * np.diff(np.sin(np.radians(np.arange(20, 61))))
    np.testing.assert_allclose(areas / exact[:, None], 1, rtol=1e-3)
    assert 0.5 < areas.sum() / (np.ptp(ax.get_xlim()) * np.ptp(ax.get_ylim())) < 1
    assert azimuthal_redness(ax, [(-0.25, 0.03), (0.25, 0.03)]) == [-1, 1]
    assert "180°" in [label.get_text() for label in ax.get_xticklabels()]


@pytest.mark.parametrize(
    ("lat", "lon", "expected"),
    [
        ((50, 90), (0, 360), "north"),
        ((-90, -10), (0, 360), "south"),
        ((-20, 90), (0, 360), "globe"),
        ((0, 20), (0, 360), "globe"),
        ((30, 60), (-20, 40), "region"),
        ((5, 5), (7, 7), "region"),
    ],
)
def test_auto_follows_the_sites_that_have_values(lat, lon, expected):
    sites = scatter(50, 1, lat=lat, lon=lon)
    values = [*range(50), np.nan]
    field = ps.field(values, lat=[*sites["lat"], -45], lon=[*sites["lon"], 200])
    figure, plain = plt.subplots()
    ax = ps.plots.plot_map(field, projection="auto", ax=plain)
    labels = "".join(text.get_text() for text in ax.texts)
    found = "north" if "°N" in labels else "south"
    assert expected == ("globe" if ax.name == "mollweide" else "region" if ax.axison else found)
    assert len(figure.axes) == 2


def test_views_that_cannot_work_are_refused():
    winds = ps.data.winds()[0]
    globe = plt.figure().add_subplot(projection="mollweide")
    for field, options, message in [
        (winds, {"projection": "polar"}, "must be one of"),
        (winds, {"projection": "regional"}, "Select a region"),
        (winds.where(winds.lat > 0), {"projection": "south"}, "no values in that hemisphere"),
        (winds, {"projection": "north", "ax": globe}, "without a projection"),
    ]:
        with pytest.raises(ValueError, match=message):
            ps.plots.plot_map(field, **options)
