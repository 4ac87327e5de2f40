import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import pymc_sphere as ps
from tests.helpers import scatter, unit_vectors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LON = np.arange(-180, 180, 15)


def stretched(lat, edge):
    if edge is None:
        return lat
    pole = 90 * np.sign(edge)
    return pole + (lat - pole) * 180 / (90 - abs(edge))


def cubic(lat, lon, edge):
    """A potential with no symmetry, of degree 3 on the stretched sphere."""
    lat, lon = np.broadcast_arrays(stretched(lat, edge), lon)
    x, y, z = unit_vectors(lat.ravel(), lon.ravel()).T
    return (20 * x + 9 * y * z - 14 * z**3 + 11 * x * y * y + 5 * y).reshape(lat.shape)


def rows(edge, count=19):
    return (
        np.linspace(90, -90, count)
        if edge is None
        else np.linspace(edge, 90 * np.sign(edge), count)
    )


def gridded(function, lat, lon=LON, **options):
    values = function(lat[:, None], lon) * np.ones((len(lat), len(lon)))
    return ps.field(values, lat=lat, lon=lon, **options)


def differences(lat, lon, edge, radius):
    """Minus the gradient in mV/m, by central differences along great circles."""
    here, step = unit_vectors(lat, lon), 1e-6
    found = []
    for way in unit_vectors(0 * lat, lon + 90), unit_vectors(lat + 90, lon):
        ends = []
        for x, y, z in (here + step * way).T, (here - step * way).T:
            ends.append(cubic(*np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]), edge))
        volts, metres = 1e3 * (ends[0] - ends[1]), 2 * step * radius * 1e3
        found.append(-1e3 * volts / metres)
    return np.array(found)


@pytest.mark.parametrize("edge", [None, 45, -45, 60, -20])
@pytest.mark.parametrize("layout", ["grid", "sites"])
def test_the_field_matches_finite_differences(edge, layout):
    if layout == "grid":
        # The poles and the cap's edge are among the rows.
        potential = gridded(lambda lat, lon: cubic(lat, lon, edge), rows(edge))
        lat, lon = (a.ravel() for a in np.meshgrid(potential.lat, LON, indexing="ij"))
    else:
        lat, lon = scatter(200, 1).values()
        if edge is not None:
            lat = ps.ionosphere.unstretch(ps.field(lat, lat=lat, lon=lon), edge=edge).lat.values
        potential = ps.field(cubic(lat, lon, edge), lat=lat, lon=lon)
    lmax = None if layout == "grid" else 4
    field = ps.ionosphere.electric_field(potential, edge=edge, radius=6400, lmax=lmax)
    expected = differences(lat, lon, edge, 6400)
    found = field[["east", "north"]].to_dataarray().values.reshape(2, -1)
    np.testing.assert_allclose(found, expected, atol=1e-8 * np.abs(expected).max(), rtol=0)
    assert field["east"].units == "mV/m"


def test_global_heating_matches_its_closed_form():
    # For V cos(lat) cos(lon), |E|² = (V/R)² (1 - x²). Over the sphere 1 - x² integrates to 8π/3.
    potential = gridded(
        lambda lat, lon: 3e4 * np.cos(np.radians(lat)) * np.cos(np.radians(lon)),
        rows(None),
        units="V",
    )
    heating = ps.ionosphere.joule_heating(potential, conductance=4)
    watts = 4 * (3e4 / 6.5e6) ** 2 * (1 - (potential / 3e4) ** 2)
    np.testing.assert_allclose(heating["local"], 1e3 * watts, atol=1e-11)
    np.testing.assert_allclose(heating["total"], 4 * 3e4**2 * 8 * np.pi / 3 / 1e9, rtol=1e-10)


@pytest.mark.parametrize("edge", [45, -45])
def test_heating_of_a_cap_matches_its_closed_form(edge):
    # For V cos 4θ the total is 2π Σ V² 16 ∫ sin² 4θ sin θ dθ, and the integral is (64 - 32√2)/126.
    potential = gridded(lambda lat, lon: 30 * np.cos(4 * np.radians(90 - abs(lat))), rows(edge))
    total = ps.ionosphere.joule_heating(potential, conductance=4, edge=edge)["total"]
    watts = 2 * np.pi * 4 * 3e4**2 * 16 * (64 - 32 * np.sqrt(2)) / 126
    np.testing.assert_allclose(total, watts / 1e9, rtol=1e-10)


@pytest.mark.parametrize(("layout", "tolerance"), [("grid", 1e-3), ("sites", 1e-2)])
def test_a_conductance_field_is_read_at_its_own_sites(layout, tolerance):
    def siemens(lat, lon):
        return (95 + lat) / 4 * (2 + np.cos(np.radians(2 * lon - 60)))

    def volts(lat, lon):
        return 30 * np.sin(4 * np.radians(90 + lat)) * np.cos(np.radians(lon - 30))

    def ring(theta):
        # Around a ring, (2 + cos 2φ) cos² φ integrates to 5π/2, and (2 + cos 2φ) sin² φ to 3π/2.
        north, east = 4 * np.cos(4 * theta), np.sin(4 * theta) / np.sin(theta)
        return (
            (5 + np.degrees(theta)) / 4 * (2.5 * north**2 + 1.5 * east**2) * np.pi * np.sin(theta)
        )

    conductance = gridded(siemens, np.arange(-30, -91, -2.0), np.arange(21, 381, 3), units="S")
    if layout == "sites":
        conductance = conductance.stack(site=["lat", "lon"])
    potential = gridded(volts, rows(-45))
    heating = ps.ionosphere.joule_heating(potential, conductance=conductance, edge=-45)
    watts = 3e4**2 * quad(ring, 0, np.pi / 4)[0]
    np.testing.assert_allclose(heating["total"], watts / 1e9, rtol=tolerance)
    uniform = ps.ionosphere.joule_heating(potential, conductance=1, edge=-45)["local"]
    ratio = (heating["local"] / uniform).sel(lat=-60, lon=[-165, 15, 60])
    np.testing.assert_allclose(ratio, siemens(-60, ratio.lon))


def test_times_and_masked_sites_keep_their_places():
    one = gridded(lambda lat, lon: cubic(lat, lon, 45), rows(45))
    one[5, 7] = np.nan
    both = ps.field([one, 2 * one], lat=one.lat, lon=one.lon)
    conductance = ps.field(np.ones(both.shape) * [[[1]], [[3]]], lat=one.lat, lon=one.lon)
    heating = ps.ionosphere.joule_heating(both, conductance=conductance, edge=45, lmax=3)
    assert heating["local"].isnull().equals(both.isnull())
    np.testing.assert_allclose(heating["total"][1], 12 * heating["total"][0])
    np.testing.assert_allclose(heating["local"][1], 12 * heating["local"][0])


@settings(derandomize=True, deadline=None, max_examples=15)
@given(edge=st.floats(5, 85), turn=st.floats(-180, 180), offset=st.floats(-1e3, 1e3))
def test_heating_survives_a_turn_a_mirror_and_an_offset(edge, turn, offset):
    north = gridded(lambda lat, lon: cubic(lat, lon, edge), rows(edge, 9))
    south = ps.field(north.values + offset, lat=-north.lat.values, lon=LON + turn)
    first = ps.ionosphere.joule_heating(north, conductance=2, edge=edge)
    second = ps.ionosphere.joule_heating(south, conductance=2, edge=-edge)
    np.testing.assert_allclose(second["total"], first["total"], rtol=1e-8)
    np.testing.assert_allclose(
        second["local"], first["local"], atol=1e-8 * first["local"].max().item()
    )
    whole = ps.ionosphere.stretch(south, edge=-edge)
    np.testing.assert_allclose(whole.lat, np.linspace(90, -90, 9), atol=1e-9)
    np.testing.assert_allclose(ps.ionosphere.unstretch(whole, edge=-edge).lat, south.lat)


def test_a_series_that_misses_the_potential_warns():
    potential = gridded(lambda lat, lon: cubic(lat, lon, 45), rows(45))
    with pytest.warns(UserWarning, match="raise lmax"):
        ps.ionosphere.electric_field(potential, edge=45, lmax=1)
    uneven = gridded(lambda lat, lon: cubic(lat, lon, None), rows(45)[1:])
    with pytest.warns(UserWarning, match="varies along the cap's edge"):
        ps.ionosphere.electric_field(uneven, edge=45)


def test_bad_input_is_explained():
    cap = gridded(lambda lat, lon: cubic(lat, lon, 45), rows(45))
    ones = cap * 0 + 1
    for potential, options, message in [
        (cap, {"edge": None}, "set edge"),
        (cap, {"edge": -45}, "negative for a southern cap"),
        (cap, {"edge": 90}, "edge must be"),
        (ps.ionosphere.stretch(cap, edge=45), {}, "the cap runs from 45 to 90"),
        (cap, {"lmax": 30}, "lower lmax"),
        (cap.assign_attrs(units="MV"), {}, "Convert it to kV"),
        (cap, {"radius": 0}, "radius must be"),
        (cap, {"conductance": -1}, "conductance, unless"),
        (cap, {"conductance": cap}, "negative or missing"),
        (cap, {"conductance": ones[10:]}, "conductance covers about"),
        (cap, {"conductance": ones.assign_coords(lat=-cap.lat)}, "conductance covers about 0%"),
        (cap, {"conductance": ones.expand_dims(time=[1, 2])}, "has times"),
    ]:
        with pytest.raises(ValueError, match=message):
            ps.ionosphere.joule_heating(potential, **{"conductance": 1, "edge": 45} | options)
