"""How often the spherical tests reject, at their defaults and under M3.

    python benchmarks/sphere_size.py [RUNS]

Each run draws fields on a 37 x 72 grid and takes them through the whole test, with 199 rotations.
"""

import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
from sphere_decisions import rejects, run_all

import pymc_sphere as ps
from pymc_sphere.isotropy.spherical.procedure import Procedure
from pymc_sphere.sphere.harmonics import degrees_and_orders, grid_synthesis, legendre_table

LAT, LON = np.linspace(-90, 90, 37), np.arange(72) * 5.0
ROUGH = {"lat": LAT, "n_lon": len(LON), "nu": 0.5, "lmax": 100}
TIMES = 120


@cache
def needlets():
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    return ps.sphere.NeedletFrame((2, 3)).evaluate(lat=lat.ravel(), lon=lon.ravel())


def on_grid(values):
    return ps.field(values.reshape(-1, len(LAT), len(LON)), lat=LAT, lon=LON)


def gaussian(rng):
    return ps.simulate.legendre_matern(**ROUGH, size=TIMES, rng=rng)


def heavy_tailed(rng):
    return on_grid(rng.standard_t(2.5, (TIMES, needlets().shape[1])) @ needlets().T)


def seasonal(rng, times=TIMES, ar="sahoo"):
    field = ps.simulate.legendre_matern(**ROUGH, size=times, ar=ar, rng=rng)
    field["time"] = pd.date_range("2000-01", periods=times, freq="MS")
    phase = 2 * np.pi * field.time.dt.month / 12 + np.radians(field.lon) / 4
    return field + 288 - 40 * (field.lat / 90) ** 2 + field.lat / 5 * np.cos(phase)


def short_and_persistent(rng):
    return seasonal(rng, times=36, ar=0.8)


def monthly_anomalies(rng):
    by_month = seasonal(rng).groupby("time.month")
    return by_month - by_month.mean()


def variance_by_order(rng):
    degree, order = degrees_and_orders(10)
    sd = np.exp(0.3 * rng.standard_normal(21))[order + 10] / (1 + degree) ** 1.5
    coefficients = sd[:, None] * rng.standard_normal((len(sd), TIMES))
    return on_grid(grid_synthesis(coefficients, legendre_table(LAT, 10), LON))


def white_noise(rng):
    return on_grid(rng.standard_normal((TIMES, len(LAT), len(LON))))


# Each case, and the share of the runs that it gets.
CASES = {
    gaussian: 1,
    heavy_tailed: 1,
    seasonal: 1,
    short_and_persistent: 0.5,
    monthly_anomalies: 0.5,
    variance_by_order: 0.1,
    white_noise: 0.2,
}


def study(draw, runs, rng):
    decisions = []
    for _ in range(runs):
        field, row = draw(rng), []
        for model, period in (None, None), ("M3", 12):
            options = {"lmin": 0, "lmax": None, "ar_order": 1, "period": period, "harmonics": None}
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Site-to-site noise")
                anomalies = Procedure.of(field, **options).anomalies(model)
            row += rejects(anomalies.series, anomalies.regression, 199, rng)
        decisions.append(row)
    return 100 * np.mean(decisions, axis=0)


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    tasks = [(draw, max(1, round(share * runs))) for draw, share in CASES.items()]
    print("% rejected at the 5% level")
    print(f"{'':22}{'runs':>6}{'TW':>8}{'rotation':>10}{'TW, M3':>10}{'rotation, M3':>14}")
    for (draw, count), rates in zip(tasks, run_all(study, tasks, seed=1), strict=True):
        cells = (f"{rate:{width}.1f}" for rate, width in zip(rates, (8, 10, 10, 14), strict=True))
        print(f"{draw.__name__:22}{count:6}", *cells, sep="", flush=True)
