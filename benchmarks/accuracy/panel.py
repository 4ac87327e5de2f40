"""Score models on real fields, against kriging by `ps.Matern().fit_mle`.

Usage: python -m benchmarks.accuracy.panel FOLDER [MODEL ...] [--regions] [--short]

FOLDER holds tables with the columns lat, lon, value and split (train or test). --regions holds out
whole regions instead. --short runs one short chain, which is enough for a score.
"""

import argparse
import logging
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import arviz_stats
import numpy as np
import pandas as pd

import pymc_sphere as ps
from benchmarks.common.machine import describe, table
from benchmarks.common.scoring import scores
from pymc_sphere.models.choosing import choose
from pymc_sphere.sphere.sites import Sites

QUIET = {"progressbar": False}
SHORT = {"chains": 1, "tune": 60, "draws": 60}
# The cells into which --regions cuts a field, of which it holds out a fifth.
CELLS = 40


def changed(change):
    """Fit the terms that `change` makes of ps.fit's broad and fine ones."""

    def fit(field, **how):
        model = choose(field).model
        return replace(model, terms=change(*model.terms)).fit(field, **how)

    return fit


def stationary(term):
    return replace(term, profile=ps.ConstantProfile())


MODELS = {
    "ps.fit": ps.fit,
    "mle": lambda field, **_: ps.fit(field, method="mle", **QUIET),
    "no local variance": changed(lambda *terms: [stationary(x) for x in terms]),
    "no stretch": changed(lambda *terms: [replace(x, along=()) for x in terms]),
    "no broad term": changed(lambda broad, fine: replace(fine, neighbors=24, priors=None)),
    "with needlets": changed(lambda *terms: [*terms, ps.Needlet(levels=(2, 3), mean_degree=0)]),
    "Needlet": ps.Needlet().fit,
    "GaussianNeedlet": ps.GaussianNeedlet().fit,
    "Needlet + Matern": (ps.Needlet() + ps.Matern()).fit,
}


def split(path, regions):
    rows = pd.read_csv(path)
    train, test = (rows[rows["split"] == name] for name in ("train", "test"))
    if not regions:
        return train, test
    centres = train.sample(CELLS, random_state=1)
    vectors = Sites(centres["lat"].to_numpy(), centres["lon"].to_numpy()).vectors
    cell = (Sites(rows["lat"].to_numpy(), rows["lon"].to_numpy()).vectors @ vectors.T).argmax(1)
    held = pd.Series(cell < CELLS // 5, rows.index)
    return train[~held[train.index]], test[held[test.index]]


def mixing(fit, test):
    """Return the largest R-hat and the least ESS, of the parameters and of some predictions."""
    draws = fit.predict(lat=test["lat"][:20], lon=test["lon"][:20], noise=False, rng=1)
    own = arviz_stats.summary(draws.to_dataset(name="f"), round_to="none")
    both = pd.concat([own, fit.summary()])
    return both["r_hat"].max(), both["ess_bulk"].min()


def run(path, name, options):
    train, test = split(path, options.regions)
    field, start = ps.field(train["value"], lat=train["lat"], lon=train["lon"]), time.perf_counter()
    if name == "kriging":
        fit = ps.Matern().fit_mle(field, **QUIET)
    else:
        fit = MODELS[name](field, random_seed=1, **QUIET, **SHORT if options.short else {})
    seconds = time.perf_counter() - start
    chains = isinstance(fit, ps.Fit) and not options.short
    found = *scores(fit, test)[::2], seconds, *(mixing(fit, test) if chains else [np.nan] * 2)
    print(path.stem, name, *(f"{x:.4g}" for x in found), file=sys.stderr, flush=True)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--regions", action="store_true")
    parser.add_argument("--short", action="store_true")
    options = parser.parse_intermixed_args()
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    paths = sorted(options.folder.glob("*.csv"))
    base = np.array([run(path, "kriging", options)[0] for path in paths])
    rows = [["kriging's CRPS", *(f"{crps:.4g}" for crps in base), "", "", ""]]
    for model in options.models:
        crps, coverage, seconds, r_hat, ess = np.array([run(x, model, options) for x in paths]).T
        ratios = [f"{ratio:.3f}" for ratio in (*(crps / base), np.exp(np.log(crps / base).mean()))]
        cover = f"{coverage.min():.1%} to {coverage.max():.1%}"
        rows.append([model, *ratios, cover, f"{np.median(seconds):.0f}"])
        if not np.isnan(ess).all():
            details = {"seconds": (seconds, 0), "largest R-hat": (r_hat, 3), "least ESS": (ess, 0)}
            for label, (values, digits) in details.items():
                rows.append([f"its {label}", *(f"{x:.{digits}f}" for x in values), "", "", ""])
    print(f"{describe()}.\n")
    ends = ["Geometric mean", "95% coverage", "Median seconds"]
    print(table(["Model", *(path.stem for path in paths), *ends], rows))
