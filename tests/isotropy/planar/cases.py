"""Data for the planar tests, and definitions that hold all pairs and share no code with them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from tests.helpers import outside_data

FIXTURES = Path(__file__).parent / "fixtures"
SPTEST = json.loads((FIXTURES / "sptest_results.json").read_text())
LAGS = np.array([(1, 0), (0, 1), (1, 1), (-1, 1)])
CONTRASTS = np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
SCATTER = {"lags": LAGS, "xlim": (0, 16), "ylim": (0, 12), "cells": (16, 12), "window": (4, 4)}


def load(name, column="value"):
    path = FIXTURES / f"{name}.csv"
    table = pd.read_csv(path if path.exists() else outside_data(f"planar/{name}.csv"))
    return {"values": table[column], "x": table.x, "y": table.y}


def smooth_grid(rows, columns, rng, widths=1.0):
    noise = np.random.default_rng(rng).normal(size=(rows, columns))
    return gaussian_filter(noise, widths, mode="wrap")


def form(estimate, sigma):
    contrast = CONTRASTS @ estimate
    return contrast @ np.linalg.solve(CONTRASTS @ sigma @ CONTRASTS.T, contrast)


def subsampled(estimate, size, windows, sizes, share):
    windows, sizes = np.array(windows), np.array(sizes)
    sigma = np.cov(windows.T, aweights=sizes, ddof=0) * sizes.mean() / (1 - share)
    statistic = size * form(estimate, sigma)
    beaten = [w * form(g, sigma) >= statistic for g, w in zip(windows, sizes, strict=True)]
    return {
        "estimate": estimate,
        "sigma": sigma,
        "statistic": statistic,
        "pvalue": np.mean(beaten),
        "n_windows": len(windows),
    }


def pair_weights(x, y, lag, bandwidths, kernel):
    u = (lag[0] - (x - x[:, None])) / bandwidths[0]
    v = (lag[1] - (y - y[:, None])) / bandwidths[1]
    shape = {
        "normal": lambda t: np.exp(-t * t / 2) * (abs(t) < 1.5),
        "epanechnikov": lambda t: np.maximum(1 - t * t, 0),
        "cosine": lambda t: np.cos(np.pi * t / 2) * (abs(t) < 1),
        "uniform": lambda t: 1.0 * (abs(t) <= 1),
    }[kernel]
    return shape(u) * shape(v)


def assert_matches(result, expected, rtol=1e-8):
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(result, name), value, rtol=rtol, err_msg=name)
