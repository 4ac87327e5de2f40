"""The needlet sampler's lead over nutpie, for several data sets and seeds.

    python -m benchmarks.speed.sampler_spread FILE.csv ...

Each case is as in sampler_speed.py. Its seed draws the 500 sites, and runs both samplers.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import pymc_sphere as ps
from benchmarks.common.machine import describe, table
from benchmarks.speed.sampler_speed import SITES, in_new_process, measure, ours, theirs
from benchmarks.speed.samplers import PARAMETRISATIONS

SEEDS = 1, 2


def compare(case):
    path, seed = case
    field = ps.read(path)
    field = field[np.random.default_rng(seed).choice(field.size, SITES, replace=False)]
    jobs = partial(ours, field, seed=seed), partial(theirs, field, PARAMETRISATIONS[0], seed=seed)
    first, second = (measure(in_new_process(job))[0] for job in jobs)
    ratios = [f"{ratio:.1f}" for ratio in first / second]
    print(
        line := [Path(path).stem, seed, f"{first[0]:.0f}", f"{second[0]:.2f}", *ratios],
        file=sys.stderr,
    )
    return line


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        lines = list(pool.map(compare, product(sys.argv[1:], SEEDS)))
    header = ["Data", "Seed", "ESS a second: ours", "nutpie's", "Ratio", "For the field"]
    print(f"{describe()}.\n\n{table([*header, 'For the time to an ESS of 400'], lines)}")
