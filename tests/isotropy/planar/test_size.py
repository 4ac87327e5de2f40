"""Rejection rates with default settings, on the benchmark's own fields."""

import numpy as np
import pytest
from scipy.stats import binom

import pymc_sphere as ps
from benchmarks.error_rates.planar_size import FIELDS, STUDIES, fields

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "design", "runs"),
    [
        ("guan_grid", "20 x 20", 100),
        pytest.param("lu_zimmerman", "20 x 20", 100, marks=slow),
        pytest.param("guan_uniform", "400 uniform", 50, marks=slow),
        pytest.param("guan_grid", "30 x 30 at 45°N", 400, marks=slow),
        pytest.param("maity", "400 uniform, 4:1", 100, marks=slow),
    ],
)
def test_size_and_power(name, design, runs):
    rng, test = np.random.default_rng(1), getattr(ps.isotropy, name)
    options = {"rng": rng} if name == "maity" else {}

    def rejections(field, runs):
        draws = fields(STUDIES[name][design], *FIELDS[field], runs, rng)
        return sum(test(values, **sites, **options).pvalue < 0.05 for values, sites in draws)

    assert rejections("range 3", runs) <= binom.ppf(0.999, runs, 0.05)
    assert rejections("anisotropic", 50) > binom.ppf(0.999, 50, 0.05)
