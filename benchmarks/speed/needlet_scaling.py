"""How the needlet model's time and memory grow with the sites and the levels.

    python -m benchmarks.speed.needlet_scaling {sites,covariate,level5}

Each row is a short, real `fit` of one chain in a fresh process, on a simulated field. The memory is
that process's peak, with the imports and the simulation.
"""

import argparse
import time
import warnings

import numpy as np

import pymc_sphere as ps
from benchmarks.common.machine import describe, isolated, table

SPLINE, ETA = ps.LatitudeSpline(knots=[0]), [0.3, -0.8, 0.3, -0.2]
PROFILES = {
    "constant": None,
    "latitude": SPLINE,
    "covariate": ps.CovariateProfile(["log_sd"]),
}
SIGMA, TAU = {2: 1.0, 3: 0.35, 4: 0.12, 5: 0.04}, 0.2


def simulate(count, levels, varying):
    rng, frame = np.random.default_rng(1), ps.sphere.NeedletFrame(levels)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)
    c = np.array([SIGMA[level] for level in frame.level]) * rng.standard_t(4, frame.size)
    log_sd = SPLINE.basis(lat=lat) @ ETA
    values = np.exp(varying * log_sd) * frame.synthesize(c, lat=lat, lon=lon)
    values += 10 + TAU * rng.standard_normal(count)
    return ps.field(values, lat=lat, lon=lon, covariates={"log_sd": log_sd})


def quiet_fit(model, field, **options):
    with warnings.catch_warnings(action="ignore", category=ps.ConvergenceWarning):
        return model.fit(field, random_seed=1, progressbar=False, **options)


def short_fit(count, levels, profile, tune, draws, cores=1):
    field, stamps = simulate(count, levels, profile != "constant"), []
    began = time.perf_counter()
    fit = quiet_fit(
        ps.Needlet(levels, profile=PROFILES[profile]),
        field,
        tune=tune,
        draws=draws,
        chains=1,
        cores=cores,
        callback=lambda trace, draw: stamps.append(time.perf_counter()),
    )
    means = fit.idata.posterior.to_dataset()[["sigma", "tau"]].mean(("chain", "draw"))
    estimates = ", ".join(f"{value:.3f}" for value in [*means["sigma"].values, means["tau"].item()])
    return stamps[0] - began, (stamps[-1] - stamps[tune]) / (draws - 1), estimates


def sweeps(*groups):
    """Print a row for each case. A group's first case is the base of its ratios."""
    rows = []
    for cases in groups:
        results = [isolated(short_fit, *case) for case in cases]
        for case, ((start, sweep, estimates), peak) in zip(cases, results, strict=True):
            ratio = f"{sweep / results[0][0][1]:.2f}" if case is not cases[0] else ""
            cells = f"{start:.0f}", f"{sweep:.3f}", ratio, f"{peak:.2f}", estimates
            rows.append([f"{case[0]:,}", "{}-{}".format(*case[1]), case[2], *cells])
    header = "Sites", "Levels", "Profile", "Start (s)", "Sweep (s)", "Ratio", "Peak GB", "σ and τ"
    print(table(header, rows))


def sites():
    print("One core, one BLAS thread.\n")
    sweeps(
        [(count, (2, 4), "constant", 100, 80) for count in (4000, 10**6)],
        [(count, (2, 4), "latitude", 100, 80) for count in (4000, 10**6)],
    )


def covariate():
    print("One core, one BLAS thread.\n")
    sweeps([(count, (2, 4), "covariate", 45, 20) for count in (4000, 10**5)])


def level5():
    print("One chain with two BLAS threads.\n")
    sweeps([(20_000, (2, 5), "constant", 20, 15, 2)])


if __name__ == "__main__":
    parts = {"sites": sites, "covariate": covariate, "level5": level5}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    chosen = parts[parser.parse_args().part]
    print(describe(), end=". ")
    chosen()
