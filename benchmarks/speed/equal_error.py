"""The time to fit and predict beside GPBoost's, at each one's error against the exact answer.

Usage: python -m benchmarks.speed.equal_error FOLDER [NAME ...]

FOLDER holds jason3.csv.gz and heaton_modis.csv.gz. The reference is fitted with 192 neighbours, and
predicts from neighbourhoods of 1,024 places. No test value is read.
"""

import logging
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_sphere as ps
from benchmarks.common.machine import describe, table
from benchmarks.common.peers import gpboost_prediction
from benchmarks.speed.peer_speed import CASES, QUIET, field_of
from pymc_sphere._threads import loop_threads

# GPBoost's neighbours in the fit, those in predictions, and any inducing points.
SETTINGS = {
    "Jason-3": [(5, 100), (10, 100), (20, 100), (40, 100), (10, 100, 200)],
    "MODIS": [(5, 100), (10, 300), (5, 40, 100)],
}
# Ours are the default, and plain neighbours.
NEIGHBORS = "auto", 12, 24, 48
# The errors are taken at this many of the test sites.
SAMPLE = 1000


def fitted(train, timed, kappa, **options):
    model = ps.Matern(kappa=kappa, along=["time"] * timed, **options)
    return model.fit_mle(field_of(train, timed), **QUIET)


def predicted(fit, test, timed):
    where = {name: test[name] for name in ["lat", "lon", *["time"] * timed]}
    maps = fit.predict_summary(**where, noise=False, **QUIET)
    return maps["mean"].to_numpy(), maps["sd"].to_numpy()


def ours(neighbors, train, test, timed, kappa):
    return predicted(fitted(train, timed, kappa, neighbors=neighbors), test, timed)


def theirs(setting, train, test, timed, kappa):
    options = dict(
        zip(["num_neighbors", "num_neighbors_pred", "num_ind_points"], setting, strict=False)
    )
    options["gp_approx"] = "full_scale_vecchia" if len(setting) > 2 else "vecchia"
    return gpboost_prediction(
        train, test, timed=timed, kappa=kappa, threads=loop_threads(), **options
    )


def compare(label, folder):
    name, timed, kappa = CASES[label]
    rows = pd.read_csv(Path(folder, f"{name}.csv.gz"))
    train, test = (rows[rows["split"] == part] for part in ("train", "test"))
    sample = np.random.default_rng(1).choice(len(test), SAMPLE, replace=False)
    reference = fitted(train, timed, kappa, neighbors=192, refine=True)
    reference.plan.accuracy = reference.plan.accuracy._replace(size=1024)
    exact, sd = predicted(reference, test.iloc[sample], timed)

    def measure(job):
        start = time.perf_counter()
        errors = (job(train, test, timed, kappa)[0][sample] - exact) / sd
        return time.perf_counter() - start, np.sqrt(np.mean(errors**2))

    runs = {}
    for k, neighbors in enumerate(NEIGHBORS):
        seconds, error = runs[neighbors] = np.median(
            [measure(partial(ours, neighbors)) for _ in range(2)], axis=0
        )
        yield (
            label * (not k),
            f"`neighbors={neighbors!r}`",
            f"{error:.3f}",
            f"{seconds:.1f}",
            "",
            "",
        )
    for setting in SETTINGS[label]:
        seconds, error = measure(partial(theirs, setting))
        equal = min((own for own, least in runs.values() if least <= error), default=np.nan)
        ratios = (
            f"{seconds / runs['auto'][0]:.1f}",
            "" if np.isnan(equal) else f"{seconds / equal:.1f}",
        )
        words = ", ".join(map(str, setting))
        yield "", f"GPBoost: {words}", f"{error:.3f}", f"{seconds:.1f}", *ratios


if __name__ == "__main__":
    logging.disable(logging.INFO)
    lines = []
    for label in sys.argv[2:] or SETTINGS:
        for line in compare(label, sys.argv[1]):
            lines.append(line)
            print(*line, file=sys.stderr, flush=True)
    header = ["Data", "Method", "Error", "Seconds", "Over our default", "Over our quickest as good"]
    print(f"{describe()}. {loop_threads()} threads each.\n\n{table(header, lines)}")
