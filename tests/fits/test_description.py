"""What a fit prints."""

import functools
import warnings

import numpy as np
import pytest

import pymc_sphere as ps
from pymc_sphere.fits.description import quantities, to_digits
from tests.helpers import made_up_fit, matern_by_definition, needlet_field, unit_vectors


def ranges(model, field):
    state = made_up_fit(model, field, 2).state
    return {name: x.values[0] for name, x in quantities(state.plan, state.sets).items()}


@pytest.mark.parametrize("kappa", [0.3, 0.5, 1.5, 8.0])
def test_the_correlation_at_the_range_is_about_a_tenth(kappa):
    km = ranges(ps.Matern(kappa=kappa, priors={"length_scale": 0.15}), needlet_field(20, 0))
    there = {"lat": [0], "lon": [np.degrees(km["range (km)"] / 6371)]}
    assert 0.1 < matern_by_definition({"lat": [0], "lon": [0]}, there, kappa, 0.15).item() < 0.145


def test_each_direction_and_time_has_its_range():
    priors = {"length_scale": 0.2, "along_scale": [5, 3]}
    model = ps.Matern(kappa=0.5, along=["lat", "time"], priors=priors)
    found = ranges(model, needlet_field(20, 0, replicates=3))
    east, north = (
        np.degrees(found[f"range {x} (km)"] / 6371) for x in ("east-west", "north-south")
    )
    chords = np.linalg.norm(unit_vectors([0, north], [east, 0]) - [1, 0, 0], axis=1)
    # The exponential correlation is exp(-2) at its range.
    np.testing.assert_allclose(np.hypot(chords / 0.2, [0, north / 5]), 2)
    assert found["range in time"] == 6


def test_a_print_has_the_summarys_values_and_no_lengths_in_radii():
    fit = made_up_fit(ps.Matern(covariates="height"), needlet_field(20, 0), 50)
    rows = {line.split("  ")[0]: line.split() for line in str(fit).splitlines()}
    for name in "beta[height]", "sigma", "tau":
        expected = fit.summary().loc[name, ["mean", "sd"]].tolist()
        assert list(map(float, rows[name][1:3])) == pytest.approx(expected, abs=0.005)
    assert "range (km)" in rows
    assert "length_scale" not in str(fit)


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (4163.2, 730, "4,160"),
        (-0.0004, 0.2, "0.00"),
        (2.345e-9, 3e-11, "2.345e-09"),
        (0, 0, "0"),
        (8.216, 0, "8.22"),
    ],
)
def test_numbers_keep_the_digits_that_their_sd_supports(value, sd, text):
    assert to_digits(value, sd) == text


def test_a_warning_points_at_the_users_line_through_other_libraries():
    field = needlet_field(20, 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        functools.partial(ps.Matern().fit, field, draws=5, tune=5, chains=1, progressbar=False)()
        models = {"m": ps.GaussianNeedlet((0, 0))}
        ps.cross_validate(models, field, folds=2, draws=5, tune=5, progressbar=False)
    ours = [x for x in caught if issubclass(x.category, ps.ConvergenceWarning)]
    assert [x.filename for x in ours] == [__file__] * 2
