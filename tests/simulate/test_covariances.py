import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import eval_legendre, gamma, kv

from pymc_sphere.simulate import (
    AxialCovariance,
    CircleCovariance,
    IsotropicCovariance,
    LegendreMaternCovariance,
    SeparableCovariance,
    axial,
    formulas,
    legendre_check,
)
from tests.helpers import scatter, unit_vectors

P, Q = scatter(40, 1), scatter(40, 2)
PAIRS = P["lat"], Q["lat"], P["lon"] - Q["lon"]
ARC = np.arccos(np.sum(unit_vectors(**P) * unit_vectors(**Q), axis=1))


def as_printed(model, kernel, lat1, lat2, dlon, c1, c2, a, u, p):
    """Equations 4.6-4.13, with no rearranging."""
    x, y = np.radians(lat1 + 90), np.radians(lat2 + 90)
    t = (np.radians(dlon) + u * (x - y)) % (2 * np.pi)
    across = {
        "exponential": c2 - np.exp(-a * x) - np.exp(-a * y) + np.exp(-a * abs(x - y)),
        "inverse-multiquadric": c2
        - 1 / np.hypot(a, x)
        - 1 / np.hypot(a, y)
        + 1 / np.hypot(a, x - y),
        "stationary": np.exp(-a * abs(x - y)),
    }
    along = {
        1: (1 - p**2) / (1 - 2 * p * np.cos(t) + p**2),
        2: np.log(1 / (1 - 2 * p * np.cos(t) + p**2)),
        3: np.pi**4 / 90 - np.pi**2 * t**2 / 12 + np.pi * t**3 / 12 - t**4 / 48,
    }
    return c1 * across[kernel] * along[model]


@pytest.mark.parametrize("kernel", formulas.KERNELS)
@pytest.mark.parametrize("model", formulas.MODELS)
def test_axial_models_are_the_thesis_formulas(model, kernel):
    options = {"c1": 1.7, "c2": 2.5, "a": 0.6, "u": -1.3, "p": 0.7}
    cov = AxialCovariance(model=model, kernel=kernel, **options)
    assert_allclose(cov(*PAIRS), as_printed(model, kernel, *PAIRS, **options), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("exponential", lambda x: np.exp(-0.6 * x)),
        ("inverse-multiquadric", lambda x: 1 / np.hypot(0.6, x)),
    ],
)
def test_a_users_kernel_follows_proposition_4_1(name, own):
    options = {"c1": 1.7, "c2": 2.5, "u": -1.3, "p": 0.7}
    expected = as_printed(1, name, *PAIRS, a=0.6, **options)
    assert_allclose(AxialCovariance(kernel=own, **options)(*PAIRS), expected, atol=1e-12)


@pytest.mark.parametrize("own", [lambda x: np.exp(-(x**2)), lambda x: np.cos(3 * x), np.sinc])
def test_a_users_kernel_is_valid_at_the_least_c2_and_simulates(own):
    cov = AxialCovariance(kernel=own, c2=1)
    matrix = cov(P["lat"][:, None], P["lat"], P["lon"][:, None] - P["lon"])
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12
    lat = np.linspace(-90, 90, 19)
    for how in {"n_lon": 8}, {"lon": [0, 10], "max_order": 30}:
        draws = axial(cov, lat=lat, **how, size=2000, rng=1)[..., 0]
        assert_allclose(draws.var("time"), cov(lat, lat, 0), rtol=4 / np.sqrt(1000), atol=1e-9)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        (lambda x: 1 - np.exp(-x), "no covariance on the line"),
        (lambda x: 1.0 * (x < 1), "no covariance on the line"),
        (lambda x: 1.0, "a finite number for each angle"),
        (lambda x: np.where(x > 0, 1, np.nan), "zero included"),
        (lambda x: 2 * np.exp(-x), r"c2 must be a number in \[2, .*kernel\(0\)"),
    ],
)
def test_a_users_kernel_is_checked(own, message):
    with pytest.raises(ValueError, match=message):
        AxialCovariance(kernel=own)


@pytest.mark.parametrize("model", formulas.MODELS)
def test_longitude_spectra_are_the_fourier_coefficients(model):
    theta = np.arange(4096) * 2 * np.pi / 4096
    expected = np.fft.fft(formulas.longitude_model(model, theta, p=0.6)).real / 4096
    order = np.arange(-8, 9)
    assert_allclose(formulas.longitude_spectrum(model, order, p=0.6), expected[order], atol=1e-13)


def test_the_thesis_bound_on_c2_is_too_low_for_its_second_kernel():
    lat = np.linspace(-90, 90, 30)
    loose = as_printed(1, "inverse-multiquadric", lat[:, None], lat, 0, 1, 1, 0.5, 0, 0.5)
    assert np.linalg.eigvalsh(loose)[0] < -1
    with pytest.raises(ValueError, match=r"c2 must be a number in \[2, inf\)"):
        AxialCovariance(kernel="inverse-multiquadric", a=0.5, c2=1)
    tight = AxialCovariance(kernel="inverse-multiquadric", a=0.5, c2=2, u=0)
    assert np.linalg.eigvalsh(tight(lat[:, None], lat, 0))[0] > -1e-12


def test_separable_and_circle_covariances_take_the_short_way_round():
    cov = SeparableCovariance(variance=3, a=2, b=0.5)
    assert_allclose(cov(40, 10, [20, -20, 340, 380]), 3 * np.exp(-np.radians(2 * 20 + 0.5 * 30)))
    arc = np.radians(20)
    assert_allclose(CircleCovariance(variance=3, length_scale=2)([20, 340]), 3 * np.exp(-arc / 2))
    power = CircleCovariance(family="power", variance=3, length_scale=2, smoothness=0.5)
    assert_allclose(power([-20, 380]), 3 - np.sqrt(arc / 2))


# The family, its smoothness, its correlation, and Table 2's verdict.
TABLE_2 = [
    ("spherical", None, lambda x: (1 - 1.5 * x + 0.5 * x**3) * (x <= 1), True),
    ("exponential", None, lambda x: np.exp(-x), True),
    ("stable", 0.4, lambda x: np.exp(-(x**0.4)), True),
    ("stable", 1.0, lambda x: np.exp(-x), True),
    ("stable", 1.5, lambda x: np.exp(-(x**1.5)), False),
    ("power", 0.5, lambda x: 1 - x**0.5 / 4, True),
    ("power", 1.0, lambda x: 1 - x / 4, True),
    ("power", 1.1, lambda x: 1 - x**1.1 / 4, False),
    ("gaussian", None, lambda x: np.exp(-(x**2)), False),
    ("radon-2", None, lambda x: np.exp(-x) * (1 + x), False),
    ("radon-4", None, lambda x: np.exp(-x) * (1 + x + x**2 / 3), False),
    ("cauchy", None, lambda x: 1 / (1 + x**2), False),
    ("hole-effect", None, lambda x: np.sin(x) / x, False),
    ("matern", 0.5, lambda x: np.exp(-x), True),
    ("matern", 0.8, lambda x: 2**0.2 / gamma(0.8) * x**0.8 * kv(0.8, x), False),
]


@pytest.mark.parametrize(("family", "smoothness", "correlation", "valid"), TABLE_2)
def test_table_2(family, smoothness, correlation, valid):
    options = {"family": family, "smoothness": smoothness, "variance": 4, "length_scale": 1.5}
    arc, chord = IsotropicCovariance(**options), IsotropicCovariance(**options, distance="chordal")
    assert_allclose(arc(*PAIRS), 4 * correlation(ARC / 1.5), atol=1e-12)
    assert_allclose(chord(*PAIRS), 4 * correlation(2 * np.sin(ARC / 2) / 1.5), atol=1e-12)
    assert_allclose(arc([12, 90], [12, 90], [360, 77]), 4, rtol=1e-15)
    # The coefficients and the recorded verdict must each be right without the other.
    check = legendre_check(arc, lmax=100)
    assert (check.negative_degrees.size == 0) == (not check.known_invalid) == check.valid == valid
    assert legendre_check(chord, lmax=30).valid


def test_a_family_that_fails_only_at_high_degrees_is_not_passed():
    check = legendre_check(IsotropicCovariance(family="stable", smoothness=1.3), lmax=50)
    assert check.negative_degrees.size == 0
    assert not check.valid
    assert "not measurably by degree 50" in repr(check)


def test_legendre_coefficients_match_scalar_quadrature():
    def coefficient(n):
        term = lambda t: eval_legendre(n, np.cos(t)) * np.sin(t) / (1 + t**2)  # noqa: E731
        return (n + 0.5) * quad(term, 0, np.pi)[0]

    expected = np.array([coefficient(n) for n in range(21)])
    check = legendre_check(IsotropicCovariance(family=lambda x: 1 / (1 + x**2)), lmax=20)
    assert_allclose(check.coefficients, expected, atol=1e-11)
    assert list(check.negative_degrees) == list(np.flatnonzero(expected < 0)) != []


def test_a_narrow_covariance_is_not_stepped_over():
    check = legendre_check(IsotropicCovariance(family="spherical", length_scale=1e-3), lmax=3)
    # On a plane, the spherical model integrates to a² / 10 against r dr.
    assert_allclose(check.coefficients, (np.arange(4) + 0.5) * 1e-7, rtol=1e-5)


def test_legendre_matern_has_its_spectrum():
    cov = LegendreMaternCovariance(lmax=30, sigma=2, alpha=3, nu=0.7)
    degree = np.arange(31)
    spectrum = 4 / (9 + degree**2) ** 1.2
    assert_allclose(cov(*PAIRS), eval_legendre(degree, np.cos(ARC)[:, None]) @ spectrum)
    check = legendre_check(cov, lmax=40)
    assert_allclose(check.coefficients, np.pad(spectrum, (0, 10)), atol=1e-12)
    assert repr(check).startswith("Valid on the sphere as far as degree 40")


@pytest.mark.parametrize("cov", [AxialCovariance(), SeparableCovariance()])
def test_the_legendre_check_refuses_anisotropy(cov):
    with pytest.raises(ValueError, match="not isotropic"):
        legendre_check(cov)


@pytest.mark.parametrize("distance", ["great-circle", "chordal", None])
def test_the_power_family_s_least_variance_leaves_the_mean_none(distance):
    kind = IsotropicCovariance if distance else CircleCovariance
    options = {"family": "power", "smoothness": 0.5, "length_scale": 0.7}
    options |= {"distance": distance} if distance else {}
    with pytest.raises(ValueError, match="variance must be") as error:
        kind(**options)
    cov = kind(**options, variance=float(re.search(r"\[(.*), inf", str(error.value))[1]))
    mean = legendre_check(cov, lmax=0).coefficients[0] if distance else quad(cov, 0, 180)[0] / 180
    assert abs(mean) < 1e-9


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (AxialCovariance, {"model": 4}, "1, 2 or 3"),
        (AxialCovariance, {"model": True}, "1, 2 or 3"),
        (AxialCovariance, {"kernel": "4.9"}, "'exponential', 'inverse-multiquadric'"),
        (AxialCovariance, {"c1": 0}, "c1 .* above 0"),
        (AxialCovariance, {"c2": 0.99}, r"c2 .* \[1, inf\)"),
        (AxialCovariance, {"a": -1}, "a .* above 0"),
        (AxialCovariance, {"u": np.nan}, "u must be"),
        (AxialCovariance, {"p": 1}, r"p .* \(0, 1\)"),
        (AxialCovariance, {"p": "0.5"}, r"p .* \(0, 1\)"),
        (SeparableCovariance, {"b": 0}, "b .* above 0"),
        (IsotropicCovariance, {"family": "linear"}, "'spherical'"),
        (IsotropicCovariance, {"distance": "km"}, "'chordal'"),
        (IsotropicCovariance, {"family": "stable"}, r"smoothness .* \(0, 2\]"),
        (IsotropicCovariance, {"family": "stable", "smoothness": 2.1}, r"\(0, 2\]"),
        (IsotropicCovariance, {"smoothness": 1}, "has no smoothness"),
        (CircleCovariance, {"family": "power", "variance": 9, "smoothness": 1.5}, r"\(0, 1\]"),
        (CircleCovariance, {"family": "gaussian"}, "'exponential', 'power'"),
        (LegendreMaternCovariance, {"lmax": 5, "nu": 0}, "nu .* above 0"),
    ],
)
def test_invalid_parameters_are_refused_with_their_range(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(**options)


def test_the_thesis_s_angles_are_not_taken_for_latitudes():
    with pytest.raises(ValueError, match="between -90 and 90"):
        AxialCovariance()(10, 150, 0)
