"""Agreement with what spTest 0.2.5 returns."""

import numpy as np
import pytest

import pymc_sphere as ps
from tests.isotropy.planar.cases import (
    CONTRASTS,
    SCATTER,
    SPTEST,
    assert_matches,
    form,
    load,
)

BANDWIDTHS = {"bandwidth": 0.7, "window_bandwidth": 0.85}


def expected(key, factor=1.0):
    figures = dict(SPTEST[key])
    figures["pvalue"] = figures.pop("pvalue_subsampling")
    if factor != 1:
        figures["statistic"] /= factor
        figures["pvalue_chi2"] **= 1 / factor  # With 2 df, p = exp(-statistic / 2).
        if "sigma" in figures:
            figures["sigma"] = factor * np.array(figures["sigma"])
    return figures


def scattered(name):
    if name == "scatter_a":
        return load(name) | SCATTER
    data = load("colorado_precipitation", "residual")
    limits = {f"{axis}lim": (data[axis].min() - 0.02, data[axis].max() + 0.02) for axis in "xy"}
    lags = [(0.6, 0), (0, 0.6), (0.45, 0.45), (-0.45, 0.45)]
    return data | limits | {"lags": lags, "cells": (16, 12), "window": (4, 3)}


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("wrfg_temperature", {"window": (4, 4)}),
        ("wrfg_residuals", {}),  # The default window is Weller's.
        ("grid_a", {"window": (4, 3)}),
        ("grid_a_all_pairs", {"window": (4, 3), "edge_correction": False}),
    ],
)
def test_guan_grid(key, options):
    result = ps.isotropy.guan_grid(**load(key.removesuffix("_all_pairs")), **options)
    assert_matches(result, expected(key))


@pytest.mark.parametrize(
    ("key", "kernel"),
    [
        ("scatter_a_norm", "normal"),
        ("scatter_a_ep", "epanechnikov"),
        ("scatter_a_cos", "cosine"),
        ("scatter_a_unif", "uniform"),
        ("colorado_guan", "normal"),
    ],
)
def test_guan_uniform(key, kernel):
    data = scattered(key.rpartition("_")[0])
    result = ps.isotropy.guan_uniform(**data, **BANDWIDTHS, kernel=kernel)
    assert_matches(result, expected(key, 0.85**2))


@pytest.mark.parametrize(("name", "theirs"), [("scatter_a", 400), ("colorado", 100)])
def test_maity(name, theirs):
    ours, figures = 300, SPTEST[f"{name}_maity"]
    result = ps.isotropy.maity(**scattered(name), n_resamples=ours, rng=1)
    assert_matches(result, {"estimate": figures["estimate"]})
    assert form(result.estimate, np.array(figures["sigma"])) == pytest.approx(figures["statistic"])

    # A sample covariance has variance (σii σjj + σij²)/resamples.
    noise = np.sqrt(1 / ours + 1 / theirs)
    for rows in np.eye(4), CONTRASTS:
        mine, other = (rows @ sigma @ rows.T for sigma in (result.sigma, figures["sigma"]))
        error = noise * np.sqrt(np.outer(np.diag(other), np.diag(other)) + other**2)
        assert np.all(np.abs(mine - other) < 3.5 * error)
    assert abs(np.log(result.statistic / figures["statistic"])) < 3 * np.sqrt(2) * noise
    assert result.pvalue == result.pvalue_chi2 == pytest.approx(np.exp(-result.statistic / 2))


def test_lu_zimmerman():
    result = ps.isotropy.lu_zimmerman(**load("square_a"))
    for name, p in SPTEST["square_a"].items():
        assert abs(getattr(result, name) - p) < 3 * np.sqrt(p * (1 - p) / 200_000)
    assert result.pvalue == 2 * result.pvalue_reflection
