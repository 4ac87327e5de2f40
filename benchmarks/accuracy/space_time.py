"""`ps.fit` beside GPBoost, on a satellite's track and on drifting floats.

Usage: python -m benchmarks.accuracy.space_time FOLDER [METHOD ...]

FOLDER holds jason3.csv.gz and argo2016.csv.gz. Every method has one core.
"""

import argparse
import logging
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

import pymc_sphere as ps
from benchmarks.common.machine import describe, table
from benchmarks.common.peers import gpboost_prediction
from benchmarks.common.scoring import normal_scores, scores, written

CASES = [("jason3", "split"), ("jason3", "split_block"), ("argo2016", "split")]


def ours(train, test, **options):
    field = ps.field(train["value"], lat=train["lat"], lon=train["lon"], time=train["time"])
    return scores(ps.fit(field, progressbar=False, **options), test, time=test["time"])


def theirs(train, test, kappa):
    return normal_scores(*gpboost_prediction(train, test, timed=True, kappa=kappa), test["value"])


METHODS = {
    # One short chain is enough for a score.
    "mcmc": partial(ours, chains=1, tune=40, draws=40, cores=1, random_seed=1),
    "mle": partial(ours, method="mle"),
    "gpboost-0.5": partial(theirs, kappa=0.5),
    "gpboost-1.5": partial(theirs, kappa=1.5),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("methods", nargs="*", default=list(METHODS))
    options, lines = parser.parse_args(), []
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    for name, split in CASES:
        rows = pd.read_csv(options.folder / f"{name}.csv.gz")
        for method in options.methods:
            start = time.process_time()
            found = METHODS[method](rows[rows[split] == "train"], rows[rows[split] == "test"])
            lines.append(
                [name, split, method, *written(*found), f"{time.process_time() - start:.0f}"]
            )
            print(*lines[-1], file=sys.stderr, flush=True)
    header = ["Data", "Split", "Method", "CRPS", "RMSE", "95% coverage", "CPU seconds"]
    print(f"{describe()}.\n\n{table(header, lines)}")
