"""Effective draws a second: the collapsed sampler against nutpie, on one pm.Model and one core.

Usage: python benchmarks/sampler_speed.py [FILE.csv]

The model is that of Fan's section 4.2 with ν = 3, at 500 sites. FILE.csv holds lat, lon and a
value, such as his own simulated data. Without it, a field is simulated at his parameters. The
figure is the smallest bulk ESS over η, σ and τ, divided by the time spent after tuning.
"""

import argparse
import os
import platform
import time
from importlib.metadata import version

# Set before any library starts a thread pool.
for variable in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS":
    os.environ[variable] = "1"

import arviz_stats  # noqa: E402
import numpy as np  # noqa: E402
import nutpie  # noqa: E402
import pymc as pm  # noqa: E402

import pymc_sphere as ps  # noqa: E402

SITES, CHAINS, DRAWS = 500, 4, 1000
PARAMETERS = ["eta", "sigma", "tau"]
MODEL = ps.Needlet(levels=(2, 3), nu=3, profile=ps.LatitudeSpline(knots=[0]), mean_degree=None)


def simulate(rng):
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, SITES))), rng.uniform(0, 360, SITES)
    frame = ps.sphere.NeedletFrame(MODEL.levels)
    c = np.where(frame.level == 2, 1.25, 0.4419) * rng.standard_t(3, frame.size)
    g = np.exp(MODEL.profile.basis(lat=lat) @ [-0.124, -2.542, 0.277, -0.196])
    values = g * frame.synthesize(c, lat=lat, lon=lon) + 0.1 * rng.standard_normal(SITES)
    return ps.field(values, lat=lat, lon=lon)


def run_collapsed(model):
    stamps = {}

    def note(trace, draw):
        if not draw.tuning:
            stamps.setdefault(draw.chain, []).append(time.perf_counter())

    idata = pm.sample(
        DRAWS,
        tune=500,
        chains=CHAINS,
        cores=1,
        step=ps.NeedletStep(model=model),
        model=model,
        random_seed=1,
        callback=note,
        quiet=True,
        compute_convergence_checks=False,
    )
    seconds = sum(np.ptp(times) for times in stamps.values()) * DRAWS / (DRAWS - 1)
    return idata, seconds, f"{float(idata.sample_stats['n_evaluations'].mean()):.1f} evaluations"


def run_nutpie(model):
    start = time.perf_counter()
    compiled = nutpie.compile_pymc_model(model)
    compiling = time.perf_counter() - start
    idata = nutpie.sample(
        compiled, draws=DRAWS, tune=500, chains=CHAINS, cores=1, seed=1, progress_bar=False
    )
    elapsed = time.perf_counter() - start - compiling
    # Nearly all of its time goes on gradients, so their count splits it between the two phases.
    kept, tuning = (
        float(stats["n_steps"].sum()) for stats in (idata.sample_stats, idata.warmup_sample_stats)
    )
    divergent = float(idata.sample_stats["diverging"].mean())
    work = f"{kept / DRAWS / CHAINS:.0f} gradients, {divergent:.1%} divergent"
    return idata, elapsed * kept / (kept + tuning), work


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?")
    path, rng = parser.parse_args().file, np.random.default_rng(1)
    field = ps.read(path) if path else simulate(rng)
    model = MODEL.build(field[rng.choice(field.size, SITES, replace=False)])
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "nutpie", "numpy", "scipy"))
    print(f"{platform.machine()}, Python {platform.python_version()}, {packages}; one BLAS thread")

    rates = {}
    for name, run in ("collapsed", run_collapsed), ("nutpie", run_nutpie):
        start = time.perf_counter()
        idata, seconds, work = run(model)
        total = time.perf_counter() - start
        table = arviz_stats.summary(idata, var_names=PARAMETERS, round_to="none")
        rates[name] = table["ess_bulk"].min() / seconds
        print(f"\n{name}: {seconds:.0f} s after tuning, {total:.0f} s in all; {work} a draw")
        print(table[["mean", "sd", "mcse_mean", "ess_bulk", "r_hat"]].round(4).to_string())
        print(f"smallest bulk ESS a second: {rates[name]:.1f}", flush=True)
    print(f"\nratio: {rates['collapsed'] / rates['nutpie']:.1f}")


if __name__ == "__main__":
    main()
