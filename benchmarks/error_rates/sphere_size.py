"""How often the spherical tests reject at the 5% level.

Usage: python -m benchmarks.error_rates.sphere_size [--runs 500] [--seed 1] [--models M1 ...]
       [SITES/FIELD ...]

Fields are drawn on a 37 x 72 grid, or at the stations, and tested with 99 copies. An alternative
gets a tenth of the runs. Patterns such as 'grid/*' or '*/needlets' pick the rows.
"""

import argparse
import time
import zlib
from fnmatch import fnmatch
from functools import cache, partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import pymc_sphere as ps
from benchmarks.common.sphere_decisions import exceeds, published
from pymc_sphere._threads import one_thread
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.isotropy.spherical.choice import prepare
from pymc_sphere.simulate.harmonic_fields import is_land
from pymc_sphere.sphere.harmonics import (
    degrees_and_orders,
    grid_synthesis,
    harmonic_matrix,
    legendre_table,
)
from pymc_sphere.sphere.sites import Sites

LAT, LON = np.linspace(-90, 90, 37), np.arange(72) * 5.0
GRID, TIMES, COPIES, LMAX = Sites.on_grid(LAT, LON), 120, 99, 50
DEGREE, ORDER = degrees_and_orders(LMAX)
# The Legendre-Matérn spectrum with ν = 1/2.
ROUGH = np.sqrt(4 * np.pi / (2 * DEGREE + 1) / (1 + DEGREE**2))
SAHOO = np.append(0.99, 0.9 / np.sqrt(np.arange(1, LMAX + 1)))


@cache
def stations(network):
    """Put 500 stations in 40 clusters on land, each with an sd of 7°."""
    rng, land = np.random.default_rng(network), is_land(LAT, LON).ravel()
    area = land * np.cos(np.radians(GRID.lat))
    centres = GRID.vectors[rng.choice(len(GRID), 40, p=area / area.sum())]
    return Sites.from_vectors(rng.choice(centres, 500) + np.radians(7) * rng.normal(size=(500, 3)))


harmonics = cache(partial(harmonic_matrix, lmax=LMAX))
legendre = cache(lambda: legendre_table(LAT, LMAX))


@cache
def frame(sites):
    return ps.sphere.NeedletFrame((2, 3)).evaluate(lat=sites.lat, lon=sites.lon)


def summed(coefficients, sites):
    if sites is GRID:
        return grid_synthesis(coefficients, legendre(), LON).reshape(-1, len(GRID))
    return (harmonics(sites) @ coefficients).T


def gaussian(sites, times, rng, sd=ROUGH):
    return summed(sd[:, None] * rng.standard_normal((len(sd), times)), sites)


def needlets(sites, times, rng):
    return rng.standard_t(2.5, (times, frame(sites).shape[1])) @ frame(sites).T


def uneven(sites, times, rng):
    """The null of M3 alone: the sd doubles over land, and trebles from south to north."""
    sd = (1 + is_land(LAT, LON).ravel()) * (2 + np.sin(np.radians(sites.lat)))
    return sd * needlets(sites, times, rng)


def seasonal(sites, times, rng, memory=SAHOO):
    series = ROUGH[:, None] * rng.standard_normal((len(ROUGH), times))
    for degree, rho in enumerate(memory):
        rows = series[degree**2 : (degree + 1) ** 2]
        rows[:, 0] /= np.sqrt(1 - rho**2)
        rows[:] = lfilter([1], [1, -rho], rows)
    phase = 2 * np.pi * np.arange(times)[:, None] / 12 + np.radians(sites.lon) / 4
    return summed(series, sites) + 288 - 40 * (sites.lat / 90) ** 2 + sites.lat / 5 * np.cos(phase)


def short(sites, times, rng):
    return seasonal(sites, 36, rng, np.full(LMAX + 1, 0.8))


def anomalies(sites, times, rng):
    years = seasonal(sites, times, rng).reshape(-1, 12, len(sites))
    return (years - years.mean(axis=0)).reshape(times, -1)


def white(sites, times, rng):
    return rng.standard_normal((times, len(sites)))


def by_order(sites, times, rng):
    sd = np.exp(0.3 * rng.standard_normal(2 * LMAX + 1))[ORDER + LMAX] / (1 + DEGREE) ** 1.5
    return gaussian(sites, times, rng, sd * (DEGREE <= 10))


def by_place(sites, times, rng):
    """The sd at one pole is twice that at the other, along a random axis."""
    axis = Sites.from_vectors(rng.normal(size=(1, 3))).vectors[0]
    return gaussian(sites, times, rng) * 2 ** (sites.vectors @ axis / 2)


def stretched(sites, times, rng):
    """At the equator, features are about 1.5 times as long east-west as north-south."""
    effective = np.sqrt(DEGREE**2 + 1.25 * ORDER**2)
    return gaussian(sites, times, rng, (1 + effective**2) ** -0.75)


NULLS = gaussian, needlets, seasonal, anomalies, short, white, uneven
ALTERNATIVES = by_order, by_place, stretched
ROWS = [("grid", draw) for draw in (*NULLS, *ALTERNATIVES)] + [
    (design, draw)
    for design in ("ocean", "gaps", "stations", "single")
    for draw in (*NULLS[:2], *ALTERNATIVES[design == "single" :])
]


def field_of(design, draw, run, rng):
    sites = stations(run // 25) if design == "stations" else GRID
    values = draw(sites, 1 if design == "single" else TIMES, rng)
    if design == "ocean":
        values[:, is_land(LAT, LON).ravel()] = np.nan
    if design == "gaps":
        values[rng.random(values.shape) < 0.2] = np.nan
    dates = pd.date_range("2000-01", periods=len(values), freq="MS")
    if design == "stations":
        return ps.field(values, lat=sites.lat, lon=sites.lon, time=dates)
    coords = {"time": dates, "lat": LAT, "lon": LON}
    return xr.DataArray(values.reshape(-1, len(LAT), len(LON)), coords)


def decisions(field, models, rng):
    """Yield whether the default test rejects under each model, and the published one."""
    if len(field) == 1:
        result = ps.isotropy.sphere_test(field, n_resamples=COPIES, rng=rng, progressbar=False)
        yield "one field", result.pvalue <= 0.05
        return
    options = {"lmin": 0, "lmax": None, "ar_order": 1, "period": None, "harmonics": None}
    procedure, each = prepare(Replicates.of(field), models, method="rotation", null=None, **options)
    for found in each:
        innovations = found.regression.fit(found.series)[0]
        yield found.model, exceeds(found.statistic(innovations), found.copies(rng), COPIES, rng)
        if procedure.null == "rotation":
            yield f"Tracy-Widom, {found.model}", published(innovations, found.regression, rng)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", default=["*"])
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--models", nargs="+", default=["M1", "M2", "M3"])
    asked = parser.parse_args()
    for design, draw in ROWS:
        if not any(fnmatch(name := f"{design}/{draw.__name__}", row) for row in asked.rows):
            continue
        rng, start = np.random.default_rng([asked.seed, zlib.crc32(name.encode())]), time.time()
        runs = asked.runs // 10 if draw in ALTERNATIVES else asked.runs
        # M1 leaves a seasonal cycle in, and so should reject.
        models = [x for x in asked.models if x != "M1" or draw not in (seasonal, short)]
        models = ["M3"] if draw is uneven else models
        with one_thread():
            fields = (field_of(design, draw, run, rng) for run in range(runs))
            table = pd.DataFrame(dict(decisions(field, models, rng)) for field in fields)
        rates = "; ".join(f"{key} {100 * rate:.1f}" for key, rate in table.mean().items())
        print(f"{name}, {runs} runs in {time.time() - start:.0f} s: {rates}", flush=True)
