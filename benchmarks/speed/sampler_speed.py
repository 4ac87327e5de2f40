"""Effective draws a second at 500 sites: the collapsed sampler, nutpie and Fan's Algorithm 1.

    python -m benchmarks.speed.sampler_speed [FILE.csv] [--all]

The model is that of Fan's section 4.2 with ν = 3. FILE.csv holds lat, lon and a value, such as his
own simulated data. Without it, a field is simulated at his parameters. --all adds two slower
parametrisations for nutpie, and Algorithm 1.
"""

import argparse
import os
import tempfile
import time
from functools import partial
from operator import attrgetter
from pathlib import Path
from unittest.mock import patch

import numpy as np

import pymc_sphere as ps
from benchmarks.common.machine import describe, isolated, table
from benchmarks.speed.samplers import (
    PARAMETRISATIONS,
    ess,
    priors,
    r_hat,
    run_fit,
    run_nutpie,
    uniform_sites,
)

SITES, ENOUGH, USUAL = 500, 400, {"draws": 1000, "tune": 500, "cores": 1}
SPLINE = ps.LatitudeSpline(knots=[0])
MODEL = ps.Needlet(levels=(2, 3), nu=3, profile=SPLINE, mean_degree=None, priors=priors())


def simulate(rng):
    sites, frame = uniform_sites(SITES, rng), ps.sphere.NeedletFrame(MODEL.levels)
    c = np.where(frame.level == 2, 1.25, 0.4419) * rng.standard_t(3, frame.size)
    g = np.exp(SPLINE.basis(lat=sites["lat"]) @ [-0.124, -2.542, 0.277, -0.196])
    return ps.field(g * frame.synthesize(c, **sites) + 0.1 * rng.standard_normal(SITES), **sites)


def finish(run):
    return run(), time.time()


def in_new_process(run):
    """Count the imports too."""
    began = time.time()
    (result, ended), _ = isolated(finish, run)
    return result._replace(total=ended - began)


def cold(run):
    with tempfile.TemporaryDirectory() as folder:
        empty = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        with patch.dict(os.environ, empty):
            return in_new_process(run)


def measure(run):
    """Return the ESS a second of the parameters and of the field, and a row of the table."""
    parameters = run.parameters()
    sizes = np.array([ess(parameters).min(), ess(run.field(MODEL)).min()])
    rates = sizes / run.kept
    to_enough = run.total - run.kept + ENOUGH / rates.min()
    cells = [f"{run.kept:.0f}", f"{sizes[0]:,.0f}", f"{ess(parameters, 'tail').min():,.0f}"]
    cells += [f"{r_hat(parameters).max():.3f}", *(f"{rate:.3g}" for rate in rates)]
    return np.append(rates, 1 / to_enough), [*cells, f"{to_enough:,.1f}", run.work]


def ours(field, **options):
    return run_fit(MODEL, field, **USUAL | options)


def theirs(field, parametrisation, **options):
    return run_nutpie(MODEL, field, parametrisation, **USUAL | options)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--all", action="store_true")
    options, rng = parser.parse_args(), np.random.default_rng(1)
    field = ps.read(options.file) if options.file else simulate(rng)
    field = field[rng.choice(field.size, SITES, replace=False)]
    in_new_process(partial(ours, field, draws=2, tune=2))  # Fills the caches.
    jobs = {"Collapsed": partial(ours, field)}
    for name in PARAMETRISATIONS[: 3 if options.all else 1]:
        jobs[f"nutpie, {name}"] = partial(theirs, field, name)
    # The samplers take turns, to share the machine's noise, and each one's median run is kept.
    rounds = [{name: in_new_process(job) for name, job in jobs.items()} for _ in range(3)]
    runs = {name: sorted((x[name] for x in rounds), key=attrgetter("total"))[1] for name in jobs}
    runs["Collapsed, with empty caches"] = cold(partial(ours, field))
    if options.all:
        gibbs = partial(ours, field, draws=8000, tune=1000, sampler="gibbs")
        runs["Algorithm 1"] = in_new_process(gibbs)
    found = {name: measure(run) for name, run in runs.items()}

    source = options.file.name if options.file else "simulated"
    print(f"{describe()}. One core, one BLAS thread. Data: {source}.\n")
    header = ["Sampler", "Seconds after tuning", "Bulk ESS", "Tail ESS", "R-hat"]
    rates = ["ESS a second: η, σ, τ", "ESS a second: field", f"Seconds in all to ESS {ENOUGH}"]
    rows = [[name, *cells] for name, (_, cells) in found.items()]
    best = np.max([speed for name, (speed, _) in found.items() if "nutpie" in name], axis=0)
    ratios = [f"{ratio:.1f}" for ratio in found["Collapsed"][0] / best]
    rows.append(["Times as fast as nutpie", "", "", "", "", *ratios, ""])
    print(table([*header, *rates, "Work a draw"], rows))


if __name__ == "__main__":
    main()
