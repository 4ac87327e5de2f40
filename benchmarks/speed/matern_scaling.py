"""The Vecchia Matérn: how its cost grows with the sites, its error, and a fit to 100,000 sites.

    python -m benchmarks.speed.matern_scaling {scaling,errors,fit} [--largest SITES]

Each row of `scaling` has a fresh process, and its memory is that process's peak, with the imports
and the simulation.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import pymc_sphere as ps
from benchmarks.common.machine import describe, isolated, table
from pymc_sphere._threads import one_thread
from pymc_sphere.solvers import linalg
from pymc_sphere.sphere.sites import Sites

TRUTH = {"beta[intercept]": 10.0, "sigma": 1.0, "length_scale": 0.05, "kappa": 1.2, "tau": 0.1}
QUIET = {"progressbar": False}
COUNTS = 12, 24, 48, 96
TUNE, DRAWS = 100, 300


def scatter(count, rng):
    return Sites(np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count))


def simulate(count):
    """Draw with twice the neighbours that the fits use, so that their approximation is tested."""
    rng = np.random.default_rng(1)
    sites = scatter(count, rng)
    values = solver(sites, 96).simulate(TRUTH, 1, rng)[0]
    values += TRUTH["beta[intercept]"] + TRUTH["tau"] * rng.standard_normal(count)
    return ps.field(values, lat=sites.lat, lon=sites.lon)


def timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def costs(count):
    field, stamps, tune, draws = simulate(count), [], 60, 40
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    # A small fit first, so that no row pays for compiling.
    ps.Matern(neighbors=48).fit_mle(field[:100], **QUIET).predict_summary(lat=0, lon=0)
    mle, search = timed(ps.Matern().fit_mle, field, **QUIET)
    summary = timed(mle.predict_summary, lat=field.lat, lon=field.lon, **QUIET)[1]
    fit = ps.Matern().fit(
        field,
        tune=tune,
        draws=draws,
        chains=1,
        cores=1,
        random_seed=1,
        callback=lambda trace, draw: stamps.append(time.perf_counter()),
        **QUIET,
    )
    each = (stamps[-1] - stamps[tune - 1]) / int(fit.idata.sample_stats["n_evaluations"].sum())
    return f"{1000 * each:.0f} ms", f"{search:.1f} s", f"{summary:.1f} s"


def scaling(largest):
    def row(count):
        times, peak = isolated(costs, count)
        return f"{count:,}", *times, f"{peak:.2f} GB"

    header = "Sites", "One likelihood", "`fit_mle`", "Its `predict_summary`", "Peak memory"
    print(table(header, map(row, [largest // 10, 3 * largest // 10, largest])))


def cases(kappas, taus):
    """Hold the range about the same as the smoothness changes."""
    for kappa in kappas:
        for tau in taus:
            scale = 0.4 / np.sqrt(2 * kappa)
            yield {"sigma": 1.0, "length_scale": scale, "kappa": kappa, "tau": tau}


def solver(sites, neighbors):
    field = ps.field(np.arange(float(len(sites))), lat=sites.lat, lon=sites.lon)
    return ps.Matern(neighbors=neighbors).plan(field).covariance


def whitener(covariance):
    every = np.arange(len(covariance.rows))
    return lambda parameters, columns: covariance.factor(parameters, every).whiten(columns)


def scores(whiten, parameters, fields):
    """Return each data set's gradient in the log parameters, by central differences."""

    def height(name, step):
        moved = parameters | {name: parameters[name] * np.exp(step)}
        whitened, log_determinant = whiten(moved, fields)
        return -0.5 * (log_determinant + np.square(whitened).sum(axis=0))

    return np.array([(height(name, 1e-3) - height(name, -1e-3)) / 2e-3 for name in parameters])


def shift(own, exact):
    """Return the largest root-mean-square gap between two estimators, in exact standard errors.

    To first order an estimate's error is its score over the expected curvature, which is that
    score's covariance with the exact one.
    """
    errors, best = (np.linalg.solve(np.cov(s, exact)[:4, 4:], s) for s in (own, exact))
    return np.max(np.sqrt(np.mean((errors - best) ** 2, axis=1)) / best.std(axis=1))


def errors(largest):
    """Against the exact likelihood, at a size where that is affordable."""
    size, rng = min(3000, largest), np.random.default_rng(1)
    sites = scatter(size, rng)
    covariance = solver(sites, None)
    whiteners = [whitener(solver(sites, count)) for count in COUNTS]

    def factor(parameters):
        return linalg.cholesky(covariance.matrix(parameters, parameters["tau"] ** 2))

    def exact(parameters, columns):
        root = factor(parameters)
        return linalg.whiten(root, columns), linalg.log_determinant(root)

    def row(parameters):
        root = factor(parameters)
        fields = np.tril(root) @ rng.standard_normal((size, 200))
        best, cells = scores(exact, parameters, fields), []
        for whiten in whiteners:
            # Each block's conditional is exact, so the divergence has no trace term.
            divergence = (whiten(parameters, fields)[1] - linalg.log_determinant(root)) / 2
            gap = shift(scores(whiten, parameters, fields), best)
            cells.append(f"{1000 * divergence / size:.2f}, {gap:.2f}")
        return f"{parameters['kappa']:g}", f"{parameters['tau']:g}", *cells

    header = "κ", "τ", *(f"{count} neighbours" for count in COUNTS)
    print(table(header, map(row, cases([0.5, 1.5, 3], [0.01, 0.1, 0.5]))))


def fit(largest):
    field, options = simulate(largest), {"tune": TUNE, "draws": DRAWS, "random_seed": 1}
    result, seconds = timed(ps.Matern().fit, field, **options, **QUIET)
    print(
        f"4 chains of {TUNE} tuning and {DRAWS} kept draws at {largest:,} sites, on every core, "
        f"take **{seconds:.0f} seconds**.\n"
    )
    summary = result.summary().assign(truth=pd.Series(TRUTH))
    cells = "{truth:g}", "{mean:.4f} ± {sd:.4f}", "{r_hat:.3f}", "{ess_bulk:.0f}"
    rows = [[name, *(cell.format(**row) for cell in cells)] for name, row in summary.iterrows()]
    print(table(("Parameter", "Truth", "Posterior", "R-hat", "Bulk ESS"), rows))


if __name__ == "__main__":
    parts = {"scaling": scaling, "errors": errors, "fit": fit}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--largest", type=int, default=100_000, help="the most sites")
    arguments = parser.parse_args()
    print(f"{describe()}. One BLAS thread.\n")
    with one_thread():
        parts[arguments.part](arguments.largest)
