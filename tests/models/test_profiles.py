import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_sphere as ps

LAT = np.linspace(-90, 90, 61)
knot_lists = st.lists(st.integers(-25, 85), max_size=4, unique=True)


def test_fans_simulation_basis_in_closed_form():
    # With one knot at the equator, the two end splines are the cubes of the distance from it.
    basis = ps.LatitudeSpline(knots=[0]).basis(lat=LAT)
    assert basis.shape == (61, 4)
    assert_allclose(basis[:, 3], np.maximum(-LAT / 90, 0) ** 3, atol=1e-14)
    assert_allclose(1 - basis.sum(axis=1), np.maximum(LAT / 90, 0) ** 3, atol=1e-14)
    assert_allclose(basis[:, 0], basis[::-1, 2], atol=1e-14)


@settings(derandomize=True, deadline=None)
@given(knot_lists)
def test_latitude_spline_spans_the_truncated_powers(knots):
    x = (90 - LAT) / 90
    powers = [x, x**2, x**3, *(np.maximum(x - (90 - k) / 90, 0) ** 3 for k in knots)]
    basis = ps.LatitudeSpline(knots=knots).basis(lat=LAT)
    assert basis.shape[1] == len(powers)
    assert_allclose(
        basis @ np.linalg.lstsq(basis, np.transpose(powers))[0], np.transpose(powers), atol=1e-9
    )


@settings(derandomize=True, deadline=None)
@given(knot_lists)
def test_natural_spline_spans_the_textbook_basis(knots):
    # Hastie, Tibshirani and Friedman, equations 5.4 and 5.5, which are linear beyond the boundary.
    x, xi = (90 - LAT) / 90, np.sort(90 - np.array([90, -30, *knots])) / 90
    d = [
        (np.maximum(x - k, 0) ** 3 - np.maximum(x - xi[-1], 0) ** 3) / (xi[-1] - k) for k in xi[:-1]
    ]
    textbook = np.transpose([x, *(dk - d[-1] for dk in d[:-1])])
    basis = ps.NaturalSpline(knots=knots, boundary=(-30, 90)).basis(lat=LAT)
    assert basis.shape == textbook.shape
    assert_allclose(basis @ np.linalg.lstsq(basis, textbook)[0], textbook, atol=1e-8)


def test_covariates_are_standardised():
    basis = ps.CovariateProfile("h").basis(lat=[0, 1], covariates={"h": [1000, 3000]})
    assert_allclose(basis, [[-1], [1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ps.LatitudeSpline(knots=[90]), "strictly between"),
        (lambda: ps.LatitudeSpline(knots=[0, 0]), "different latitudes"),
        (lambda: ps.LatitudeSpline(knots=[np.nan]), "different latitudes"),
        (lambda: ps.LatitudeSpline(knots=3), "list"),
        (lambda: ps.NaturalSpline(knots=[50], boundary=(0, 40)), "between 0 and 40"),
        (lambda: ps.NaturalSpline(boundary=(0, 120)), "boundary"),
        (lambda: ps.CovariateProfile(np.ones((5, 2))), "names of a field's coordinates"),
        (lambda: ps.CovariateProfile(["h"], scale=[0]), "above 0"),
        (lambda: ps.CovariateProfile(["h"], center=[0, 1]), "one number for each"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(ValueError, match=message):
        call()
