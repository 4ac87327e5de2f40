import numpy as np
import pytest

import pymc_sphere as ps
from tests.helpers import scatter, unit_vectors


@pytest.mark.parametrize(("times", "unit"), [(12, 1), (70, 1), (70, 1e-12)])
def test_eofs_match_the_covariance_matrix(times, unit):
    rng = np.random.default_rng(1)
    values = unit * (288 + rng.normal(size=(times, 90)) * np.linspace(1, 4, 90))
    values[:, 0] = np.nan
    field = ps.field(
        values.reshape(times, 9, 10), lat=np.arange(50, 90, 4.5), lon=np.arange(10) * 36
    )
    eofs = ps.ionosphere.remove_eofs(field, modes=3)

    centred = (values - values.mean(axis=0))[:, 1:] / unit
    variances, vectors = np.linalg.eigh(centred.T @ centred)
    leading = vectors[:, :-4:-1]
    residual = eofs["residual"].values.reshape(times, -1) / unit
    np.testing.assert_allclose(residual[:, 1:], centred - centred @ leading @ leading.T, atol=1e-9)
    np.testing.assert_allclose(eofs["explained"], variances[:-4:-1] / variances.sum())
    patterns = eofs["pattern"].values.reshape(3, -1)[:, 1:]
    np.testing.assert_allclose(np.abs(patterns @ leading), np.eye(3), atol=1e-9)
    assert np.all(patterns.max(axis=1) > -patterns.min(axis=1))
    removed = eofs["time_mean"] + eofs["amplitude"].dot(eofs["pattern"])
    np.testing.assert_allclose(eofs["residual"] + removed, field)


def test_harmonics_are_removed_from_the_standardized_field():
    rng, sites = np.random.default_rng(2), scatter(60, 2)
    x, y, z = unit_vectors(**sites).T
    quadratics = np.column_stack([x**0, x, y, z, x * y, x * z, y * z, x * x, y * y])
    sd, values = np.exp(z), rng.normal(size=(3, 60))
    sd[0], values[1, 5:9] = 0, np.nan
    field = ps.field(values, **sites, units="kV")
    small = ps.ionosphere.remove_harmonics(field, lmax=2, profile=ps.field(sd, **sites))
    for before, after in zip(field.values, small.values, strict=True):
        used = np.isfinite(before) & (sd > 0)
        fitted = quadratics @ np.linalg.lstsq(quadratics[used], before[used] / sd[used])[0]
        np.testing.assert_allclose(after, before - sd * fitted, atol=1e-10)
    assert small.units == "kV"
    plain = ps.ionosphere.remove_harmonics(ps.field(3 + x * y * z, **sites))
    np.testing.assert_allclose(plain, 0, atol=1e-10)


def test_bad_input_is_explained():
    field = ps.field(np.random.default_rng(3).normal(size=(8, 20)), **scatter(20, 3))
    eofs, harmonics = ps.ionosphere.remove_eofs, ps.ionosphere.remove_harmonics
    for function, given, options, message in [
        (eofs, field[0], {}, "leave nothing of 1 time"),
        (eofs, field, {"modes": 7}, "lower modes"),
        (eofs, field.where(field < 1), {}, "at some times and not at others"),
        (eofs, field * 0 + 0.1, {}, "does not change"),
        (harmonics, field, {"lmax": 4}, "Lower lmax"),
        (harmonics, field, {"profile": field.std("time")[::-1]}, "same order"),
        (harmonics, field, {"profile": field[0]}, "negative or missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            function(given, **options)
