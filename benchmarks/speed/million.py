"""A million scattered sites, through `ps.fit(method="mle")` and onto a map at 0.25°.

Usage: python -m benchmarks.speed.million [SITES]

The field is a sum of plane waves of many lengths. Its detail and its noise vary with place.
"""

import sys
import time

import numpy as np

import pymc_sphere as ps
from benchmarks.common.machine import describe, isolated, table
from benchmarks.common.scoring import normal_scores, written
from pymc_sphere.sphere.sites import Sites


def observe(lat, lon, noise):
    rng, vectors, total = np.random.default_rng(1), Sites(lat, lon).vectors, 0
    size = np.exp(0.6 * np.sin(4 * vectors[:, 0] + 3 * vectors[:, 2]))
    for frequency in np.geomspace(1, 600, 120):
        way = rng.normal(size=3)
        wave = np.cos(frequency * vectors @ way / np.linalg.norm(way) + rng.uniform(0, 7))
        total += wave * frequency**-0.6 * (size if frequency > 30 else 1)
    return total + 0.05 * size * noise.standard_normal(len(lat))


def run(count):
    rng, quiet = np.random.default_rng(2), {"progressbar": False}
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)
    field, start = ps.field(observe(lat, lon, rng), lat=lat, lon=lon), time.perf_counter()
    fit = ps.fit(field, method="mle", **quiet)
    fitted, lat, lon = time.perf_counter(), np.linspace(-90, 90, 721), np.arange(1440) / 4
    maps = fit.predict_summary(lat=lat, lon=lon, grid=True, **quiet)
    seconds = f"{fitted - start:.0f}", f"{time.perf_counter() - fitted:.0f}"
    truth = observe(np.repeat(lat, len(lon)), np.tile(lon, len(lat)), rng)
    scores = normal_scores(maps["mean"].values, maps["sd"].values ** 2, truth)
    return [f"{count:,}", *seconds, fit.converged, *written(*scores)[1:]]


if __name__ == "__main__":
    row, peak = isolated(run, int(sys.argv[1]) if sys.argv[1:] else 10**6)
    header = ["Sites", "Fit: seconds", "Map: seconds", "Converged", "RMSE", "95% coverage"]
    print(f"{describe()}.\n\n{table([*header, 'Peak GB'], [[*row, f'{peak:.1f}']])}")
