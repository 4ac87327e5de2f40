"""Nothing depends on the coordinates' unit or origin, the values' scale, or the rows' order."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_sphere as ps
from tests.isotropy.planar.cases import LAGS, assert_matches, load

# The grid goes through the scattered tests too, since its sites fall on every kind of edge.
CASES = [
    ("guan_grid", "grid_a"),
    ("lu_zimmerman", "square_a"),
    *(
        (n, d)
        for n in ("guan_uniform", "maity", "randomness_test")
        for d in ("scatter_a", "grid_a")
    ),
]
changes = given(
    unit=st.floats(-6, 6).map(lambda power: 10**power),
    origin=st.tuples(st.floats(-1e4, 1e4), st.floats(-1e4, 1e4)),
    scale=st.sampled_from([1e-9, -1, 1e5]),
    order=st.integers(0, 100),
)
quick = settings(derandomize=True, deadline=None, max_examples=6, database=None)


def changed(data, unit, origin, scale, order):
    rows = np.random.default_rng(order).permutation(len(data["x"]))
    values, x, y = (data[key].to_numpy()[rows] for key in ("values", "x", "y"))
    return {
        "values": scale * (values + 288),
        "x": unit * (x + origin[0]),
        "y": unit * (y + origin[1]),
    }


def assert_same_verdict(first, second):
    names = [name for name in ("statistic", "pvalue", "cells", "n_windows") if hasattr(first, name)]
    assert_matches(second, {name: getattr(first, name) for name in names}, rtol=1e-7)


@pytest.mark.parametrize(("name", "source"), CASES)
@quick
@changes
def test_defaults(name, source, unit, origin, scale, order):
    test, data = getattr(ps.isotropy, name), load(source)
    options = {"n_resamples": 5, "rng": 1} if name == "maity" else {}
    other = changed(data, unit, origin, scale, order)
    assert_same_verdict(test(**data, **options), test(**other, **options))


@pytest.mark.parametrize("kernel", ["normal", "uniform", "epanechnikov"])
@quick
@changes
def test_sites_on_the_edges_of_kernels_and_windows(kernel, unit, origin, scale, order):
    def run(data, unit, origin):
        return ps.isotropy.guan_uniform(
            **data,
            lags=unit * LAGS,
            bandwidth=unit * (2 / 3 if kernel == "normal" else 1),
            kernel=kernel,
            xlim=unit * np.add(origin[0], (0, 23)),
            ylim=unit * np.add(origin[1], (0, 18)),
            cells=(23, 18),
        )

    data = load("grid_a")
    other = changed(data, unit, origin, scale, order)
    assert_same_verdict(run(data, 1, (0, 0)), run(other, unit, origin))


@pytest.mark.parametrize("source", ["grid_a", "scatter_a"])
@quick
@changes
def test_variograms(source, unit, origin, scale, order):
    data, options = load(source), {"bins": 6, "tolerance": 45}
    first = ps.isotropy.directional_variogram(**data, max_distance=6, **options)
    other = changed(data, unit, origin, scale, order)
    second = ps.isotropy.directional_variogram(**other, max_distance=6 * unit, **options)
    np.testing.assert_array_equal(first.pairs, second.pairs)
    np.testing.assert_allclose(first.semivariance * scale**2, second.semivariance, rtol=1e-8)
