"""How the planar tests' time and memory grow with the number of sites, at default settings.

Usage: python -m benchmarks.speed.planar_scaling [FUNCTION ...]

Time is the process's CPU time, the least of three calls where a call is short. Memory is how far
a call raises the peak resident size of a fresh process, so it counts the KD-trees too. Linux only.
"""

import re
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_sphere as ps
from benchmarks.common.machine import describe, isolated

GRIDS, SCATTERED = (250**2, 500**2, 1000**2), (6250, 25_000, 100_000)
CASES = [
    ("guan_grid", "grid", GRIDS),
    ("lu_zimmerman", "grid", GRIDS),
    ("directional_variogram", "grid", GRIDS),
    ("guan_uniform", "scattered", SCATTERED),
    ("maity", "scattered", SCATTERED),
    ("randomness_test", "scattered", SCATTERED),
    ("directional_variogram", "scattered", SCATTERED),
]


def prepare(name, layout, count):
    rng, side = np.random.default_rng(1), round(count**0.5)
    if layout == "grid":
        values, x, y = rng.normal(size=(side, side)), np.arange(side), np.arange(side)
    else:
        values, x, y = rng.random((3, count))
    options = {"rng": 1} if name == "maity" else {}
    return partial(getattr(ps.isotropy, name), values, x=x, y=y, **options)


def megabytes(key):
    return int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(name, layout, count):
    prepare(name, layout, 400)()  # Imports are not the test's cost.
    call = prepare(name, layout, count)
    before, times = megabytes("VmRSS"), []
    while len(times) < 3 and sum(times) < 5:
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return {"sites": count, "seconds": min(times), "MB": megabytes("VmHWM") - before}


if __name__ == "__main__":
    print(describe())
    print("\n| Function | Largest size | CPU seconds | Peak MB | Time ratios | Memory ratios |")
    print("|---|---|---|---|---|---|")
    for name, layout, counts in CASES:
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        table = pd.DataFrame([isolated(measure, name, layout, count)[0] for count in counts])
        ratios = (table / table.shift())[1:].map("{:.1f}".format).agg(", ".join)
        side, last = round(counts[-1] ** 0.5), table.iloc[-1]
        size = f"{side:,} x {side:,}" if layout == "grid" else f"{counts[-1]:,} sites"
        cells = size, f"{last['seconds']:.1f}", f"{last['MB']:.0f}", ratios["seconds"], ratios["MB"]
        print(f"| `{name}`", *cells, sep=" | ", end=" |\n", flush=True)
