"""How the needlet model's time and memory grow with the sites and the levels.

    python benchmarks/needlet_scaling.py [sites] [level5] [map]

Each row is a short, real `fit` of one chain in a fresh process, on a simulated field. The memory is
that process's peak, with the imports and the simulation.
"""

import argparse
import time
import warnings

import numpy as np
from machine import describe, isolated

import pymc_sphere as ps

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


def short_fit(count, levels, profile, tune, draws, cores=1):
    field, stamps = simulate(count, levels, profile != "constant"), []
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    began = time.perf_counter()
    fit = ps.Needlet(levels, profile=PROFILES[profile]).fit(
        field,
        tune=tune,
        draws=draws,
        chains=1,
        cores=cores,
        random_seed=1,
        progressbar=False,
        callback=lambda trace, draw: stamps.append(time.perf_counter()),
    )
    posterior = fit.idata.posterior
    return {
        "start": stamps[0] - began,
        "sweep": (stamps[-1] - stamps[tune]) / (draws - 1),
        "evaluations": float(fit.idata.sample_stats["n_evaluations"].mean()),
        "sigma": posterior["sigma"].mean(("chain", "draw")).to_numpy().round(3),
        "tau": float(posterior["tau"].mean()),
    }


def row(*case):
    result, peak = isolated(short_fit, *case)
    print(
        f"{case[0]:>9,} sites, levels {case[1]}, {case[2]} profile: start {result['start']:.0f} s, "
        f"sweep {result['sweep']:.3f} s ({result['evaluations']:.1f} proposals), {peak:.2f} GB; "
        f"σ {result['sigma']}, τ {result['tau']:.4f}",
        flush=True,
    )
    return result["sweep"]


def sites():
    for profile in "constant", "latitude":
        few, many = (row(count, (2, 4), profile, 120, 80) for count in (4000, 10**6))
        print(f"ratio {many / few:.2f}")


def covariate():
    few, many = (row(count, (2, 4), "covariate", 5, 10) for count in (4000, 10**5))
    print(f"ratio {many / few:.2f}")


def level5():
    row(20_000, (2, 5), "constant", 20, 20, 2)


def summarise(model, step, chunk_size):
    """Predict from 4,000 draws on a global grid, and again on a few of its rows."""
    fit = ps.Needlet(model).fit(
        simulate(4000, model, False), tune=20, draws=50, cores=1, random_seed=1, progressbar=False
    )
    # Repeated draws cost what different ones would.
    draws = fit.idata.posterior.to_dataset().isel(draw=np.arange(1000) % 50)
    fit.idata["posterior"] = draws.assign_coords(draw=np.arange(1000))
    fit.idata.__delitem__("sample_stats"), fit.idata.__delitem__("log_likelihood")
    lat, lon = np.arange(-90, 90 + step, step), np.arange(0, 360, step)
    began = time.perf_counter()
    whole = fit.predict_summary(lat=lat, lon=lon, grid=True, progressbar=False)
    seconds = time.perf_counter() - began
    part = fit.predict_summary(
        lat=lat[::180], lon=lon, grid=True, chunk_size=chunk_size, progressbar=False
    )
    gap = float(abs(whole.sel(lat=part.lat) - part).max().to_dataarray().max())
    return whole["mean"].size, seconds, gap


def quiet_summary(*arguments):
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    return summarise(*arguments)


def grid():
    (size, seconds, gap), peak = isolated(quiet_summary, (2, 4), 0.25, 37)
    print(
        f"predict_summary at {size:,} sites from 4,000 draws at levels 2-4: {seconds:.0f} s, "
        f"{peak:.2f} GB; chunks of 37 sites differ by at most {gap:.1e}"
    )


if __name__ == "__main__":
    parts = {"sites": sites, "covariate": covariate, "level5": level5, "map": grid}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    print(f"{describe()}\nTruth: σ {list(SIGMA.values())}, τ {TAU}")
    for name in parser.parse_args().parts or parts:
        parts[name]()
