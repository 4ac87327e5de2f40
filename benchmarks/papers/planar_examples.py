"""Weller's two examples (2018, section 4), from the data to the verdict.

Usage: python -m benchmarks.papers.planar_examples FOLDER [PICTURE]

FOLDER holds wrfg_temperature.csv (x, y, value) and colorado_precipitation.csv (x, y, elevation,
log_precip), and spTest's own residuals: wrfg_residuals.csv, and the column `residual`.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_sphere as ps
from benchmarks.common.machine import table

iso = ps.isotropy


def examples(folder):
    """Yield a name, a test, its settings, the values, and what spTest 0.2.5 finds."""
    grid = pd.read_csv(folder / "wrfg_temperature.csv")
    sites = {"x": grid.x, "y": grid.y}
    settings, residuals = sites | {"window": 4}, iso.remove_trend(grid.value, sites)
    theirs = pd.read_csv(folder / "wrfg_residuals.csv").value
    yield "Temperatures", iso.guan_grid, settings, grid.value, grid.value, 0
    yield "Their residuals", iso.guan_grid, settings, residuals, theirs, 0.2

    rain = pd.read_csv(folder / "colorado_precipitation.csv")
    residuals = iso.remove_trend(rain.log_precip, {"elevation": rain.elevation})
    settings = {
        "x": rain.x,
        "y": rain.y,
        "lags": [(0.6, 0), (0, 0.6), (0.45, 0.45), (-0.45, 0.45)],
        "xlim": (rain.x.min() - 0.02, rain.x.max() + 0.02),
        "ylim": (rain.y.min() - 0.02, rain.y.max() + 0.02),
        "cells": (16, 12),
        "window": (4, 3),
    }
    widths = {"bandwidth": 0.7, "window_bandwidth": 0.85}
    yield "Rain's residuals", iso.guan_uniform, settings | widths, residuals, rain.residual, 0.046
    yield "Rain's residuals", iso.maity, settings, residuals, rain.residual, 0.022


if __name__ == "__main__":
    rows, shown = [], {}
    for name, test, settings, values, theirs, pvalue in examples(Path(sys.argv[1])):
        published, simulated = (
            test(values, **settings, null=null, rng=1) for null in ("published", "simulation")
        )
        found = (f"{x:.3f}" for x in (pvalue, published.pvalue, simulated.pvalue))
        rows.append([name, f"`{test.__name__}`", f"{np.abs(values - theirs).max():.0e}", *found])
        shown[name] = values
    header = ["Data", "Test", "Largest gap to spTest's values", "spTest's p", "Ours", "Simulated"]
    print(table(header, rows))
    if sys.argv[2:]:
        figure, axes = plt.subplots(1, len(shown), figsize=(13, 4.3), layout="constrained")
        for ax, (name, values) in zip(axes, shown.items(), strict=True):
            ps.plots.plot_qq(values, ax=ax, title=name)
        figure.savefig(sys.argv[2])
