"""`method="laplace"` beside converged MCMC, the point estimate, and GPBoost.

Usage: python -m benchmarks.accuracy.laplace FOLDER panel|choosing|judging|surveys|large

FOLDER holds other people's data, as for awkward.py. Times are CPU seconds on one core, but for
`large`, whose data are simulated. Each data set's figures go to the standard error.
"""

import logging
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

import pymc_sphere as ps
from benchmarks.accuracy import families
from benchmarks.accuracy.awkward_sets import KINDS, data_set
from benchmarks.accuracy.panel import split
from benchmarks.common.machine import describe, isolated, table
from benchmarks.common.peers import gpboost_model
from benchmarks.common.scoring import scores
from pymc_sphere._threads import sharing

QUIET = {"progressbar": False, "random_seed": 1}
LARGEST_GAP = 0.02
logging.disable(logging.INFO)


def timed(function, *arguments, **options):
    """Return a result, and its CPU seconds on one core."""
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1), sharing(1):
        start = time.process_time()
        return function(*arguments, **options), time.process_time() - start


def largest_shift(fit, reference):
    """Return the largest error of a parameter's median, as a share of its sd, both in ranks."""
    ours, theirs = (x.state.parameter_draws for x in (fit, reference))
    if fit.var_names != reference.var_names:
        return np.nan
    below = np.mean(theirs < np.median(ours, axis=(0, 1)), axis=(0, 1))
    return np.abs(below - 0.5).max() * np.sqrt(2 * np.pi)


def compare(name, train, test):
    covariates = ["height"] if "height" in train else []
    fit = partial(ps.fit, families.field_of(train, *covariates), covariates=covariates, **QUIET)
    timed(fit, method="laplace", draws=1)  # Loads the compiled loops.
    quick = timed(fit, method="mle")[1]
    (ours, seconds), (exact, slow) = (timed(fit, method=x, cores=1) for x in ("laplace", "mcmc"))
    where = {"time": test.get("time"), "covariates": test[covariates] if covariates else None}
    (crps, _, covered), (best, _, right) = (
        timed(scores, x, test, **where)[0] for x in (ours, exact)
    )
    found = SimpleNamespace(
        name=name,
        crps=crps / best,
        covered=covered,
        gap=covered - right,
        rows=len(test),
        shift=largest_shift(ours, exact),
        seconds=seconds,
        over_mle=seconds / quick,
        speed=slow / seconds,
        passed=ours.converged,
        converged=exact.converged,
    )
    print(
        *row(found), exact.converged, found.rows, ours.state.quality[:], file=sys.stderr, flush=True
    )
    return found


def row(found):
    return [
        found.name,
        f"{found.crps:.3f}",
        f"{found.covered:.1%} ({100 * found.gap:+.1f})",
        f"{found.shift:.2f}",
        f"{found.seconds:.1f}",
        f"{found.over_mle:.1f}",
        f"{found.speed:.1f}",
        "" if found.passed else "warned",
    ]


def geometric(values):
    return np.exp(np.mean(np.log(values)))


def panel(folder):
    paths = sorted(Path(folder, "panel").glob("*.csv"))
    found = [compare(path.stem, *split(path, False)) for path in paths]
    means = [
        geometric([getattr(x, k) for x in found]) for k in ("crps", "seconds", "over_mle", "speed")
    ]
    last = ["Geometric mean", f"{means[0]:.3f}", "", "", *(f"{x:.1f}" for x in means[1:]), ""]
    header = ["Field", "CRPS ratio", "95% coverage (less MCMC's)", "Largest shift", "Seconds"]
    return table(
        [*header, "Over the point estimate's", "Times as fast as MCMC", ""],
        [*map(row, found), last],
    )


def _awkward(folder, half, kind):
    rows = data_set(kind, half, SimpleNamespace(data=Path(folder), share=Path("/usr/share")), 0)
    return compare(kind, rows[rows["split"] == "train"], rows[rows["split"] != "train"])


def awkward(half, folder):
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(partial(_awkward, folder, half), KINDS))
    lines = []
    for label, own in (
        ("Passed its check", [x for x in found if x.passed]),
        ("Warned", [x for x in found if not x.passed]),
    ):
        if not own:
            continue
        worst, apart = max(own, key=lambda x: x.crps), max(own, key=lambda x: abs(x.gap))
        lines.append(
            [
                f"{label}: {len(own)}",
                f"{geometric([x.crps for x in own]):.3f}",
                f"{worst.crps:.3f}, {worst.name}",
                f"{100 * apart.gap:+.1f}, {apart.name}, of {apart.rows} rows",
                sum(abs(x.gap) > LARGEST_GAP for x in own),
                "{:.2f}, {:.2f}".format(*np.nanquantile([x.shift for x in own], [0.5, 1])),
                *(f"{geometric([getattr(x, k) for x in own]):.1f}" for k in ("over_mle", "speed")),
            ]
        )
    header = ["Data sets", "CRPS ratio", "Worst", "Largest gap in coverage", "Gaps over 2 points"]
    header += ["Shift: median, largest", "Over the point estimate's time", "Times as fast as MCMC"]
    unconverged = sum(not x.converged for x in found)
    return f"{table(header, lines)}\n\nMCMC itself did not converge on {unconverged} of them."


def _survey(rows, covariates, kappa):
    """Score five folds, and time one. GPBoost's model has the same κ, and any time."""
    fold, timely = np.random.default_rng(1).permutation(len(rows)) % families.FOLDS, "time" in rows
    options = {"family": "binomial", "trials": "trials", "covariates": covariates}
    model = ps.Model(ps.Matern(kappa=kappa, along=["time"] * timely), **options)
    fit, logs, warned = partial(timed, model.fit, cores=1, **QUIET), np.empty((2, len(rows))), 0
    for held in fold == np.arange(families.FOLDS)[::-1, None]:
        train, test = (families.field_of(rows[x], "trials", *covariates) for x in (~held, held))
        ours, seconds = fit(train, method="laplace")
        exact = fit(train, chains=1, tune=100, draws=400)[0]
        warned += not ours.converged
        for k, each in enumerate((ours, exact)):
            logs[k, held] = timed(ps.score, each, test, pointwise=True)[0]["log_score"]
    peer = {"timed": timely, "kappa": kappa, "matrix_inversion_method": "cholesky"}
    peer |= {"covariates": covariates, "trials": rows["trials"][~held].to_numpy(float)}
    peer |= {"gp_approx": "none"} if len(rows) < 500 else {}
    quick = timed(model.fit_mle, train, progressbar=False)[1]
    theirs = timed(gpboost_model, rows[~held], **peer)[1]
    scored = [
        f"{x.mean():.4f} ± {x.std() / len(x) ** 0.5:.4f}" for x in (logs[1], logs[0] - logs[1])
    ]
    return [*scored, warned, *(f"{x:.2f}" for x in (seconds, quick, theirs, seconds / theirs))]


def surveys(folder):
    lines = []
    for name, rows, covariates in families.surveys(Path(folder, "benchmarks")):
        # GPBoost cannot estimate κ for a field in time.
        cases = (
            {"κ = 1.5, in time": (rows, 1.5)} if "time" in rows else {"κ inferred": (rows, "infer")}
        )
        cases["κ = 1.5"] = rows.drop(columns="time", errors="ignore"), 1.5
        for label, (own, kappa) in cases.items():
            lines.append(families.progress([name, label, *_survey(own, covariates, kappa)]))
    header = ["Data", "Model", "MCMC's log score", "Laplace's, less that", "Folds that warned"]
    return table([*header, "Seconds", "`fit_mle`", "GPBoost", "Ours over GPBoost's"], lines)


def _large(stations=5000, times=20):
    rng, count = np.random.default_rng(1), stations * times
    where = {"lat": np.degrees(np.arcsin(rng.uniform(-1, 1, count)))}
    where |= {"lon": rng.uniform(0, 360, count), "time": np.repeat(np.arange(times), stations)}
    truth = {"sigma": 1, "length_scale": 0.1, "along_scale": 3, "tau": 0.01, "beta": -0.5}
    # A simulation with few neighbours is not the Matérn that it stands for, by many posterior sds.
    term = ps.Matern(
        kappa=1.5, along=["time"], stretch={"time": 0.1 / 3}, neighbors=200, priors=truth
    )
    few = {name: values[::50] for name, values in where.items()}
    source = timed(term.fit_mle, ps.field(rng.normal(size=count // 50), **few), progressbar=False)[
        0
    ]
    odds, trials = source.simulate(**where, rng=2, progressbar=False)[0], rng.integers(1, 21, count)
    field = ps.field(rng.binomial(trials, expit(odds)), **where, covariates={"n": trials})
    start = time.perf_counter()
    fit = ps.fit(field, family="binomial", trials="n", method="laplace", **QUIET)
    seconds, summary = time.perf_counter() - start, fit.summary()
    print(summary.to_string(), fit.state.quality, file=sys.stderr)
    errors = [(x["mean"] - truth[k.partition("[")[0]]) / x["sd"] for k, x in summary.iterrows()]
    return [f"{count:,}", f"{seconds:.0f}", fit.converged, f"{np.abs(errors).max():.1f}"]


def large(_):
    found, peak = isolated(_large)
    header = ["Counts", "Seconds", "Passed its check", "Largest error, in sds", "Peak GB"]
    return table(header, [[*found, f"{peak:.1f}"]])


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (panel, surveys, large)}
    tasks |= {half: partial(awkward, half) for half in ("choosing", "judging")}
    print(f"{describe()}.\n\n{tasks[sys.argv[2]](sys.argv[1])}")
