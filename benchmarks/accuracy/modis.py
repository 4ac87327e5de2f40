"""`ps.fit` on the satellite temperatures of Heaton et al. (2019).

Usage: python -m benchmarks.accuracy.modis FILE [METHOD ...] [--validate] [--scaling]

FILE is heaton_modis.csv.gz. --validate leaves the test set alone: it holds out the training pixels
under the clouds' mirror image. --scaling times random subsets of the training set instead.
"""

import argparse
import logging
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import pymc_sphere as ps
from benchmarks.common.machine import describe, table
from benchmarks.common.scoring import scores, written

QUIET = {"progressbar": False}
# The default chains would take hours here.
CHAINS = {"chains": 1, "tune": 20, "draws": 20, "random_seed": 1}
METHODS = {"mle": {"method": "mle"}, "mcmc": CHAINS}


def split(rows, validate):
    train = (rows["split"] == "train").to_numpy()
    if not validate:
        return rows[train], rows[~train]
    i, j = (np.unique(rows[name].round(5), return_inverse=True)[1] for name in ("lat", "lon"))
    cloud = np.ones((i.max() + 1, j.max() + 1), bool)
    cloud[i[train], j[train]] = False
    hidden = cloud[::-1][i, j]
    return rows[train & ~hidden], rows[train & hidden]


def run(train, test, method):
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    field, start = ps.field(train["value"], lat=train["lat"], lon=train["lon"]), time.process_time()
    fit = ps.fit(field, **METHODS[method], **QUIET)
    cost = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    row = [method, f"{len(train):,}", f"{cost[0]:.0f}", f"{cost[1]:.2f}"]
    return row if test is None else row + written(*scores(fit, test))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("methods", nargs="*", default=list(METHODS))
    parser.add_argument("--validate", action="store_true")
    parser.add_argument("--scaling", action="store_true")
    options = parser.parse_intermixed_args()
    train, test = split(pd.read_csv(options.file), options.validate)
    header, cases = ["Method", "Sites", "CPU seconds", "Peak GB"], [(train, test)]
    if options.scaling:
        cases = [(train.sample(size, random_state=1), None) for size in (10_000, 30_000, 100_000)]
    else:
        header += ["CRPS", "RMSE", "95% coverage"]
    # A process for each fit gives each its own peak of memory.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        rows = [pool.submit(run, *case, x).result() for x in options.methods for case in cases]
    print(f"{describe()}.\n\n{table(header, rows)}")
