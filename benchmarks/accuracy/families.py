"""Data that are not normal.

Usage: python -m benchmarks.accuracy.families outliers PANEL | counts FOLDER | speed FOLDER | large
       | retrievals FOLDER

PANEL is as for panel.py. FOLDER holds loaloa.csv.gz, pcod.csv.gz and airs_co2.csv.gz.
"""

import logging
import sys
import time
import warnings
from pathlib import Path

import arviz_stats
import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit, logsumexp, ndtri
from scipy.stats import binom

import pymc_sphere as ps
from benchmarks.common.machine import describe, isolated, table
from benchmarks.common.peers import gpboost_prediction
from benchmarks.common.scoring import scores, written

QUIET = {"progressbar": False}
# One short chain is enough for a score.
SHORT = {"chains": 1, "tune": 50, "draws": 50, "cores": 1, "random_seed": 1, **QUIET}
FOLDS = 5
logging.disable(logging.INFO)
warnings.simplefilter("ignore", ps.ConvergenceWarning)


def field_of(rows, *columns):
    where = {name: rows[name] for name in ("lat", "lon", "time") if name in rows}
    return ps.field(rows["value"], **where, covariates={name: rows[name] for name in columns})


def progress(row):
    print(*row, file=sys.stderr, flush=True)
    return row


def outliers(folder):
    """Move 2% of the training values by 5 to 10 of the field's standard deviations."""
    lines, rng = [], np.random.default_rng(1)
    for path in sorted(Path(folder).glob("*.csv*")):
        rows = pd.read_csv(path)
        clean, test = (rows[rows["split"] == name] for name in ("train", "test"))
        moved = rng.permutation(len(clean)) < 0.02 * len(clean)
        shift = rng.choice([-1, 1], len(clean)) * rng.uniform(5, 10, len(clean)) * moved
        dirty = clean.assign(value=clean["value"] + shift * clean["value"].std())
        cases = (clean, "normal"), (clean, "student_t"), (dirty, "student_t")
        fits = [ps.fit(field_of(train), family=family, **SHORT) for train, family in cases]
        fits.append(ps.fit(field_of(dirty), method="mle", **QUIET))
        found = np.array([scores(fit, test)[:2] for fit in fits])
        ratios = found[1:] / found[0]
        caught = np.isin(np.flatnonzero(moved), fits[2].outliers().index).mean()
        figures = [f"{x:.3f}" for x in (ratios[0, 0], *ratios[:, 1])]
        lines.append(progress([path.name.partition(".")[0], *figures, f"{caught:.0%}"]))
    header = ["t, clean: CRPS", "t, clean: RMSE", "t, outliers: RMSE", "Normal, outliers: RMSE"]
    return table(["Field", *header, "Outliers listed"], lines)


def surveys(folder):
    """Yield each data set with its covariates, which are standardised for the peer's sake."""
    loaloa, pcod = (pd.read_csv(Path(folder, f"{name}.csv.gz")) for name in ("loaloa", "pcod"))
    pcod["depth"], pcod["trials"] = np.log(pcod["depth"]), 1
    pcod["depth2"] = (pcod["depth"] - pcod["depth"].mean()) ** 2
    for name, rows, covariates in (
        ("loaloa", loaloa, ["elev", "max_ndvi", "se_ndvi"]),
        ("pcod", pcod, ["depth", "depth2"]),
    ):
        rows[covariates] = (rows[covariates] - rows[covariates].mean()) / rows[covariates].std()
        yield name, rows, covariates


def our_log_scores(train, test, covariates):
    fit = ps.fit(
        field_of(train, "trials", *covariates),
        family="binomial",
        trials="trials",
        covariates=covariates,
        **SHORT | {"tune": 100, "draws": 400},
    )
    found = ps.score(fit, field_of(test, "trials", *covariates), pointwise=True)
    return found["log_score"].to_numpy()


def their_log_scores(train, test, covariates, **options):
    options |= {"covariates": covariates, "trials": train["trials"].to_numpy(float)}
    mean, variance = gpboost_prediction(train, test, **options)
    odds = mean + np.sqrt(variance) * ndtri((np.arange(4000)[:, None] + 0.5) / 4000)
    masses = binom.logpmf(test["value"].to_numpy(), test["trials"].to_numpy(), expit(odds))
    return np.log(len(odds)) - logsumexp(masses, axis=0)


def counts(folder):
    lines = []
    for name, rows, covariates in surveys(folder):
        fold, ours = np.random.default_rng(1).permutation(len(rows)) % FOLDS, None
        methods = {"`ps.fit`": (our_log_scores, {})}
        for timed in [False, True][: 1 + ("time" in rows)]:
            for kappa in 0.5, 1.5:
                options = {"timed": timed, "kappa": kappa, "matrix_inversion_method": "cholesky"}
                options |= {"gp_approx": "none"} if len(rows) < 500 else {}
                methods[f"GPBoost, κ = {kappa}{', in time' * timed}"] = their_log_scores, options
        for label, (method, options) in methods.items():
            start, found = time.process_time(), np.empty(len(rows))
            for held in fold == np.arange(FOLDS)[:, None]:
                found[held] = method(rows[~held], rows[held], covariates, **options)
            ours = found if ours is None else ours
            excess = f"{np.mean(found - ours):+.4f} ± {np.std(found - ours) / len(rows) ** 0.5:.4f}"
            seconds = f"{(time.process_time() - start) / FOLDS:.0f}"
            lines.append(progress([name, label, f"{found.mean():.4f}", excess, seconds]))
    return table(["Data", "Method", "Log score", "Less ours", "CPU seconds a fold"], lines)


def speed(folder):
    """One default chain each, on one pm.Model. The times count tuning, but not compiling."""
    _, rows, covariates = list(surveys(folder))[1]
    model = ps.Model(ps.Matern(kappa=1.5), family="binomial", covariates=covariates)
    declared, lines = model.build(field_of(rows.drop(columns="time"), *covariates)), []
    names = ["beta", "sigma", "length_scale"]
    common = {"model": declared, "chains": 1, "random_seed": 1, "var_names": names, **QUIET}
    start = time.perf_counter()
    step = ps.MarginalStep(model=declared)
    for label, spent, options in (
        ("`MarginalStep`", time.perf_counter() - start, {"step": step}),
        ("nutpie", 0, {"nuts_sampler": "nutpie"}),
    ):
        idata = pm.sample(1000, tune=1000, compute_convergence_checks=False, **common, **options)
        seconds = spent + idata["posterior"].attrs["sampling_time"]
        ess = arviz_stats.summary(idata, var_names=names)["ess_bulk"].min()
        figures = [f"{seconds:.0f}", f"{ess:.0f}", f"{ess / seconds:.2f}"]
        lines.append(progress([label, *figures]))
    return table(["Sampler", "Seconds", "Least ESS", "A second"], lines)


def large(sites=20_000):
    rng, sites = np.random.default_rng(1), int(sites)
    where = {"lat": np.degrees(np.arcsin(rng.uniform(-1, 1, sites)))}
    where["lon"], trials = rng.uniform(0, 360, sites), rng.integers(1, 21, sites)
    truth = {"sigma": 1, "length_scale": 0.1, "tau": 0.01, "beta": -0.5}
    source = ps.Matern(kappa=1.5, neighbors=30, priors=truth).fit_mle(
        ps.field(rng.normal(size=sites), **where), **QUIET
    )
    odds = source.simulate(**where, rng=2, **QUIET)[0].to_numpy()
    field = ps.field(rng.binomial(trials, expit(odds)), **where, covariates={"n": trials})
    start = time.perf_counter()
    fit = ps.fit(field, family="binomial", trials="n", random_seed=1, **QUIET)
    minutes, summary = (time.perf_counter() - start) / 60, fit.summary()
    print(summary.to_string(), file=sys.stderr)
    row = [f"{minutes:.1f}", f"{summary['r_hat'].max():.3f}", f"{summary['ess_bulk'].min():.0f}"]
    return table(["Minutes", "Largest R-hat", "Least ESS", "Converged"], [[*row, fit.converged]])


def _retrievals(folder):
    rows, start = pd.read_csv(Path(folder, "airs_co2.csv.gz")), time.process_time()
    held = np.random.default_rng(1).permutation(len(rows)) % 10 == 0
    fit = ps.fit(field_of(rows[~held], "sd"), method="mle", noise_sd="sd", **QUIET)
    test = rows[held]
    found = scores(fit, test, time=test["time"], covariates={"sd": test["sd"]})
    return [*written(*found), f"{time.process_time() - start:.0f}"]


def retrievals(folder):
    row, peak = isolated(_retrievals, folder)
    return table(
        ["CRPS", "RMSE", "95% coverage", "CPU seconds", "Peak GB"], [[*row, f"{peak:.1f}"]]
    )


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (outliers, counts, speed, large, retrievals)}
    print(f"{describe()}.\n\n{tasks[sys.argv[1]](*sys.argv[2:])}")
