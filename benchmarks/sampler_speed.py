"""Effective draws a second at 500 sites: the collapsed sampler, nutpie and Fan's Algorithm 1.

    python benchmarks/sampler_speed.py [FILE.csv]

The model is that of Fan's section 4.2 with ν = 3. FILE.csv holds lat, lon and a value, such as his
own simulated data. Without it, a field is simulated at his parameters.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from machine import describe, table
from samplers import PARAMETRISATIONS, ess, priors, r_hat, run_fit, run_nutpie, uniform_sites

import pymc_sphere as ps

SITES, ENOUGH = 500, 400
SPLINE = ps.LatitudeSpline(knots=[0])
MODEL = ps.Needlet(levels=(2, 3), nu=3, profile=SPLINE, mean_degree=None, priors=priors())


def simulate(rng):
    sites, frame = uniform_sites(SITES, rng), ps.sphere.NeedletFrame(MODEL.levels)
    c = np.where(frame.level == 2, 1.25, 0.4419) * rng.standard_t(3, frame.size)
    g = np.exp(SPLINE.basis(lat=sites["lat"]) @ [-0.124, -2.542, 0.277, -0.196])
    return ps.field(g * frame.synthesize(c, **sites) + 0.1 * rng.standard_normal(SITES), **sites)


def measure(run):
    """Return the ESS a second of the parameters and of the field, and a row of the table."""
    parameters = run.parameters()
    sizes = np.array([ess(parameters).min(), ess(run.field(MODEL)).min()])
    rates = sizes / run.kept
    to_enough = run.total - run.kept + ENOUGH / rates.min()
    cells = [f"{run.kept:.0f}", f"{sizes[0]:,.0f}", f"{ess(parameters, 'tail').min():,.0f}"]
    cells += [f"{r_hat(parameters).max():.3f}", *(f"{rate:.3g}" for rate in rates)]
    return np.append(rates, 1 / to_enough), [*cells, f"{to_enough:,.0f}", run.work]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", type=Path)
    path, rng = parser.parse_args().file, np.random.default_rng(1)
    field = ps.read(path) if path else simulate(rng)
    field = field[rng.choice(field.size, SITES, replace=False)]
    usual = {"draws": 1000, "tune": 500, "cores": 1}
    runs = {"Collapsed": partial(run_fit, MODEL, field, **usual)}
    runs |= {
        f"nutpie, {name}": partial(run_nutpie, MODEL, field, name, **usual)
        for name in PARAMETRISATIONS
    }
    runs["Algorithm 1"] = partial(
        run_fit, MODEL, field, draws=8000, tune=1000, cores=1, sampler="gibbs"
    )
    speeds, rows = {}, []
    for name, run in runs.items():
        speeds[name], cells = measure(run())
        rows.append([name, *cells])

    print(f"{describe()}. One core, one BLAS thread. Data: {path.name if path else 'simulated'}.\n")
    header = ["Sampler", "Seconds after tuning", "Bulk ESS", "Tail ESS", "R-hat"]
    rates = ["ESS a second: η, σ, τ", "ESS a second: field", f"Seconds in all to ESS {ENOUGH}"]
    print(table([*header, *rates, "Work a draw"], rows))
    best = np.max([speeds[f"nutpie, {name}"] for name in PARAMETRISATIONS], axis=0)
    baselines = {"nutpie's best in each column": best, "Algorithm 1": speeds["Algorithm 1"]}
    rows = [
        [name, *(f"{ratio:,.0f}" for ratio in speeds["Collapsed"] / speed)]
        for name, speed in baselines.items()
    ]
    print("\n" + table(["Times as fast as", "η, σ, τ", "Field", f"To ESS {ENOUGH}"], rows))


if __name__ == "__main__":
    main()
