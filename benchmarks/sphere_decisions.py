"""What the spherical studies share: both tests' decisions at the 5% level, and a pool to run on."""

import os
from concurrent.futures import ProcessPoolExecutor
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

import pymc_sphere as ps
from pymc_sphere.isotropy.spherical.rotation_null import rotated_statistics
from pymc_sphere.isotropy.spherical.statistics import rotation_statistic, tracy_widom_statistic

CRITICAL = ps.isotropy.tracy_widom.isf(0.05)


def rejects(series, regression, rotations, rng):
    """Return the Tracy-Widom and the rotation test's decisions, as sphere_test would make them.

    The rotations stop as soon as enough have exceeded the statistic to settle the decision.
    """
    innovations = regression.fit(series)[0]
    published = tracy_widom_statistic(innovations, regression.dof, rng) > CRITICAL
    statistic, enough = rotation_statistic(innovations), (rotations + 1) // 20
    null = islice(rotated_statistics(series, regression, rng), rotations)
    exceeding = islice((value for value in null if value >= statistic), enough)
    return published, len(list(exceeding)) < enough


def _on_one_thread(function, task, seed):
    with threadpool_limits(1):
        return function(*task, np.random.default_rng(seed))


def run_all(function, tasks, seed):
    """Yield function(*task, rng) for each task. WORKERS in the environment limits the processes."""
    seeds = np.random.SeedSequence(seed).spawn(len(tasks))
    with ProcessPoolExecutor(int(os.environ.get("WORKERS", os.cpu_count()))) as pool:
        yield from pool.map(_on_one_thread, [function] * len(tasks), tasks, seeds)
