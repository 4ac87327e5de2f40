import numpy as np
import pytest
from scipy import integrate, special

import pymc_sphere as ps
from pymc_sphere.isotropy.spherical.tracy_widom import even_quantiles

law = ps.isotropy.tracy_widom


def test_published_quantiles_and_moments():
    np.testing.assert_allclose(law.ppf([0.9, 0.95, 0.99]), [0.4501, 0.9793, 2.0234], atol=5e-5)
    assert law.mean() == pytest.approx(-1.2065335745820, abs=1e-10)
    assert law.var() == pytest.approx(1.607781034581, abs=1e-10)


def test_it_agrees_with_the_painleve_equation():
    def slopes(s, y):
        q, slope, _, mass = y
        return slope, s * q + 2 * q**3, (q + mass) / 2, -(q**2)

    s = np.array([4.0, 2, 0, -2, -4])
    start = *special.airy(12)[:2], 0, 0
    path = integrate.solve_ivp(slopes, (12, -4), start, "DOP853", s, rtol=1e-12, atol=1e-24)
    np.testing.assert_allclose(law.logcdf(s), path.y[2], rtol=1e-6)


@pytest.mark.parametrize("s", [12, 14.9, 15.1, 100, 958.83, 1e7])
def test_the_far_tail_follows_its_asymptotic_series(s):
    z = 2 / 3 * s**1.5
    series = 1 - 41 / (72 * z) + 9241 / (10368 * z**2)
    expected = -z - np.log(4 * np.sqrt(np.pi) * s**0.75) + np.log(series)
    assert law.logsf(s) == pytest.approx(expected, abs=3 / z**3 + 1e-14 * z)


def test_the_inverses_and_the_ends():
    np.testing.assert_allclose(law.sf(law.isf([1e-200, 0.5])), [1e-200, 0.5], rtol=1e-9)
    np.testing.assert_allclose(law.cdf(even_quantiles(19)), np.arange(1, 20) / 20, atol=1e-5)
    left = law.cdf(np.linspace(-11, -6, 11))
    assert left[0] == 0
    assert np.all(np.diff(left) >= 0)
