"""Needlets with a memory, on the bundled winds.

Usage: python -m benchmarks.accuracy.series fit [DRAWS TUNE] | forecast [plain | scaled] | scaling
"""

import logging
import sys
import tempfile
import threading
import time
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

import pymc_sphere as ps
from benchmarks.common.machine import describe, isolated, table
from benchmarks.common.scoring import normal_scores, written

MODEL, QUIET = ps.Needlet(levels=(2, 3), time=ps.AR1()), {"progressbar": False}
SHORT = {"chains": 1, "cores": 1, "random_seed": 1, **QUIET}
# The months that are held out, and those before each that its forecast is conditioned on.
HELD, WINDOW = 24, 4
logging.disable(logging.INFO)
warnings.simplefilter("ignore", ps.ConvergenceWarning)


def watch_memory(peak):
    """Add up this process and its chains, counting shared pages once."""
    while True:
        with suppress(psutil.Error):
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            peak[0] = max(peak[0], sum(x.memory_full_info().pss for x in family) / 1e9)
        time.sleep(2)


def fit(draws=1000, tune=500):
    peak, start = [0.0], time.perf_counter()
    threading.Thread(target=watch_memory, args=(peak,), daemon=True).start()
    lengths = {"draws": int(draws), "tune": int(tune)}
    found = MODEL.fit(ps.data.winds(anomalies=True), **lengths, random_seed=1, **QUIET)
    minutes, summary = (time.perf_counter() - start) / 60, found.summary()
    with tempfile.TemporaryDirectory() as folder:
        found.save(path := Path(folder, "fit.nc"))
        size = path.stat().st_size / 1e6
    print(summary[~summary.index.str.startswith("beta")].to_string(), file=sys.stderr)
    figures = [
        f"{minutes:.1f}",
        f"{summary['r_hat'].max():.3f}",
        f"{summary['ess_bulk'].min():.0f}",
    ]
    header = ["Draws", "Tuning", "Minutes", "Largest R-hat", "Least ESS", "Peak GB", "File MB"]
    return table(header, [[draws, tune, *figures, f"{peak[0]:.1f}", f"{size:.0f}"]])


def one_month_ahead(field, sd):
    """Fit the field over `sd`, and return its forecasts' means and variances."""
    field = field / sd
    posterior = MODEL.fit(field[:-HELD], draws=60, tune=60, **SHORT).idata["posterior"]
    names = "sigma", "rho", "tau", "beta"
    fixed = {k: posterior[k].mean(["chain", "draw"]).values.tolist() for k in names}
    maps = [
        replace(MODEL, priors=fixed)
        .fit(field[month - WINDOW : month], draws=10, tune=10, **SHORT)
        .predict_summary(
            lat=field.lat, lon=field.lon, time=field.time[month], quantiles=[0.5], **QUIET
        )
        for month in range(len(field) - HELD, len(field))
    ]
    return [x["mean"] * sd for x in maps], [(x["sd"] * sd) ** 2 for x in maps]


def forecast(*names):
    """The climatology and every parameter come from the first nine years alone."""
    winds = ps.data.winds().isel(lat=slice(1, -1))
    years = winds.values.reshape(-1, 12, *winds.shape[1:])
    field = winds.copy(data=(years - years[: -HELD // 12].mean(axis=0)).reshape(winds.shape))
    past, truth = field.values[:-HELD], field.values[-HELD:]
    scales = {"plain": 1, "scaled": past.std(axis=0)}
    steps, before = np.diff(past, axis=0), field.values[-HELD - 1 : -1]
    forecasts = {
        **{f"Needlets, {k}": one_month_ahead(field, scales[k]) for k in names or scales},
        "Climatology, with one variance": (0, past.var()),
        "Climatology, with each site's variance": (0, past.var(axis=0)),
        "Persistence, with each site's variance": (before, np.mean(steps**2, axis=0)),
    }
    rows = [
        [name, *written(*normal_scores(*(np.broadcast_to(x, truth.shape) for x in both), truth))]
        for name, both in forecasts.items()
    ]
    return table(["Forecast", "CRPS", "RMSE", "95% coverage"], rows)


def cost(name, count):
    rng, winds = np.random.default_rng(1), ps.data.winds(anomalies=True)[:, 2::4, ::8]
    values = winds.values[np.arange(count) % 132] + 0.1 * rng.normal(size=(count, *winds.shape[1:]))
    field = ps.field(values, lat=winds.lat, lon=winds.lon, time=np.arange(count))
    model = {
        "needlets": replace(MODEL, levels=(2, 2)),
        "Matérn": ps.Matern(kappa=1.5, along=["time"], neighbors=20),
    }
    start = time.process_time()
    model[name].fit(field, draws=40, tune=20, **SHORT)
    return time.process_time() - start


def scaling():
    rows = []
    for name in "needlets", "Matérn":
        (short, little), (long, much) = (isolated(cost, name, count) for count in (40, 400))
        rows.append(
            [name, f"{short:.0f}, {long:.0f}", f"{long / short:.1f}", f"{little:.2f}, {much:.2f}"]
        )
    return table(["Term", "CPU seconds at 40 and 400 times", "Ratio", "Peak GB"], rows)


if __name__ == "__main__":
    task = {"fit": fit, "forecast": forecast, "scaling": scaling}[sys.argv[1]]
    print(f"{describe()}.\n\n{task(*sys.argv[2:])}")
