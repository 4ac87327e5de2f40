"""Short versions of the other benchmarks' work, today and at an earlier commit.

Usage: python -m benchmarks.speed.regressions COMMIT FOLDER [CASE ...]

FOLDER holds jason3.csv.gz and pcod.csv.gz. Each version runs in a process of its own, on one
thread. They take turns, and each time is the least of three. The chains differ between the turns.
"""

import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common.machine import checkout, describe, table

QUIET = {"progressbar": False}
GRID = {"lat": np.arange(-88.0, 90, 2), "lon": np.arange(0.0, 360, 2), "grid": True} | QUIET


def chain(draws):
    rng = np.random.default_rng(1)
    return {"draws": draws, "tune": draws, "chains": 1, "cores": 1, "random_seed": rng} | QUIET


@cache
def cases(folder):
    """Return each case's work. The package is imported only now, from the worker's own path."""
    import pymc as pm

    import pymc_sphere as ps
    from benchmarks.speed.million import observe
    from benchmarks.speed.needlet_scaling import simulate

    def read(name, *columns):
        frame = pd.read_csv(Path(folder, f"{name}.csv.gz"))
        where = {key: frame[key] for key in ("lat", "lon", *columns)}
        return ps.field(frame["value"], **where)

    def waves(count):
        rng = np.random.default_rng(2)
        lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)
        return ps.field(observe(lat, lon, rng), lat=lat, lon=lon)

    def fit(model, field, draws):
        return partial(model.fit, field, **chain(draws))

    def later(make, use):
        made = cache(make)
        return lambda: use(made())

    def prior_gradient():
        with pm.Model() as model:
            f = ps.Matern(kappa=1.5).prior("f", lat=sites.lat[:1200], lon=sites.lon[:1200])
            pm.Poisson("y", pm.math.exp(f), observed=np.ones(1200))
        return partial(model.compile_dlogp(), model.initial_point())

    winds, sites, jason = ps.data.winds(anomalies=True), waves(30_000), read("jason3")
    few, spline, smooth = waves(1000), ps.LatitudeSpline(), ps.Matern(kappa=1.5)
    fan, many = simulate(500, (2, 3), True), simulate(16_000, (2, 4), True)
    needlets = fit(ps.Needlet((2, 3)), simulate(800, (2, 3), False), 250)
    region = winds[0].sel(lat=slice(15, 65), lon=slice(230, 300))
    jason_mle, mle = partial(smooth.fit_mle, jason, **QUIET), {"method": "mle"} | QUIET
    return {
        "Needlets with a spline, 500 sites": fit(
            ps.Needlet((2, 3), nu=3, profile=spline), fan, 300
        ),
        "Needlets, 800 sites": needlets,
        "Needlets in a region": fit(ps.Needlet((2, 3)), region, 150),
        "Needlets to level 4, 16,000 sites": fit(ps.Needlet((2, 4), profile=spline), many, 5),
        "Needlets in time": fit(ps.Needlet((2, 3), time=ps.AR1()), winds[:12, 2::4, ::8], 15),
        "A map of needlets": later(needlets, lambda x: x.predict_summary(**GRID)),
        "An exact Matérn, 1,000 sites": fit(ps.Matern(), few, 15),
        "Jason-3, maximum likelihood": jason_mle,
        "Jason-3, a map": later(jason_mle, lambda x: x.predict_summary(**GRID)),
        "Jason-3, a posterior": fit(ps.Matern(kappa=1.5, neighbors=5), jason, 100),
        "`ps.fit`, 1,000 sites": partial(ps.fit, few, **chain(20)),
        "Its point estimate, 1,000 sites": partial(ps.fit, few, **mle),
        "Its point estimate, 30,000 sites": partial(ps.fit, sites, **mle),
        "Its point estimate in time": partial(ps.fit, read("jason3", "time")[:6000], **mle),
        "t noise": fit(ps.Model(smooth, family="student_t"), few[:400], 60),
        "Counts": fit(ps.Model(smooth, family="binomial"), read("pcod"), 60),
        "An axial model": fit(ps.Axial(), winds[0, 2::4, ::4], 100),
        "Ten gradients of `prior`": later(prior_gradient, lambda x: [x() for _ in range(10)]),
    }


def seconds(folder, name):
    with warnings.catch_warnings(action="ignore"):
        work, start = cases(folder)[name], time.process_time()
        work()
    return time.process_time() - start


def names_of(folder):
    return list(cases(folder))


def prefer(root):
    sys.path.insert(0, str(root))


def main(commit, folder, *chosen):
    os.environ |= dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    pool, rows = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn")), []
    with checkout(commit) as root, pool(prefer, [root]) as old, pool() as new:
        for name in new.submit(names_of, folder).result():
            if not chosen or any(word in name for word in chosen):
                turns = [x.submit(seconds, folder, name).result() for x in (old, new) * 3]
                before, after = min(turns[::2]), min(turns[1::2])
                rows.append([name, f"{before:.2f}", f"{after:.2f}", f"{after / before:.2f}"])
                print(rows[-1], file=sys.stderr)
    print(f"{describe()}.\n\n{table(['CPU seconds', commit, 'Today', 'Ratio'], rows)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
