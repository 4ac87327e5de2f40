from itertools import product

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import pymc_sphere as ps
from pymc_sphere.isotropy.planar import pairs
from pymc_sphere.isotropy.planar.bootstrap import Blocks
from pymc_sphere.isotropy.planar.sample import read_sample
from pymc_sphere.isotropy.planar.windows import Region, Tiling
from tests.isotropy.planar.cases import (
    LAGS,
    SCATTER,
    assert_matches,
    load,
    pair_weights,
    subsampled,
)


def patchy():
    """Sites in 16 x 12 that leave one corner nearly empty, and repeat a site."""
    rng = np.random.default_rng(1)
    x, y, values = rng.random((3, 200)) * [[16], [12], [1]]
    x[0], y[0] = x[1], y[1]
    kept = (x > 6) | (y > 6) | (rng.random(200) < 0.1)
    return values[kept], x[kept], y[kept]


@pytest.mark.parametrize("kernel", pairs.KERNELS)
def test_guan_uniform_matches_the_definition(kernel, monkeypatch):
    monkeypatch.setattr(pairs, "_SITES_AT_ONCE", 50)
    values, x, y = patchy()

    def gamma(inside, bandwidth):
        squares = np.subtract.outer(values[inside], values[inside]) ** 2 / 2
        weights = [pair_weights(x[inside], y[inside], h, [bandwidth] * 2, kernel) for h in LAGS]
        return np.array([np.sum(w * squares) / w.sum() if w.any() else np.nan for w in weights])

    windows = [(i <= x) & (x < i + 4) & (j <= y) & (y < j + 4) for i, j in np.ndindex(13, 9)]
    estimates = [g for w in windows if w.sum() >= 4 and not np.isnan(g := gamma(w, 0.6)).any()]
    sizes = [16 * 0.6**2] * len(estimates)
    expected = subsampled(gamma(x > -1, 0.8), 192 * 0.8**2, estimates, sizes, 16 / 192)
    options = {"bandwidth": 0.8, "window_bandwidth": 0.6, "kernel": kernel}
    result = ps.isotropy.guan_uniform(values, x=x, y=y, **SCATTER, **options)
    assert_matches(result, expected)
    assert result.n_dropped_windows == 117 - len(estimates) > 0


def test_truncation_and_finite_correction():
    data = load("scatter_a") | SCATTER
    plain = ps.isotropy.guan_uniform(**data, truncation=3, finite_correction=False)
    corrected = ps.isotropy.guan_uniform(**data, truncation=3)
    assert corrected.statistic == pytest.approx(plain.statistic * (1 - 16 / 192))
    # A wider kernel averages more of the same pairs into both lags.
    narrow = ps.isotropy.guan_uniform(**data, truncation=0.5)
    assert np.ptp(plain.estimate) < np.ptp(narrow.estimate)


@pytest.mark.parametrize("options", [{}, {"kappa": 1.2}, {"bandwidth": 1.3}, {"bandwidth": (1, 2)}])
def test_maity_matches_the_definition(options):
    values, x, y = patchy()
    apart = ~np.eye(len(x), dtype=bool)
    rule = [np.subtract.outer(c, c)[apart].std(ddof=1) * apart.sum() ** -0.2 for c in (x, y)]
    widths = options.get("kappa", 1) * np.broadcast_to(options.get("bandwidth", rule), 2)
    products = np.outer(values - values.mean(), values - values.mean())
    weights = [apart * pair_weights(x, y, lag, widths, "epanechnikov") for lag in LAGS]
    result = ps.isotropy.maity(values, x=x, y=y, **SCATTER, **options, n_resamples=5, rng=1)
    estimate = [np.average(products, weights=w) for w in weights]
    assert_matches(result, {"estimate": estimate, "bandwidth": widths})


def test_maity_smooths_both_axes_alike_or_warns():
    values, x, y = np.random.default_rng(1).random((3, 400)) * [[1], [40], [10]]
    across, up = ps.isotropy.maity(values, x=x, y=y, n_resamples=5, rng=1).bandwidth
    assert across == up
    with pytest.warns(UserWarning, match=f"look anisotropic.*bandwidth={across:.4g}"):
        ps.isotropy.maity(values, x=x, y=y, lags=LAGS, n_resamples=5, rng=1)


@pytest.mark.parametrize("window", [(4, 4), (5, 7)])
def test_every_tile_of_a_resample_is_one_window_moved(window):
    _, x, y = patchy()
    sample = read_sample(np.arange(len(x)), x, y, None, None)
    tiling = Tiling.choose(Region.around(sample.points, (0, 16), (0, 12)), 99, (16, 12), window)
    points, labels = Blocks(sample, tiling).resample(np.random.default_rng(1))
    seen = 0
    for tile in product(range(0, 16, window[0]), range(0, 12, window[1])):
        size = np.minimum(window, np.subtract((16, 12), tile))
        inside = np.all((points >= tile) & (points < tile + size), axis=1)
        if inside.any():
            corners = sample.points[labels[inside].astype(int)] - points[inside] + tile
            corner = corners[0].round()
            assert np.allclose(corners, corner)
            assert np.all((corner >= 0) & (corner + window <= (16, 12)))
            source = np.all((sample.points >= corner) & (sample.points < corner + size), axis=1)
            assert sorted(labels[inside]) == np.flatnonzero(source).tolist()
        seen += inside.sum()
    assert seen == len(points) > 100


def test_pairs_come_in_bounded_batches_even_from_one_cluster(monkeypatch):
    monkeypatch.setattr(pairs, "_PAIRS_AT_ONCE", 2000)
    points = np.random.default_rng(1).standard_cauchy((400, 2))
    batches = list(pairs.nearby_pairs(KDTree(points), np.array([0.5, 0]), 1.5, 2))
    assert max(len(first) for first, _ in batches) <= 2000
    found = np.hstack(batches)
    expected = np.nonzero(cdist(np.add(points, [0.5, 0]), points) <= 1.5)
    np.testing.assert_array_equal(found[:, np.lexsort(found[::-1])], expected)
    assert found.shape[1] > 20_000


@pytest.mark.parametrize("given", [{}, {"cells": (32, 24)}, {"window": 3}])
def test_default_windows_hold_about_root_n_sites(given):
    values, x, y = np.random.default_rng(1).random((3, 2500)) * [[1], [4], [3]]
    result = ps.isotropy.guan_uniform(values, x=x, y=y, **given)
    assert 2500 * np.prod(np.divide(result.window, result.cells)) == pytest.approx(50, rel=0.25)


@pytest.mark.parametrize("name", ["guan_uniform", "maity"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": (17, 4)}, "no room to slide.*smaller window"),
        ({"window": (16, 12)}, "no room to slide"),
        ({"lags": 5 * LAGS}, "too small for the lag.*larger window"),
        ({"bandwidth": 1e-4}, r"No pair of sites lies near the lag \(1, 0\).*larger"),
        ({"bandwidth": 0}, "bandwidth must be a finite number above 0"),
        ({"xlim": (1, 16)}, "sites span.*Widen"),
        ({"ylim": 12}, "ylim must be two finite numbers"),
        ({"cells": (0, 3)}, "cells must be whole numbers"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(ps.isotropy, name)(**load("scatter_a") | SCATTER | options)


@pytest.mark.parametrize("name", ["guan_uniform", "maity"])
def test_a_large_window_warns(name):
    options = {"n_resamples": 5, "rng": 1} if name == "maity" else {}
    with pytest.warns(UserWarning, match=r"cover 42%.*smaller window"):
        getattr(ps.isotropy, name)(**load("scatter_a") | SCATTER | {"window": (10, 8)}, **options)


def test_errors_of_one_test():
    data = load("scatter_a")
    with pytest.raises(ValueError, match="'normal', 'epanechnikov'"):
        ps.isotropy.guan_uniform(**data, kernel="norm")
    with pytest.raises(ValueError, match=r"Σ is singular.*bandwidth"):
        ps.isotropy.guan_uniform(**data, kernel="uniform", bandwidth=100)
    with pytest.raises(ValueError, match=r"Σ is singular.*n_resamples"):
        ps.isotropy.maity(**data, n_resamples=2)
