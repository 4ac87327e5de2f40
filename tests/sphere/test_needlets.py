import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre

from pymc_sphere.sphere import NeedletFrame, harmonics, window
from pymc_sphere.sphere.sites import Sites
from tests.helpers import needlets_by_definition, outside_data, scatter, unit_vectors


def test_window_has_the_reference_values():
    expected = [0, 0, 0.3506669122, 0.7071067812, 1, 0.9365002492, 0.1265118576, 0]
    assert_allclose(window([0, 1 / 2, 5 / 8, 3 / 4, 1, 5 / 4, 15 / 8, 2]), expected, atol=1e-10)


@settings(derandomize=True, deadline=None)
@given(st.floats(1, 1000))
def test_squared_windows_sum_to_one(degree):
    assert np.sum(window(degree / 2.0 ** np.arange(12)) ** 2) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("level", "womersley"), list(enumerate([12, 48, 156, 564, 2148, 8388])))
def test_designs_are_symmetric_small_and_exact(level, womersley):
    nodes, t = NeedletFrame((level, level)).nodes[level], 2 ** (level + 2) + 1
    assert womersley <= len(nodes) <= 1.05 * womersley
    assert_allclose(np.linalg.norm(nodes, axis=1), 1, atol=1e-15)
    assert KDTree(nodes).query(-nodes)[0].max() == 0
    assert KDTree(nodes).query(nodes, 2)[0][:, 1].min() > 0.3 * np.sqrt(4 * np.pi / len(nodes))
    # Every harmonic up to degree t, summed directly, a block of nodes at a time.
    blocks = np.array_split(nodes, len(nodes) // 500 + 1)
    sums = sum(harmonics.harmonic_matrix(Sites.from_vectors(b), t).sum(axis=0) for b in blocks)
    assert np.abs(sums[1:]).max() * 4 * np.pi / len(nodes) < 1e-10
    # And, with no harmonics at all, the integral of the highest even power of a coordinate.
    height = nodes @ np.array([2, -3, 6]) / 7
    assert 4 * np.pi * np.mean(height ** (t - 1)) == pytest.approx(4 * np.pi / t, abs=1e-10)


def test_needlets_equal_their_definition():
    sites = scatter(20, 0)
    assert_allclose(
        NeedletFrame((0, 3)).evaluate(**sites), needlets_by_definition((0, 3), **sites), atol=1e-12
    )


@pytest.mark.parametrize("levels", [(0, 0), (0, 2), (2, 4), (5, 5)])
def test_needlet_products_equal_theorem_1(levels):
    frame, sites = NeedletFrame(levels), scatter(12, 1)
    variance = 3.0 ** -np.array(frame.levels)
    needlets = frame.evaluate(**sites)
    cosine = np.clip(unit_vectors(**sites) @ unit_vectors(**sites).T, -1, 1)
    theorem = sum(
        v * window(n / 2**j) ** 2 * (2 * n + 1) / (4 * np.pi) * eval_legendre(n, cosine)
        for j, v in zip(frame.levels, variance, strict=True)
        for n in range(2 ** (j + 1))
    )
    assert_allclose(needlets * 3.0**-frame.level @ needlets.T, theorem, atol=1e-10)
    angle = np.degrees(np.arccos(cosine))
    assert_allclose(frame.covariance(angle, variance=variance), theorem, atol=1e-10)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(0, 2**32), st.integers(0, 3))
def test_frame_is_tight(seed, last):
    # Levels 0 to J hold the degrees up to 2^J in full. With the constant they keep the norm.
    rng, frame = np.random.default_rng(seed), NeedletFrame((0, last))
    series = rng.normal(size=(2**last + 1) ** 2)
    sites, elsewhere = scatter(1200, rng), scatter(30, rng)
    coefficients = frame.analyze(
        harmonics.harmonic_matrix(Sites(**sites), 2**last) @ series, **sites
    )
    assert series[0] ** 2 + coefficients @ coefficients == pytest.approx(series @ series, rel=1e-10)
    expected = harmonics.harmonic_matrix(Sites(**elsewhere), 2**last, 1) @ series[1:]
    assert_allclose(frame.synthesize(coefficients, **elsewhere), expected, atol=1e-10)


def test_analysis_gives_inner_products():
    frame, (lat, lon, weight) = NeedletFrame((1, 2)), harmonics.gauss_legendre_grid(20)
    sites = {"lat": np.repeat(lat, len(lon)), "lon": np.tile(lon, len(lat))}
    x, y, z = unit_vectors(**sites).T
    values = np.array([x * y * z**3, y**4 - x])
    products = values * np.repeat(weight, len(lon)) @ needlets_by_definition((1, 2), **sites)
    assert_allclose(frame.analyze(values, **sites), products, atol=1e-12)


def test_gradient_matches_finite_differences():
    frame, sites, h = NeedletFrame((1, 3)), scatter(10, 2), 1e-4
    lat, lon = sites["lat"], sites["lon"]
    east, north = frame.gradient(**sites)
    along = frame.evaluate(lat=lat, lon=lon + h) - frame.evaluate(lat=lat, lon=lon - h)
    across = frame.evaluate(lat=lat + h, lon=lon) - frame.evaluate(lat=lat - h, lon=lon)
    assert_allclose(east, along / np.radians(2 * h) / np.cos(np.radians(lat))[:, None], atol=1e-6)
    assert_allclose(north, across / np.radians(2 * h), atol=1e-6)


@pytest.mark.parametrize("pole", [90, -90])
def test_gradient_at_a_pole_is_the_limit_along_its_meridian(pole):
    frame = NeedletFrame((2, 2))
    near = frame.gradient(lat=pole * (1 - 1e-9), lon=40)
    assert_allclose(frame.gradient(lat=pole, lon=40), near, atol=1e-6)


def test_own_nodes_from_a_file(tmp_path):
    turned = Rotation.from_rotvec([0.3, 0.2, 0.1]).apply(NeedletFrame((1, 1)).nodes[1].copy())
    np.savetxt(tmp_path / "nodes", turned)
    frame, sites = NeedletFrame((1, 2), nodes={1: tmp_path / "nodes"}), scatter(5, 3)
    ours, theirs = NeedletFrame((1, 2)).evaluate(**sites), frame.evaluate(**sites)
    assert not np.allclose(ours, theirs)
    assert_allclose(theirs @ theirs.T, ours @ ours.T, atol=1e-11)


def test_womersleys_files_are_read():
    names = {2: "ss017.00156", 3: "ss033.00564", 4: "ss065.02148"}
    frame = NeedletFrame((2, 4), nodes={j: outside_data(f"designs/{n}") for j, n in names.items()})
    assert frame.size == 2868
    assert np.sum(frame.evaluate(lat=12, lon=34) ** 2) == pytest.approx(frame.covariance(0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NeedletFrame((3, 2)), "first <= last"),
        (lambda: NeedletFrame(3), "first and the last"),
        (lambda: NeedletFrame((2, 3, 4)), "first and the last"),
        (lambda: NeedletFrame((2, 9)), "end at level 5"),
        (lambda: NeedletFrame((2, 2), nodes={3: np.eye(3)}), "keys"),
        (lambda: NeedletFrame((0, 0), nodes={0: np.eye(3)}), "not exact"),
        (lambda: NeedletFrame((0, 0), nodes={0: 2 * np.eye(3)}), "unit vectors"),
        (lambda: NeedletFrame((0, 0), nodes={0: np.eye(2)}), "rows of x, y, z"),
        (lambda: NeedletFrame((2, 2)).analyze(np.ones(20), **scatter(20, 0)), "only 20 of the 64"),
        (lambda: NeedletFrame((0, 0)).synthesize(np.ones(5), lat=0, lon=0), "12 entries"),
        (lambda: NeedletFrame((0, 1)).covariance(0, variance=[1, 2, 3]), "one for each"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_window_is_zero_within_rounding_of_its_ends():
    assert window([0.5 + 2e-16, 2 - 2e-15]).tolist() == [0, 0]
