"""The worst cases of `ps.fit` on awkward data, against an exact stationary Matérn.

Usage: python -m benchmarks.accuracy.awkward FOLDER choosing|judging [--share FOLDER] [--splits N]

FOLDER holds other people's data, and --share is the usr/share of Debian's ferret-datasets and
libncarg-data. awkward_sets.py makes the data sets. Progress goes to the standard error, and
then a table with a row for each data set.
"""

import argparse
import logging
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import pymc_sphere as ps
from benchmarks.accuracy.awkward_sets import HALVES, KINDS, TESTS, data_set
from benchmarks.common.machine import table
from benchmarks.common.scoring import LEVELS, pinball_crps

# One short chain is enough for a score.
CHAIN = {"chains": 1, "tune": 60, "draws": 100, "cores": 1, "random_seed": 1}
METHODS = "Posterior", "Following its warnings", '`method="mle"`'
# A word of each warning, and the family that it recommends. A later one overrules an earlier.
REMEDIES = {"wild": "student_t", "skewed": "lognormal", "two values": "binomial"}
WORST_RATIO, LEAST_COVERAGE = 1.1, 0.8


def score(fit, test, covariates, zero=0, unit=1):
    """Return the CRPS and the 90% coverage, for each kind of test row. The fit may be recoded."""
    maps = fit.predict_summary(
        lat=test["lat"],
        lon=test["lon"],
        time=test.get("time"),
        covariates=test[covariates] if covariates else None,
        quantiles=[0.05, 0.95, *LEVELS],
        progressbar=False,
    )
    errors = zero + unit * maps["quantiles"].to_numpy() - test["value"].to_numpy()
    each = pinball_crps(errors[2:]), (errors[0] <= 0) & (errors[1] >= 0)
    return [[values[test["split"] == kind].mean() for kind in TESTS] for values in each]


def follow(family, field, test, covariates):
    """Score the posterior under the family that a warning named."""
    zero, unit = 0, 1
    if family == "binomial":
        zero, unit = float(field.min()), float(field.max() - field.min())
    options = {"family": family, "covariates": covariates, "progressbar": False, **CHAIN}
    return score(ps.fit((field - zero) / unit, **options), test, covariates, zero, unit)


def run(options, case):
    """Return scores with shape (method, score, test), the rival's first, and any remedies."""
    logging.disable(logging.INFO)
    scores, remedies = [], set()
    for split in range(options.splits):
        rows = data_set(*case, options, split)
        train, test = rows[rows["split"] == "train"], rows[rows["split"] != "train"]
        covariates = ["height"] if "height" in rows else []
        where = {"lat": train["lat"], "lon": train["lon"], "time": train.get("time")}
        field = ps.field(train["value"], **where, covariates=dict(train[covariates]))
        along = ["time"] if "time" in rows else []
        rival = ps.Matern(along=along, covariates=covariates, neighbors=None)
        fit = partial(ps.fit, field, covariates=covariates, progressbar=False)
        with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
            warnings.simplefilter("always")
            posterior = fit(**CHAIN)
            said = " ".join(str(warning.message) for warning in caught)
            advised = [family for word, family in REMEDIES.items() if word in said][-1:]
            fits = [rival.fit_mle(field, progressbar=False), posterior, fit(method="mle")]
            found = [score(each, test, covariates) for each in fits]
            mended = [follow(family, field, test, covariates) for family in advised]
        scores.append([*found[:2], *(mended or found[1:2]), found[2]])
        remedies.update(advised)
    mean = np.mean(scores, axis=0)
    print(*case, *np.round(mean[1:, 0] / mean[0, 0], 2), *remedies, file=sys.stderr, flush=True)
    return mean, " and ".join(sorted(remedies))


def summary_rows(scores):
    """Describe one half's worst cases, with all its test rows together and then by their kind."""
    kinds = np.array(list(KINDS))
    for k, method in enumerate(METHODS, 1):
        ratios, coverage = scores[:, k, 0] / scores[:, 0, 0], scores[:, k, 1]
        columns = [("all three", ratios.mean(axis=1), coverage.mean(axis=1))]
        columns += zip(TESTS, ratios.T, coverage.T, strict=True)
        for j, (test, ratio, covered) in enumerate(columns):
            yield [
                method if j == 0 else "",
                test,
                f"{np.exp(np.log(ratio).mean()):.2f}",
                f"{ratio.max():.2f}, {kinds[ratio.argmax()]}",
                np.sum(ratio > WORST_RATIO),
                f"{covered.min():.0%}, {kinds[covered.argmin()]}",
                np.sum(covered < LEAST_COVERAGE),
            ]


def detail_rows(scores, warned):
    for kind, (rival, *ours), warning in zip(KINDS, scores, warned, strict=True):
        cells = [" ".join(f"{x:.2f}" for x in crps / rival[0]) for crps, _ in ours]
        cells += [" ".join(f"{x:.0%}" for x in coverage) for _, coverage in (*ours, rival)]
        yield [kind, *cells, warning]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("half", choices=HALVES)
    parser.add_argument("--share", type=Path, default=Path("/usr/share"))
    parser.add_argument("--splits", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(partial(run, options), [(kind, options.half) for kind in KINDS]))
    scores, warned = map(np.array, zip(*results, strict=True))
    names = [f"{what}: {method}" for what in ("CRPS", "Coverage") for method in METHODS]
    details = table(["Kind", *names, "Coverage: Matérn", "Advice"], detail_rows(scores, warned))
    print(details, file=sys.stderr)
    header = ["Method", "Test rows", "CRPS ratio: mean", "Worst", "Above 1.10"]
    print(table([*header, "Least 90% coverage", "Below 80%"], summary_rows(scores)))
    counts = np.sum(scores[:, 0, 1] < LEAST_COVERAGE, axis=0)
    listed = ", ".join(f"{count} ({test})" for count, test in zip(counts, TESTS, strict=True))
    print(
        f"\nIt warned on {np.sum(warned != '')} of the {len(KINDS)} data sets. The stationary "
        f"Matérn's own coverage is below 80% on {listed}."
    )
