"""The global mean at 1,000 times, against a map of one time at 1°.

Usage: python -m benchmarks.speed.areas [CASE ...]

Each case runs in a process of its own. Times are CPU seconds on one core.
"""

import sys

import numpy as np

import pymc_sphere as ps
from benchmarks.accuracy.laplace import timed
from benchmarks.common.machine import describe, isolated, table
from pymc_sphere.sphere.sites import Sites

TIMES = 1000
GRID = {"lat": np.arange(-89.5, 90), "lon": np.arange(0.5, 360), "grid": True}
#: Each has a number of stations, a model, and the share of its values that are missing.
CASES = {
    "default": (100, None, 0.0),
    "matern": (30, ps.Matern(kappa=1.5, along=["time"]), 0.0),
    "matern, with gaps": (200, ps.Matern(kappa=1.5, along=["time"]), 0.3),
    "needlets": (100, ps.GaussianNeedlet((1, 2), time=ps.AR1()), 0.0),
    "replicates": (500, ps.Matern(kappa=1.5), 0.0),
}


def stations(count, missing):
    """Return an exponential field in space that keeps 0.7 of itself from one time to the next."""
    rng = np.random.default_rng(1)
    sites = Sites.from_vectors(rng.normal(size=(count, 3)))
    root = np.linalg.cholesky(np.exp(-sites.chords(sites) / 0.5))
    values = rng.normal(size=(TIMES, count)) @ root.T
    for step in range(1, TIMES):
        values[step] = 0.7 * values[step - 1] + 0.51**0.5 * values[step]
    values += 0.3 * rng.normal(size=values.shape)
    values[rng.random(values.shape) < missing] = np.nan
    months = np.arange("1940-01", "2024-01", dtype="M8[M]")[:TIMES].astype("M8[D]")
    return ps.field(values, lat=sites.lat, lon=sites.lon, time=months)


def measure(case):
    count, model, missing = CASES[case]
    field, quiet = stations(count, missing), {"progressbar": False}
    fitter = model.fit_mle if model else lambda x, **quiet: ps.fit(x, method="mle", **quiet)
    fit = timed(fitter, field, **quiet)[0]
    # A fit of replicates maps them all at once, so its map is that of a fit to the first.
    one, when = fit, {"time": field["time"].values[TIMES // 2]}
    if case == "replicates":
        one, when = timed(fitter, field[0], **quiet)[0], {}
    timed(one.predict_area, "globe", **when, **quiet)
    timed(one.predict_summary, lat=0, lon=0, **when, **quiet)
    map_seconds = timed(one.predict_summary, **GRID, **when, **quiet)[1]
    return map_seconds, timed(fit.predict_area, "globe", **quiet)[1]


if __name__ == "__main__":
    lines = []
    for name in sys.argv[1:] or CASES:
        (mapped, averaged), peak = isolated(measure, name)
        figures = f"{mapped:.1f}", f"{averaged:.1f}", f"{averaged / mapped:.1f}", f"{peak:.1f}"
        lines.append([name.capitalize(), CASES[name][0], *figures])
        print(*lines[-1], file=sys.stderr, flush=True)
    header = [
        "Case",
        "Stations",
        "One map (s)",
        "1,000 means (s)",
        "Ratio",
        "Peak with the fit (GB)",
    ]
    print(f"{describe()}.\n\n{table(header, lines)}")
