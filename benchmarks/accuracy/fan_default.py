"""`ps.fit` on Fan's simulated data, against the model that made them.

Usage: python -m benchmarks.accuracy.fan_default FOLDER [--splits N]

FOLDER is as for benchmarks.papers.fan_scores. Each split fits 500 random sites and scores the
other 268.
"""

import argparse
import logging
import warnings
from pathlib import Path

import numpy as np

import pymc_sphere as ps
from benchmarks.accuracy.panel import scores
from benchmarks.common.machine import table
from benchmarks.papers.fan_recovery import fan_options

CHAINS = {"chains": 1, "tune": 150, "draws": 400, "progressbar": False}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--splits", type=int, default=2)
    options, rows = parser.parse_args(), []
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    for nu in 2.5, 3, 4:
        field = ps.read(options.folder / f"needlet/simulated_nu{nu:g}.csv")
        own = fan_options(options.folder)
        bundled = {name: x for name, x in own.items() if name != "nodes"}
        methods = ps.Needlet(nu=nu, **own).fit, ps.Needlet(nu=nu, **bundled).fit, ps.fit
        crps = np.zeros(len(methods))
        for seed in range(1, options.splits + 1):
            train, test = np.split(np.random.default_rng(seed).permutation(field.size), [500])
            held_out = field[test].rename("value").to_dataframe()
            fits = (fit(field[train], random_seed=seed, **CHAINS) for fit in methods)
            crps += [scores(fit, held_out)[0] / options.splits for fit in fits]
        rows.append([f"{nu:g}", f"{crps[0]:.4f}", *(f"{x:.3f}" for x in crps[1:] / crps[0])])
    print(table(["ν", "The true model's CRPS", "The same on the bundled nodes", "ps.fit"], rows))
