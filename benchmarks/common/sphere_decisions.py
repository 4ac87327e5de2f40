"""What the spherical studies share: the tests' decisions at the 5% level, and a pool to run on."""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice

import numpy as np

import pymc_sphere as ps
from pymc_sphere._executors import map_tasks
from pymc_sphere.isotropy.spherical.statistics import tracy_widom_statistic

CRITICAL = ps.isotropy.tracy_widom.isf(0.05)


def exceeds(statistic, copies, count, rng):
    """Decide as sphere_test would, but stop as soon as enough copies settle the decision."""
    null, enough = (copies.statistic(rng) for _ in range(count)), (count + 1) // 20
    return len(list(islice((value for value in null if value >= statistic), enough))) < enough


def published(innovations, regression, rng):
    return tracy_widom_statistic(innovations, regression.dof, rng) > CRITICAL


def _call(function, arguments):
    return function(*arguments)


def run_all(function, tasks, seed):
    """Yield function(*task, rng) for each task. WORKERS in the environment limits the processes."""
    streams = np.random.default_rng(seed).spawn(len(tasks))
    seeded = [(*task, rng) for task, rng in zip(tasks, streams, strict=True)]
    with ProcessPoolExecutor(int(os.environ.get("WORKERS", os.cpu_count()))) as pool:
        yield from map_tasks(partial(_call, function), seeded, pool)
