"""The Matérn's time to fit and predict, beside GPBoost's for the same model on the same cores.

Usage: python -m benchmarks.speed.peer_speed FOLDER

FOLDER holds jason3.csv.gz and heaton_modis.csv.gz. Each package has made one small fit beforehand.
"""

import logging
import sys
import time
import warnings
from pathlib import Path
from statistics import median

import pandas as pd

import pymc_sphere as ps
from benchmarks.common.machine import describe, table
from benchmarks.common.peers import gpboost_prediction
from benchmarks.common.scoring import normal_scores
from pymc_sphere._threads import loop_threads

# The data, whether the model has time, and κ.
CASES = {
    "Jason-3": ("jason3", False, 1.5),
    "Jason-3 in time": ("jason3", True, 1.5),
    "MODIS": ("heaton_modis", False, 0.5),
}
# The last of GPBoost's counts of neighbours is its default.
PEERS, NEIGHBORS, QUIET = (5, 10, 20), (5, 10, 20, 48, 128), {"progressbar": False}
# A job is repeated this often, unless it has taken this many seconds.
ROUNDS, PATIENCE = 7, 30


def field_of(rows, timed):
    return ps.field(rows["value"], **{k: rows[k] for k in ["lat", "lon", *["time"] * timed]})


def ours(train, test, timed, kappa, neighbors):
    model = ps.Matern(kappa=kappa, along=["time"] * timed, neighbors=neighbors)
    where = {name: test[name] for name in ["lat", "lon", *["time"] * timed]}
    maps = model.fit_mle(field_of(train, timed), **QUIET).predict_summary(**where, **QUIET)
    return maps["mean"], maps["sd"] ** 2


def theirs(train, test, timed, kappa, neighbors):
    options = {"timed": timed, "kappa": kappa, "num_neighbors": neighbors}
    return gpboost_prediction(train, test, threads=loop_threads(), **options)


def measure(jobs, train, test, timed, neighbors):
    """Return each job's median seconds, and its CRPS. They take turns, to share the noise."""
    seconds, scores = {job: [] for job in jobs}, {}
    for _ in range(ROUNDS):
        for (method, kappa), own in seconds.items():
            if sum(own) < PATIENCE:
                start = time.perf_counter()
                found = method(train, test, timed, kappa, neighbors)
                own.append(time.perf_counter() - start)
                scores[method, kappa] = normal_scores(*found, test["value"])[0]
    return {job: (median(own), scores[job]) for job, own in seconds.items()}


def cell(run, peer=None):
    ratio = f" ({peer[0] / run[0]:.1f}×)" if peer else ""
    return f"{run[1]:.3f} in {run[0]:.{2 if run[0] < 10 else 0}f} s{ratio}"


def posterior(train, peers, **options):
    model, seconds = ps.Matern(**options), []
    for _ in range(3):
        start = time.perf_counter()
        summary = model.fit(field_of(train, False), draws=250, random_seed=1, **QUIET).summary()
        seconds.append(time.perf_counter() - start)
    ratios = (f"{median(seconds) / peers[count][0]:.1f}" for count in (PEERS[0], PEERS[-1]))
    figures = f"{summary['r_hat'].max():.3f}", f"{summary['ess_bulk'].min():.0f}"
    return [f"`{model}`", f"{median(seconds):.1f}", *ratios, *figures]


def main(folder):
    lines, posteriors = [], []
    for label, (name, timed, kappa) in CASES.items():
        rows, peers = pd.read_csv(Path(folder, f"{name}.csv.gz")), {}
        data = *(rows[rows["split"] == part] for part in ("train", "test")), timed
        for method in ours, theirs:
            method(data[0][::50], data[1][::50], timed, kappa, 5)
        for count in NEIGHBORS:
            first, jobs = count == PEERS[0], [(ours, kappa), (ours, "infer")]
            jobs += [(theirs, kappa)] * (count in PEERS)
            # GPBoost is slow to infer κ, and cannot with time.
            jobs += [(theirs, "infer")] * (first and not timed)
            runs = measure(jobs, *data, count)
            peer = peers[count] = runs.get((theirs, kappa)) or peers[PEERS[-1]]
            own = [cell(runs[job], peer) for job in jobs[:2]]
            other = [cell(runs[job]) for job in jobs[2:]] + ["", ""]
            lines.append([label * first, count, other[0], *own, other[1]])
            print(*lines[-1], file=sys.stderr, flush=True)
        if label == "Jason-3":
            settings = {"kappa": kappa, "neighbors": PEERS[0]}, {}
            posteriors = [posterior(data[0], peers, **options) for options in settings]
    print(f"{describe()}. {loop_threads()} threads each.\n")
    header = ["Data", "Neighbours", "GPBoost", "Ours", "Ours, κ inferred", "GPBoost, κ inferred"]
    print(table(header, lines), "\n")
    header = ["Posterior on Jason-3", "Seconds", "Over GPBoost's with 5", "With 20", "R-hat", "ESS"]
    print(table(header, posteriors))


if __name__ == "__main__":
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    main(sys.argv[1])
