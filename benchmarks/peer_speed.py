"""The Matérn's time to fit and predict, beside GPBoost's for the same model on the same cores.

Usage: python benchmarks/peer_speed.py FOLDER

FOLDER holds jason3.csv.gz and heaton_modis.csv.gz. Each package has made one small fit beforehand.
"""

import logging
import sys
import time
import warnings
from pathlib import Path

import pandas as pd
from machine import describe, table
from peers import gpboost_prediction
from scoring import normal_scores

import pymc_sphere as ps
from pymc_sphere._threads import loop_threads

# The data, whether the model has time, and κ.
CASES = {
    "Jason-3": ("jason3", False, 1.5),
    "Jason-3 in time": ("jason3", True, 1.5),
    "MODIS": ("heaton_modis", False, 0.5),
}
NEIGHBORS, DEFAULT, QUIET = (5, 10, 20), 48, {"progressbar": False}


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


def measure(method, train, test, *model):
    """Return the seconds and the CRPS."""
    start = time.perf_counter()
    found = method(train, test, *model)
    row = time.perf_counter() - start, normal_scores(*found, test["value"])[0]
    print(method.__name__, *model, *row, file=sys.stderr, flush=True)
    return row


def cell(run, peer=None):
    ratio = f" ({peer[0] / run[0]:.1f}×)" if peer else ""
    return f"{run[1]:.3f} in {run[0]:.{2 if run[0] < 10 else 0}f} s{ratio}"


def posterior(train, peer, **options):
    draws = options.pop("draws", 1000)
    model, start = ps.Matern(**options), time.perf_counter()
    summary = model.fit(field_of(train, False), draws=draws, random_seed=1, **QUIET).summary()
    seconds = time.perf_counter() - start
    figures = f"{summary['r_hat'].max():.3f}", f"{summary['ess_bulk'].min():.0f}"
    return [f"`{model}`", draws, f"{seconds:.1f}", f"{seconds / peer:.1f}", *figures]


def main(folder):
    lines, posteriors = [], []
    for label, (name, timed, kappa) in CASES.items():
        rows = pd.read_csv(Path(folder, f"{name}.csv.gz"))
        data = *(rows[rows["split"] == part] for part in ("train", "test")), timed
        for method in ours, theirs:
            method(data[0][::50], data[1][::50], timed, kappa, 5)
        peers = {count: measure(theirs, *data, kappa, count) for count in NEIGHBORS}
        for count in *NEIGHBORS, DEFAULT:
            peer, first = peers.get(count, peers[NEIGHBORS[-1]]), count == NEIGHBORS[0]
            own = [cell(measure(ours, *data, each, count), peer) for each in (kappa, "infer")]
            # GPBoost takes many minutes to infer κ with more neighbours, and cannot with time.
            free = cell(measure(theirs, *data, "infer", count)) if first and not timed else ""
            lines.append([label * first, count, cell(peer) * (count in peers), *own, free])
        if label == "Jason-3":
            settings = {"kappa": kappa, "neighbors": NEIGHBORS[0], "draws": 250}, {"draws": 250}
            quickest = min(peers.values())[0]
            posteriors = [posterior(data[0], quickest, **options) for options in settings]
    print(f"{describe()}. {loop_threads()} threads each.\n")
    header = ["Data", "Neighbours", "GPBoost", "Ours", "Ours, κ inferred", "GPBoost, κ inferred"]
    print(table(header, lines), "\n")
    header = ["Posterior on Jason-3", "Draws a chain", "Seconds", "Over GPBoost's", "R-hat", "ESS"]
    print(table(header, posteriors))


if __name__ == "__main__":
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    main(sys.argv[1])
