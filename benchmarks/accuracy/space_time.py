"""`ps.fit` beside GPBoost, on a satellite's track and on drifting floats.

Usage: python -m benchmarks.accuracy.space_time FOLDER [METHOD ...]

FOLDER holds jason3.csv.gz and argo2016.csv.gz. Every method has one core. A gain's standard error
counts the values of each half hour of Jason-3, or of each 10° cell of Argo, as one draw.
"""

import argparse
import logging
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_sphere as ps
from benchmarks.common.machine import describe, table
from benchmarks.common.peers import gpboost_prediction
from benchmarks.common.scoring import averaged, normal_pointwise, pointwise, written

CASES = [("jason3", "split"), ("jason3", "split_block"), ("argo2016", "split")]


def ours(train, test, **options):
    field = ps.field(train["value"], lat=train["lat"], lon=train["lon"], time=train["time"])
    return pointwise(ps.fit(field, progressbar=False, **options), test, time=test["time"])


def theirs(train, test, kappa):
    return normal_pointwise(
        *gpboost_prediction(train, test, timed=True, kappa=kappa), test["value"]
    )


def gain(crps, rival, blocks):
    """Write the fall in the mean CRPS, with a standard error that allows for related values."""
    differences = rival - crps
    sums = pd.Series(differences - differences.mean()).groupby(np.asarray(blocks)).sum()
    return f"{differences.mean():.3f} ± {sums.std() * np.sqrt(len(sums)) / len(crps):.3f}"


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
        train, test = (rows[rows[split] == part] for part in ("train", "test"))
        cells = test["lat"] // 10 * 100 + test["lon"] % 360 // 10
        blocks, found, seconds = test["time"] // 1800 if name == "jason3" else cells, {}, {}
        for method in options.methods:
            start = time.process_time()
            found[method], seconds[method] = (
                METHODS[method](train, test),
                time.process_time() - start,
            )
            print(name, split, method, *averaged(*found[method]), file=sys.stderr, flush=True)
        rivals = [x[0] for method, x in found.items() if method.startswith("gpboost")]
        for method, own in found.items():
            ahead = ""
            if rivals and not method.startswith("gpboost"):
                ahead = gain(own[0], min(rivals, key=np.mean), blocks)
            lines.append(
                [name, split, method, *written(*averaged(*own)), ahead, f"{seconds[method]:.0f}"]
            )
    header = [
        "Data",
        "Split",
        "Method",
        "CRPS",
        "RMSE",
        "95% coverage",
        "Gain over GPBoost's better",
        "CPU seconds",
    ]
    print(f"{describe()}.\n\n{table(header, lines)}")
