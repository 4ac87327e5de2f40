"""How long `ps.Needlet().fit(field)` takes with no options, and how well it predicts.

Usage: python -m benchmarks.speed.default_fit

The data are one month of the bundled zonal wind, shifted and scaled to mimic other units.
"""

import time

import numpy as np

import pymc_sphere as ps
from benchmarks.common.machine import describe, table

HELD_OUT = 250
GLOBE, NORTH_AMERICA = (-90, 90, 0, 360), (15, 70, 230, 300)
CASES = {
    "Global, near 288": (GLOBE, 800, 288, 3),
    "Global, near 1e5": (GLOBE, 800, 1e5, 200),
    "Global, near 1e-9": (GLOBE, 800, 1e-9, 1e-10),
    "North America": (NORTH_AMERICA, 400, 0, 1),
}


def run(region, count, offset, scale):
    south, north, west, east = region
    grid = ps.data.winds().sel(time="1988-01-01", lat=slice(south, north), lon=slice(west, east))
    cells = grid.stack(site=["lat", "lon"])
    area = np.cos(np.radians(cells.lat.values))
    order = np.random.default_rng(1).choice(cells.size, count + HELD_OUT, False, area / area.sum())
    picked = cells[order]
    field = ps.field(offset + scale * picked.values, lat=picked.lat.values, lon=picked.lon.values)
    held_out = field[:HELD_OUT]

    start = time.perf_counter()
    fit = ps.Needlet().fit(field[HELD_OUT:], random_seed=1, progressbar=False)
    seconds, summary = time.perf_counter() - start, fit.summary()
    scores = ps.score(fit.predict(lat=held_out.lat, lon=held_out.lon, rng=1), held_out)
    return [
        f"{count:,}",
        "{}-{}".format(*fit.model.levels),
        round(seconds),
        f"{summary['r_hat'].max():.3f}",
        f"{summary['ess_bulk'].min():,.0f}",
        f"{float(1 - scores['mspe'] / held_out.var()):.0%}",
        f"{float(scores['coverage'].sel(interval=0.9)):.0%}",
    ]


if __name__ == "__main__":
    print(f"{describe()}. Every core, one BLAS thread a chain.\n")
    header = ["Data", "Sites", "Levels chosen", "Seconds", "Largest R-hat", "Smallest ESS"]
    rows = [[name, *run(*case)] for name, case in CASES.items()]
    print(table([*header, "Variance explained", "90% coverage"], rows))
