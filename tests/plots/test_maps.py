import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_sphere as ps
from tests.helpers import scatter


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def pixel(ax, lat, lon):
    if hasattr(ax, "projection"):
        return ax.transData.transform(ax.projection.transform_point(lon, lat, ccrs.PlateCarree()))
    return ax.transData.transform(np.radians([(lon + 180) % 360 - 180, lat]))


def redness(ax, lat, lon):
    """Read the drawn map at a place: positive for red, negative for blue, 0 for blank."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba(), dtype=int)[::-1]
    x, y = pixel(ax, lat, lon).astype(int)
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
    ax = ps.plots.plot_map(
        ps.field(np.tile(lon - 185.0, (3, 1)), lat=[0, 10, 20], lon=lon), projection="mollweide"
    )
    assert [redness(ax, 10, east) for east in (160, -150, 10)] == [-1, 1, 0]


def test_sites_are_dots_and_text_stays_text():
    field = ps.field([-1, 1], lat=[10, -40], lon=[310, 100], name="$x^$", units="m/s")
    ax = ps.plots.plot_map(field, title="$\\oops$", projection="mollweide", s=200)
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


@pytest.mark.parametrize(("projection", "sign"), [("north", 1), ("south", -1)])
def test_a_polar_view_shows_its_own_hemisphere_from_above(projection, sign):
    lat, lon = np.arange(-85, 90, 10), np.arange(15, 360, 30)
    red = (sign * lat[:, None] > 60) & (lon < 90)
    field = ps.field(np.where(red, 1, -1), lat=lat, lon=lon, name="$x^$", units="kV")
    ax = ps.plots.plot_map(field, projection=projection, cmap="RdBu_r")
    places = [(63, 70), (56, 70), (63, -70), (63, 110), (-4, 45)]
    assert [redness(ax, sign * north, east) for north, east in places] == [1, -1, -1, -1, 0]
    assert any(text.get_text().endswith(f"°{projection[0].upper()}") for text in ax.texts)
    assert ax.figure.axes[1].get_xlabel() == "$x^$ (kV)"


def test_a_region_across_the_date_line_fills_its_frame():
    lat, lon = np.arange(20.5, 60), np.arange(150.5, 220)
    field = ps.field(np.tile(lon - 185, (len(lat), 1)), lat=lat, lon=(lon + 180) % 360 - 180)
    ax = ps.plots.plot_map(field)
    area = 6371e3**2 * np.radians(70) * np.ptp(np.sin(np.radians([20, 60])))
    assert 0.5 < area / (np.ptp(ax.get_xlim()) * np.ptp(ax.get_ylim())) < 1
    assert [redness(ax, 43, east) for east in (163, -153)] == [-1, 1]


@pytest.mark.parametrize(
    ("lat", "lon", "kind", "centre"),
    [
        ((50, 90), (0, 360), "laea", 90),
        ((-90, -10), (0, 360), "laea", -90),
        ((-50, 90), (0, 360), "mollweide", 0),
        ((-20, 20), (120, 290), "eqearth", 0),
        ((30, 60), (-20, 40), "laea", 45),
        ((5, 5), (7, 7), "laea", 5),
    ],
)
def test_the_view_follows_the_sites_that_have_values(lat, lon, kind, centre):
    sites = scatter(50, 1, lat=lat, lon=lon)
    field = ps.field([*range(50), np.nan], lat=[*sites["lat"], -45], lon=[*sites["lon"], 200])
    ax = ps.plots.plot_map(field, ax=plt.subplots()[1])
    found = getattr(getattr(ax, "projection", None), "proj4_params", {"proj": ax.name})
    assert (found["proj"], found.get("lat_0", 0)) == (kind, pytest.approx(centre, abs=4))
    assert all(ax.bbox.contains(*pixel(ax, *x)) for x in zip(*sites.values(), strict=True))


def test_cartopys_axes_keep_their_projection_and_extent():
    ax = plt.figure().add_subplot(projection=ccrs.PlateCarree(180))
    ax.set_extent([150, 220, -20, 30], ccrs.PlateCarree())
    limits, lon = ax.axis(), np.arange(5, 360, 10)
    field = ps.field(np.tile(np.sign(lon - 180.0), (3, 1)), lat=[-10, 0, 10], lon=lon)
    assert ps.plots.plot_map(field, ax=ax, coastlines=True) is ax
    assert (ax.axis(), redness(ax, 3, 172), redness(ax, 3, -172)) == (limits, -1, 1)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_the_colour_bar_clears_the_longitudes(layout):
    figure, axes = plt.subplots(2, 2, layout=layout)
    ax = ps.plots.plot_map(ps.data.winds()[0, 45:57, 95:118], ax=axes[0, 0])
    figure.canvas.draw()
    labels = [x for x in ax.artists[0].bottom_label_artists if x.get_visible()]
    assert min(x.get_window_extent().y0 for x in labels) > figure.axes[-1].bbox.y1


@pytest.mark.parametrize(("low", "high", "limits"), [(-9, 23, (-9, 23)), (-7, 9, (-9, 9))])
def test_only_values_about_zero_get_a_centred_scale(low, high, limits):
    field = ps.field(np.linspace(low, high, 30), **scatter(30, 1))
    assert ps.plots.plot_map(field).collections[0].get_clim() == limits


@pytest.mark.parametrize(
    ("lat", "lon", "within"),
    [(46.38, 6.26, 4), (49.0, -110.0, 60), (-16.15, -179.95, 25)],
    ids=["Lake Geneva's shore", "the 49th parallel", "Fiji"],
)
def test_outlines_pass_through_known_places(lat, lon, within):
    field = ps.field([0, 1], lat=[lat - 1, lat + 1], lon=[lon - 1, lon + 1])
    ax = ps.plots.plot_map(field, coastlines=True)
    points = np.vstack([line.get_xydata() for line in ax.lines])
    place = ax.projection.transform_point(lon, lat, ccrs.PlateCarree())
    assert np.nanmin(np.linalg.norm(points - place, axis=1)) < 1000 * within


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
