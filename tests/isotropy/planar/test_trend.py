import numpy as np
import pandas as pd
import pytest

import pymc_sphere as ps
from tests.helpers import outside_data


def truncated_powers(x, df):
    """The natural cubic splines of Hastie, Tibshirani and Friedman (2009), equations 5.4-5.5."""
    knots = np.quantile(x, np.linspace(0, 1, df + 1))
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    d = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([x, d[:, :-1] - d[:, -1:]])


@pytest.mark.parametrize("df", [1, 3])
def test_residuals_are_those_of_leaving_each_value_out(df):
    x, height, y = np.random.default_rng(1).normal(size=(3, 30))
    design = np.column_stack([np.ones(30), truncated_powers(x, df), truncated_powers(height, df)])
    expected = []
    for k in range(30):
        rest = np.delete(design, k, axis=0)
        slopes, (squares,), rank, _ = np.linalg.lstsq(rest, np.delete(y, k))
        leverage = design[k] @ np.linalg.solve(rest.T @ rest, design[k])
        expected.append(
            (y[k] - design[k] @ slopes) / np.sqrt(squares / (29 - rank) * (1 + leverage))
        )
    predictors = {"x": 1e6 * x, "height": height + 300}
    np.testing.assert_allclose(ps.isotropy.remove_trend(y, predictors, df=df), expected, atol=1e-8)
    plain = ps.isotropy.remove_trend(y, predictors, df=df, studentize=False)
    np.testing.assert_allclose(plain, y - design @ np.linalg.lstsq(design, y)[0], atol=1e-8)


def test_wellers_temperatures_leave_rs_residuals():
    names = "temperature", "residuals"
    data, theirs = (pd.read_csv(outside_data(f"planar/wrfg_{name}.csv")) for name in names)
    ours = ps.isotropy.remove_trend(data.value, {"x": data.x, "y": data.y})
    np.testing.assert_allclose(ours, theirs.value, atol=1e-9)


def test_a_grid_keeps_its_layout_and_its_gaps():
    region = ps.data.winds()[0, 30:40, 70:82]
    region = region.where(region.lat + region.lon > 170)
    found = ps.isotropy.remove_trend(region.T, {"lat": region.lat, "lon": region.lon})
    lon, lat = np.meshgrid(region.lon, region.lat)
    np.testing.assert_allclose(
        found.T, ps.isotropy.remove_trend(region.values, {"a": lat, "b": lon})
    )
    np.testing.assert_array_equal(found.T.isnull(), region.isnull())
    assert region.isnull().any()


X = np.arange(12.0)


@pytest.mark.parametrize(
    ("values", "predictors", "error", "message"),
    [
        (np.sin(X), [X], TypeError, "must be a dict"),
        (np.sin(X), {"x": X[1:]}, ValueError, r"'x' has shape \(11,\)"),
        (np.sin(X[:5]), {"x": X[:5]}, ValueError, "Lower df"),
        (2 * X, {"x": X}, ValueError, "no residuals"),
        (np.sin(X), {"x": np.where(X, X, np.inf)}, ValueError, "infinite"),
    ],
)
def test_bad_input(values, predictors, error, message):
    with pytest.raises(error, match=message):
        ps.isotropy.remove_trend(values, predictors)
