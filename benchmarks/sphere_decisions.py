"""What the spherical studies share: both tests' decisions at the 5% level, and a pool to run on."""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice

import numpy as np

import pymc_sphere as ps
from pymc_sphere._executors import map_tasks
from pymc_sphere.isotropy.spherical.rotation_null import Rotations
from pymc_sphere.isotropy.spherical.statistics import rotation_statistic, tracy_widom_statistic

CRITICAL = ps.isotropy.tracy_widom.isf(0.05)


def rejects(series, regression, rotations, rng):
    """Return the Tracy-Widom and the rotation test's decisions, as sphere_test would make them.

    The rotations stop as soon as enough have exceeded the statistic to settle the decision.
    """
    innovations = regression.fit(series)[0]
    published = tracy_widom_statistic(innovations, regression.dof, rng) > CRITICAL
    statistic, enough = rotation_statistic(innovations), (rotations + 1) // 20
    copies = Rotations.fitted(series, regression, rng)
    null = (copies.statistic(rng) for _ in range(rotations))
    exceeding = islice((value for value in null if value >= statistic), enough)
    return published, len(list(exceeding)) < enough


def _call(function, arguments):
    return function(*arguments)


def run_all(function, tasks, seed):
    """Yield function(*task, rng) for each task. WORKERS in the environment limits the processes."""
    streams = np.random.default_rng(seed).spawn(len(tasks))
    seeded = [(*task, rng) for task, rng in zip(tasks, streams, strict=True)]
    with ProcessPoolExecutor(int(os.environ.get("WORKERS", os.cpu_count()))) as pool:
        yield from map_tasks(partial(_call, function), seeded, pool)
