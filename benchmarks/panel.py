"""Score models on real fields, against kriging by `ps.Matern().fit_mle`.

Usage: python benchmarks/panel.py FOLDER [MODEL ...] [--chains N] [--tune N] [--draws N]

FOLDER holds tables with the columns lat, lon, value and split (train or test).
"""

import argparse
import logging
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from machine import describe, table

import pymc_sphere as ps

QUIET = {"progressbar": False}
SAMPLING = {"random_seed": 1, **QUIET}
LOCAL = ps.Matern(profile=ps.LocalVariance(), along=["lat"], neighbors=30)
# Evenly spaced quantiles stand for a prediction, free of the error of random draws.
LEVELS = ((np.arange(100) + 0.5) / 100).tolist()
MODELS = {
    "kriging": lambda field: ps.Matern().fit_mle(field, **QUIET),
    "needlet": lambda field: ps.Needlet().fit(field, **SAMPLING),
    "local": lambda field: LOCAL.fit(field, **SAMPLING),
    "needlet+matern": lambda field: (ps.Needlet() + ps.Matern()).fit(field, **SAMPLING),
}


def run(path, model):
    rows = pd.read_csv(path)
    train, test = (rows[rows["split"] == name] for name in ("train", "test"))
    field, start = ps.field(train["value"], lat=train["lat"], lon=train["lon"]), time.perf_counter()
    fit = MODELS[model](field)
    seconds = time.perf_counter() - start
    where = {"lat": test["lat"], "lon": test["lon"]}
    quantiles = fit.predict_summary(**where, quantiles=LEVELS, **QUIET)["quantiles"].to_numpy()
    errors = quantiles - test["value"].to_numpy()
    # The CRPS is twice the mean pinball loss.
    crps = 2 * np.mean(((errors > 0) - np.array(LEVELS)[:, None]) * errors)
    coverage = np.mean((errors[2] < 0) & (errors[-3] > 0))
    print(f"{path.stem}, {model}: {crps:.4g}", file=sys.stderr, flush=True)
    return crps, coverage, seconds, fit.converged


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("models", nargs="*", default=list(MODELS)[1:])
    for name, default in {"chains": 4, "tune": 500, "draws": 1000}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    SAMPLING.update(chains=options.chains, tune=options.tune, draws=options.draws)
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    paths = sorted(options.folder.glob("*.csv"))
    base = np.array([run(path, "kriging")[0] for path in paths])
    rows = [["kriging's CRPS", *(f"{crps:.4g}" for crps in base), "", "", "", ""]]
    for model in options.models:
        crps, coverage, seconds, converged = np.array([run(path, model) for path in paths]).T
        ratios = [f"{ratio:.3f}" for ratio in (*(crps / base), np.exp(np.log(crps / base).mean()))]
        cover = f"{coverage.min():.1%} to {coverage.max():.1%}"
        times = f"{seconds.min():.0f} to {seconds.max():.0f}"
        rows.append([model, *ratios, cover, times, f"{converged.sum():.0f} of {len(paths)}"])
    print(f"{describe()}.\n")
    ends = ["Geometric mean", "95% coverage", "Seconds", "Converged"]
    print(table(["Model", *(path.stem for path in paths), *ends], rows))
