from dataclasses import FrozenInstanceError
from itertools import product

import numpy as np
import pytest

import pymc_sphere as ps
from pymc_sphere.isotropy.planar.grid_lags import grid_hypothesis
from tests.isotropy.planar.cases import LAGS, assert_matches, load, smooth_grid, subsampled


def run(grid, step=(1, 1), **options):
    y, x = (np.arange(n) for n in grid.shape)
    return ps.isotropy.guan_grid(grid, x=step[0] * x, y=step[1] * y, **options)


def by_definition(grid, lags, window, own_pairs):
    z = {(i, j): v for (j, i), v in np.ndenumerate(grid) if not np.isnan(v)}
    anchors = [(i, j) for i, j in z if all((i + a, j + b) in z for a, b in lags)]

    def gamma(starts, ends):
        return [
            np.mean(
                [(z[i, j] - z[i + a, j + b]) ** 2 / 2 for i, j in starts if (i + a, j + b) in ends]
            )
            for a, b in lags
        ]

    members = list(z) if own_pairs else anchors
    low, box = np.min(members, axis=0), np.ptp(members, axis=0) + 1
    windows = [
        {(i, j) for i, j in members if 0 <= i - a < window[0] and 0 <= j - b < window[1]}
        for a, b in low + list(product(*map(range, box - window + 1)))
    ]
    least = np.median([len(w) for w in windows if w]) / 2
    windows = [w for w in windows if len(w) >= least]
    sizes = [len(w) for w in windows]
    size = len(z) if own_pairs else len(anchors) * grid.size / box.prod()
    estimates = [gamma(w, w if own_pairs else z) for w in windows]
    return subsampled(np.array(gamma(anchors, z)), size, estimates, sizes, np.mean(sizes) / size)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("own_pairs", [False, True])
@pytest.mark.parametrize("holes", [0, 0.08])
@pytest.mark.parametrize("lags", [LAGS, [(2, 0), (0, -2), (2, 1), (-1, 2)]])
def test_matches_the_definition(lags, holes, own_pairs):
    grid = smooth_grid(15, 18, 1)
    grid[np.random.default_rng(2).random(grid.shape) < holes] = np.nan
    result = run(grid, lags=lags, window=(5, 4), window_edge_correction=not own_pairs)
    assert_matches(result, by_definition(grid, lags, (5, 4), own_pairs))
    assert result.n_missing == np.isnan(grid).sum()


@pytest.mark.filterwarnings("ignore:Dropped")
def test_the_default_window_copes_with_half_the_cells_missing():
    holes = np.random.default_rng(1).random((40, 40)) < 0.5
    result = run(np.where(holes, np.nan, smooth_grid(40, 40, 1)))
    assert result.n_windows > 500


def test_finite_correction_is_only_a_factor():
    on, off = (run(smooth_grid(20, 20, 1), window=4, finite_correction=f) for f in (True, False))
    assert on.statistic == pytest.approx(off.statistic * (1 - 16 / 400))
    assert on.pvalue == off.pvalue


def test_redundant_contrasts_do_not_count():
    grid, rows = smooth_grid(20, 20, 1), [[2, -2, 0, 0], [0, 0, 1, -1], [1, -1, 1, -1]]
    assert_matches(run(grid, contrasts=rows), {"df": 2, "statistic": run(grid).statistic})
    assert run(grid, contrasts=rows[1]).df == 1


@pytest.mark.parametrize("sites", [400, 10_000, 1_000_000])
@pytest.mark.parametrize("ratio", [0.3, 0.5, 0.707, 0.77, 0.97, 1.0001, 1.5, 3.3])
def test_default_contrasts_vanish_under_isotropy_on_oblong_cells(ratio, sites):
    step = np.array([ratio, 1])
    hypothesis, _ = grid_hypothesis(None, None, step, sites)
    h = np.hypot(*(hypothesis.lags * step).T) / step.max()
    for gamma in h**0.5, 1 + h, h**1.5, h**2, 1 - np.exp(-h), 1 - (1 + h) * np.exp(-h):
        # A quarter of a contrast's standard error.
        assert np.all(np.abs(hypothesis.contrasts @ gamma) < 0.5 * gamma[-3] / np.sqrt(sites))


def test_a_latitude_longitude_grid_is_judged_in_km():
    lat, lon = 60 + np.arange(-40, 41) / 20, np.arange(160) / 20
    round_in_degrees = ps.field(smooth_grid(81, 160, 1), lat=lat, lon=lon)
    round_in_km = ps.field(smooth_grid(81, 160, 1, (1, 2)), lat=lat, lon=lon)
    assert ps.isotropy.guan_grid(round_in_degrees).pvalue < 0.001
    result = ps.isotropy.guan_grid(round_in_km)
    assert result.pvalue > 0.01
    assert result.step == pytest.approx((111.195 / 40, 111.195 / 20), rel=1e-3)
    assert "not square" in repr(result)


def test_unequal_lags_are_no_test_of_isotropy():
    with pytest.warns(UserWarning, match=r"lengths 1, 2.*no test of isotropy"):
        run(smooth_grid(20, 20, 1), step=(1, 2), lags=LAGS)


def test_verdict():
    result = ps.isotropy.guan_grid(**load("grid_a"), window=(4, 3))
    assert repr(result).startswith("Anisotropic: isotropy is rejected at the 5% level (p < 0.0035)")
    assert repr(run(smooth_grid(20, 20, 1))).startswith("No evidence against isotropy")
    assert 'null="simulation"' in repr(run(smooth_grid(10, 10, 1)))
    assert "simulation" not in repr(run(smooth_grid(40, 40, 1)))
    with pytest.raises(FrozenInstanceError):
        result.pvalue = 1
    with pytest.raises(ValueError, match="read-only"):
        result.estimate[0] = 1


def test_a_large_window_warns():
    with pytest.warns(UserWarning, match=r"unreliable.*smaller window"):
        run(smooth_grid(20, 20, 1), window=14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": (19, 4)}, "no room to slide.*18 x 19.*smaller window"),
        ({"window": (18, 18)}, "Too few windows.*smaller window"),
        ({"window": (2.5, 2)}, "whole numbers of cells"),
        ({"window": 1, "window_edge_correction": False}, "holds no pair.*larger window"),
        ({"lags": [(0.5, 0), (0, 0.5)]}, "whole steps.*spacing"),
        ({"lags": [(50_000, 0), (0, 50_000)]}, "count grid steps"),
        ({"lags": [(1, 0), (-1, 0)]}, "singular. Give each lag once"),
        ({"lags": [(0, 0), (1, 0)]}, "no direction"),
        ({"lags": LAGS[:3]}, "even number of lags, or contrasts"),
        ({"lags": [1, 2]}, "rows of finite"),
        ({"contrasts": [[1, -1]]}, "one column for each of the 4"),
        ({"contrasts": [1, -1, 0, 0], "step": (1, 2)}, "Give lags= with contrasts="),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        run(smooth_grid(20, 20, 1), **options)


@pytest.mark.parametrize("pattern", [lambda i, j: 288 + 0.1 * i + 0.7 * j, lambda i, j: np.sin(i)])
def test_a_singular_sigma_is_refused(pattern):
    with pytest.raises(ValueError, match=r"Σ is singular.*Remove any exact trend"):
        run(np.fromfunction(pattern, (20, 20)))
