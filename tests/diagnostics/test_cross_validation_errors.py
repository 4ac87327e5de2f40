"""The standard errors and the verdict, on scores that need no fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sphere as ps
from pymc_sphere.diagnostics.comparison import CrossValidation, clustered_error, regions
from pymc_sphere.diagnostics.scores import normal_errors
from pymc_sphere.diagnostics.splits import BLOCKS, named_splits
from pymc_sphere.sphere.sites import Sites
from tests.helpers import matern_by_definition, scatter


def result_of(losses, region):
    """Make a result whose CRPS are the `losses`, all at short range."""
    crps = xr.DataArray(list(losses.values()), {"model": list(losses)}, ("model", "point"))
    crps = crps.assign_coords(region=("point", region), range=("point", ["short"] * len(region)))
    index = pd.MultiIndex.from_product([losses, [0]], names=["model", "split"])
    fits = pd.DataFrame({"ess": np.nan, "r_hat": np.nan, "adequate": True}, index)
    return CrossValidation(dict.fromkeys(losses, ps.Matern()), crps.to_dataset(name="crps"), fits)


def test_equal_regions_give_the_paired_t_interval_of_their_means():
    rng = np.random.default_rng(1)
    a = rng.exponential(size=(8, 5))
    b = a + rng.normal(0.5, 0.3, a.shape)
    row = result_of({"b": b.ravel(), "a": a.ravel()}, np.repeat(range(8), 5)).compare().iloc[1]
    interval = stats.ttest_rel(b.mean(axis=1), a.mean(axis=1)).confidence_interval()
    assert row.name == ("short", "b")
    assert_allclose(row["difference"] + np.array([-1, 1]) * row["margin"], interval)


def test_unequal_regions_and_repeated_sites():
    sites, values = Sites.from_degrees(**scatter(53, 1)), np.random.default_rng(1).normal(size=53)
    region = regions(sites, BLOCKS)
    means = [values[region != k].mean() for k in range(5)]
    error = clustered_error(values, region)
    assert_allclose(error**2, 4 / 5 * np.sum((means - np.mean(means)) ** 2))
    again = np.tile(np.arange(53), 7)
    assert_allclose(clustered_error(values[again], regions(sites[again], BLOCKS)), error)


def test_verdicts():
    base, wobble = np.ones(10), np.tile([-0.1, 0.1], 5)
    losses = {"far": base + 1 + wobble, "best": base, "near": base + 0.01 + wobble}
    result = result_of(losses, np.arange(10))
    assert result.best == "best"
    assert result.verdict == (
        "At short range, best has the least CRPS, but cannot be told from near; it is clearly "
        "better than far."
    )
    del losses["near"]
    assert "best predicts best, clearly better than far" in result_of(losses, np.arange(10)).verdict
    assert "too few to judge" in result_of(losses, np.zeros(10, int)).verdict


@pytest.mark.parametrize("kind", ["random", "block", "strip"])
def test_intervals_cover_the_expected_difference_over_fresh_fields(kind):
    """Krige 400 Matérn fields with the true length scale and with a third of it."""
    rng, count, fields = np.random.default_rng(1), 500, 400
    where = scatter(count, rng)
    sites = Sites.from_degrees(**where)
    laws = [matern_by_definition(where, where, 1.5, s) + 0.01 * np.eye(count) for s in (0.3, 0.1)]
    values = np.linalg.cholesky(laws[0]) @ rng.standard_normal((count, fields))
    found = {"short": [], "long": []}
    for split in named_splits(kind, sites, rng):
        test, train, crps = np.flatnonzero(~split.train), split.train, []
        for law in laws:
            weights = np.linalg.solve(law[train][:, train], law[train][:, test]).T
            sd = np.sqrt(law.diagonal()[test] - (weights * law[test][:, train]).sum(axis=1))
            crps.append(normal_errors(weights @ values[train] - values[test], sd[:, None]).crps)
        for name, mask in split.tests.items():
            found[name].append((test[mask[test]], (crps[1] - crps[0])[mask[test]]))
    for name, parts in found.items():
        site, excess = map(np.concatenate, zip(*parts, strict=True))
        if len(site):
            region = regions(sites[site], BLOCKS)
            errors = np.array([clustered_error(column, region) for column in excess.T])
            miss = np.abs(excess.mean(axis=0) - excess.mean())
            covered = np.mean(miss < stats.t.ppf(0.975, region.max()) * errors)
            naive = np.mean(miss < 1.96 * stats.sem(excess))
            print(f"{kind}, {name}: {covered:.0%} covered; {naive:.0%} if taken as independent")
            # The manual warns that at long range a 95% interval is nearer a 90% one.
            rate = 0.95 if name == "short" else 0.9
            assert abs(covered - rate) < 3 * np.sqrt(rate * (1 - rate) / fields)
