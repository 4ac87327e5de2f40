import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_sphere as ps
from pymc_sphere.data.convention import sites_of
from pymc_sphere.isotropy.spherical.coefficients import projection_for
from pymc_sphere.sphere.areas import cell_areas
from pymc_sphere.sphere.harmonics import degrees_and_orders, harmonic_matrix
from pymc_sphere.sphere.sites import Sites
from tests.helpers import scatter

above_l_corr = pytest.mark.filterwarnings("ignore:lmax=.* is above")
GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(16)[0])).round(3).astype("f4")
GRIDS = {
    "poles": (np.linspace(-90, 90, 13), np.arange(24) * 15.0),
    "centred, descending": (np.arange(82.5, -90, -15), np.arange(-172.5, 180, 15)),
    "gaussian, odd, from 20": (GAUSSIAN, 20 + np.arange(25) * 14.4),
    "westward": (np.linspace(-90, 90, 14), np.arange(24)[::-1] * 15.0),
    "rolled": (np.linspace(-90, 90, 13), (np.arange(24) * 15.0 + 180) % 360),
    "uneven": (np.linspace(-90, 90, 13), np.arange(24) * 15 + 3 * np.sin(np.arange(24))),
}


def noise_on(lat, lon, times=2):
    values = np.random.default_rng(0).standard_normal((times, len(lat), len(lon)))
    return xr.DataArray(values, dims=("time", "lat", "lon"), coords={"lat": lat, "lon": lon})


def dense_estimator(projection):
    root = np.sqrt(projection.areas)
    design = harmonic_matrix(projection.sites, projection.l_reg)
    return np.linalg.pinv(design * root[:, None]) * root


@above_l_corr
@pytest.mark.parametrize("name", GRIDS)
def test_a_known_field_is_recovered_on_any_grid(name):
    field = noise_on(*GRIDS[name])
    lat, lon = np.radians(field.lat.astype(float)), np.radians(field.lon)
    field = 0 * field + 3 + np.cos(lat) ** 2 * np.sin(2 * lon) + 2 * np.sin(lat)
    found = ps.isotropy.harmonic_coefficients(field[0], lmax=3)
    expected = np.zeros(16)
    expected[[0, 2, 4]] = np.sqrt(np.pi * np.array([36, 16 / 3, 16 / 15]))
    assert found.sel(degree=2).sel(order=-2) == found[4]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_harmonics_are_selected_by_degree_and_order_at_once(tmp_path):
    field = noise_on(np.arange(-87.5, 90, 5), np.arange(0, 360, 5)).assign_coords(time=[7, 8])
    found = ps.isotropy.harmonic_coefficients(field, lmax=2)
    xr.testing.assert_identical(found.sel(degree=1, order=1), found[:, 3])
    assert found.sel({"degree": 0, "order": 0, "time": 8}) == found[1, 0]
    np.testing.assert_array_equal(found.sel(degree=slice(1, 2), order=0), found[:, [2, 6]])
    with pytest.raises(KeyError, match="No harmonic"):
        found.sel(degree=1, order=2)
    # Neither of these works with one index over both coordinates.
    assert (found.groupby("degree") - found.groupby("degree").mean()).shape == found.shape
    found.to_netcdf(tmp_path / "coefficients.nc")


@settings(derandomize=True, deadline=None, max_examples=15)
@given(rows=st.integers(5, 14), columns=st.integers(5, 20), start=st.floats(-180, 180))
def test_the_fft_equals_dense_least_squares_with_the_same_l_reg(rows, columns, start):
    field = noise_on(np.linspace(-90, 90, rows), start + np.arange(columns) * 360 / columns)
    projection, values = projection_for(field, None), field.values.reshape(2, -1)
    found = projection(values, projection.l_reg)
    np.testing.assert_allclose(found, dense_estimator(projection) @ values.T, atol=1e-9)


@pytest.fixture(scope="module", params=["grid", "sites"])
def projection(request):
    if request.param == "grid":
        return projection_for(noise_on(np.linspace(-80, 80, 9), np.arange(16) * 22.5 + 3), None)
    return projection_for(ps.field(np.arange(90.0), **scatter(90, 1)), None)


def test_l_reg_follows_the_condition_number(projection):
    def ratio(lmax):
        schmidt = harmonic_matrix(projection.sites, lmax)
        schmidt /= np.sqrt(2 * degrees_and_orders(lmax)[0] + 1)
        return 1 / np.linalg.cond(schmidt.T * projection.areas @ schmidt)

    assert ratio(projection.l_reg) > 0.001 > ratio(projection.l_reg + 1)


def test_estimates_and_leakage_equal_the_dense_ones(projection):
    estimator, top = dense_estimator(projection), 40
    harmonics, variances = harmonic_matrix(projection.sites, top), 1 / (1 + np.arange(top + 1)) ** 3
    response = estimator @ harmonics
    np.testing.assert_allclose(projection(harmonics.T, projection.l_reg), response, atol=1e-8)
    expected = (response - np.eye(*response.shape)) ** 2 @ variances[degrees_and_orders(top)[0]]
    np.testing.assert_allclose(np.hstack(list(projection.leakage(variances))), expected, rtol=1e-7)


def test_the_smaller_grids_of_table_1():
    coarse = noise_on(np.linspace(-90, 90, 20), np.arange(50) * 7.2)
    finer = noise_on(np.linspace(-90, 90, 73), np.arange(96) * 3.75)
    assert ps.isotropy.degree_limits(coarse) == (18, 6)
    assert ps.isotropy.degree_limits(finer, nu=1) == (47, 47)
    assert ps.isotropy.harmonic_coefficients(coarse).degree.max() == 6
    with pytest.warns(UserWarning, match="lmax=7 is above 6"):
        ps.isotropy.harmonic_coefficients(coarse, lmax=7)
    with pytest.raises(ValueError, match="Use lmax=18 or less"):
        ps.isotropy.harmonic_coefficients(coarse, lmax=19)


def test_a_cluster_or_repeats_do_not_make_a_network_regional():
    world, europe = scatter(600, 1), scatter(3000, 2, lat=(35, 70), lon=(-10, 40))
    for lat, lon in [np.append(world[k], europe[k]) for k in world], np.tile([*world.values()], 4):
        assert projection_for(ps.field(lat, lat=lat, lon=lon), None).l_reg > 10


def test_repeated_sites_share_their_cell():
    # An octahedron, with its north pole three times over and one corner nearly twice.
    lat, lon = np.array([[90, 90, 90, -90, 0, 0, 0, 0, 0], [0, 10, 99, 0, 0, 90, 180, 270, 1e-5]])
    shares = np.array([1 / 3, 1 / 3, 1 / 3, 1, 1 / 2, 1, 1, 1, 1 / 2])
    np.testing.assert_allclose(cell_areas(Sites(lat, lon)), shares * 4 * np.pi / 6, rtol=1e-6)


@pytest.mark.parametrize(
    ("cut", "share"),
    [({"lat": slice(0, 90)}, 50), ({"lat": slice(-60, 60)}, 87), ({"lon": slice(0, 90)}, 25)],
)
@pytest.mark.parametrize("flat", [False, True])
def test_a_region_is_refused_with_its_coverage(cut, share, flat):
    field = noise_on(np.linspace(-90, 90, 91), np.arange(180) * 2.0).sel(cut)
    if flat:
        field = ps.field(field.values.reshape(2, -1), **vars(sites_of(field)))
    with pytest.raises(ValueError, match=r"cover about \d+% .* need 95%") as error:
        ps.isotropy.harmonic_coefficients(field)
    assert int(str(error.value).split()[4][:-1]) == pytest.approx(share, abs=4)
