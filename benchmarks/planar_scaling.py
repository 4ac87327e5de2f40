"""How the planar tests' time and memory grow with the number of sites, at default settings.

Usage: python benchmarks/planar_scaling.py

Time is the process's CPU time, the least of three calls where a call is short. Memory is how far
a call raises the peak resident size of a fresh process, so it counts the KD-trees too. Linux only.
"""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_sphere as ps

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
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for name, layout, counts in CASES:
            table = pd.DataFrame([pool.submit(measure, name, layout, n).result() for n in counts])
            table = table.join((table / table.shift()).add_suffix(" ratio"))
            print(
                f"\n{name}, {layout}\n{table.round(2).to_string(index=False, na_rep='')}",
                flush=True,
            )
