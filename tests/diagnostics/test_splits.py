import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

import pymc_sphere as ps
from pymc_sphere.diagnostics.splits import named_splits, own_splits
from pymc_sphere.sphere.sites import Sites
from tests.helpers import scatter


def splits_of(kind, sites, seed=1, **options):
    return named_splits(kind, Sites.from_degrees(**sites), np.random.default_rng(seed), **options)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.sampled_from(["random", "block", "strip"]),
    st.integers(150, 300),
    st.integers(2, 12),
    st.integers(0, 2**32),
)
def test_splits_partition_the_sites_whatever_their_order(kind, count, folds, seed):
    rng = np.random.default_rng(seed)
    # The first ten sites come twice, a turn of longitude apart.
    sites = {name: np.append(x, x[:10]) for name, x in scatter(count, rng).items()}
    sites["lon"][count:] -= 360
    order = rng.permutation(count + 10)
    plan = splits_of(kind, sites, seed, folds=folds)
    shuffled = splits_of(kind, {name: x[order] for name, x in sites.items()}, seed, folds=folds)
    assert len(plan) == folds
    for split, other in zip(plan, shuffled, strict=True):
        assert_array_equal(np.sum([split.train, *split.tests.values()], axis=0), 1)
        assert_array_equal(split.train[:10], split.train[count:])
        assert_array_equal(split.train[order], other.train)
    if kind != "strip":
        once = "short" if kind == "random" else "long"
        assert_array_equal(np.sum([split.tests[once] for split in plan], axis=0), 1)


@pytest.mark.parametrize("region", [{}, {"lat": (40, 50), "lon": (-10, 10)}])
def test_blocks_are_further_from_the_training_sites(region):
    sites = scatter(2000, 1, **region)
    vectors, split = Sites.from_degrees(**sites).vectors, splits_of("block", sites)[0]
    short, long = (
        cdist(vectors[split.tests[name]], vectors[split.train]).min(axis=1).mean()
        for name in ("short", "long")
    )
    # The middle of a square block of 100 sites is five spacings from its edge.
    assert long > 3 * short
    assert split.tests["long"].sum() == 400


@pytest.mark.parametrize(
    ("lon", "strip", "inside"),
    [
        (np.arange(0, 360, 10), None, [170, 180, 190]),
        (np.arange(-180, 180, 10), None, [-180, -170, 170]),
        (np.arange(0, 360, 10), (-15, 15), [0, 10, 350]),
        (np.arange(0, 360, 10), (345, 15), [0, 10, 350]),
        (np.arange(-15, 16), None, [-1, 0, 1]),
    ],
)
def test_the_strip(lon, strip, inside):
    plan = splits_of("strip", {"lat": 0 * lon, "lon": lon}, strip=strip, train_size=20, folds=2)
    for split in plan:
        assert_array_equal(lon[split.tests["long"]], inside)
        assert split.train.sum() == 20
    assert (plan[0].train != plan[1].train).any()


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("random", {"folds": 1}, "at least 2"),
        ("random", {"folds": 101}, "only 100 distinct"),
        ("block", {"blocks": 3}, "blocks must be .* at least 5"),
        ("block", {"blocks": 101}, "only 100 distinct"),
        ("strip", {"strip": 30}, "western and an eastern"),
        ("strip", {"strip": (7, 7)}, "holds 0 of 100"),
        ("strip", {"train_size": 100}, "outside the strip"),
        ("strip", {"train_size": 0.5}, "whole number"),
    ],
)
def test_bad_options(kind, options, message):
    with pytest.raises(ValueError, match=message):
        splits_of(kind, scatter(100, 1), **options)


GRID = ps.field(np.arange(6.0).reshape(2, 3), lat=[-40, 40], lon=[0, 100, 200])
NORTH = GRID.lat > 0


def test_own_masks_are_matched_by_name_and_follow_the_usable_sites():
    tests = {"west": (~NORTH & (GRID.lon < 50)).T, "east": GRID.values == 2}
    (split,) = own_splits([(NORTH, tests)], GRID, np.array([0, 2, 3, 5]))
    assert_array_equal([split.train, *split.tests.values()], [[0, 0, 1, 1], *np.eye(4)[:2]])


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (5, "list of pairs"),
        ([], "list of pairs"),
        ((NORTH, ~NORTH), "list of pairs"),
        ([(NORTH, GRID > 1)], "3 sites are in more than one"),
        ([(NORTH, GRID > 9)], "both to train on and to test"),
        ([(NORTH, {})], "both to train on and to test"),
        ([([3, 4, 5], [0, 1, 2])], "True or False"),
        ([(NORTH[::-1], ~NORTH)], "coordinates differ"),
        ([(NORTH.rename(lat="y"), ~NORTH)], "coordinates differ"),
    ],
)
def test_bad_masks(pairs, message):
    with pytest.raises(ValueError, match=message):
        own_splits(pairs, GRID, np.arange(6))
