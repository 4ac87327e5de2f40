"""Means and totals over regions, and data that are means over cells, on real fields.

Usage: python -m benchmarks.accuracy.areas FOLDER ocean|networks [mle laplace mcmc]
       python -m benchmarks.accuracy.areas FOLDER cod|cells

FOLDER holds other people's data, as for awkward.py. Times are CPU seconds on one core.
"""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax

import pymc_sphere as ps
from benchmarks.accuracy.formulas import on_knots, read
from benchmarks.accuracy.laplace import QUIET, timed
from benchmarks.common.machine import describe, table
from pymc_sphere.sphere.sites import Sites

METHODS = "mle", "laplace"
# Each field gets this many networks, of so many sites.
NETWORKS, SITES = 6, 300


def field_of(rows, values="value", **options):
    values = rows[values] if isinstance(values, str) else values
    return ps.field(
        np.asarray(values), lat=rows["lat"].to_numpy(), lon=rows["lon"].to_numpy(), **options
    )


def area_draws(fit, region, **options):
    """Return the draws along a first axis, and the seconds that they took."""
    draws, seconds = timed(fit.predict_area, region, rng=1, progressbar=False, **options)
    return draws.stack(sample=["chain", "draw"]).transpose("sample", ...).to_numpy(), seconds


def judged(draws, truth):
    """Return the errors, those over their sds, and whether the 90% intervals cover."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    error = draws.mean(axis=0) - truth
    return np.array([error, error / draws.std(axis=0), (low <= truth) & (truth <= high)])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def _ocean_line(label, found, seconds):
    error, standardised, covered = found
    return [
        *label,
        f"{rms(error):.4f}",
        f"{rms(standardised):.2f}",
        f"{covered.mean():.0%}",
        seconds,
    ]


def ocean(folder, *methods):
    rows, lines = read(folder, "sst_cci"), []
    rows["weight"] = np.cos(np.radians(rows["lat"]))
    marches = [own for _, own in rows.groupby("time")]
    truth = np.array([np.average(x["value"], weights=x["weight"]) for x in marches])
    for year in 1876, 2014:
        seen = [x[x[f"seen_{year}"] == 1] for x in marches]
        plain = [np.average(x["value"], weights=x["weight"]) for x in seen]
        lines.append([year, "The plain weighted mean", "", f"{rms(plain - truth):.4f}", "", "", ""])
        for method in methods or METHODS:
            found, seconds = [], 0
            for whole, own, right in zip(marches, seen, truth, strict=True):
                fit, spent = timed(ps.fit, field_of(own), method=method, **QUIET)
                draws, more = area_draws(fit, field_of(whole, "weight"))
                found.append(judged(draws, right))
                seconds += spent + more
            label = year, "Each March by itself", method
            lines.append(_ocean_line(label, np.transpose(found), f"{seconds:.0f}"))
            print(*lines[-1], file=sys.stderr, flush=True)
        own = pd.concat(seen)
        field = field_of(own, time=own["time"].to_numpy())
        fit, spent = timed(ps.fit, field, method="mle", **QUIET)
        weights = rows.set_index(["time", "lat", "lon"])["weight"].to_xarray().fillna(0)
        draws, more = area_draws(fit, weights)
        label = year, "All 41 in one fit", "mle"
        lines.append(_ocean_line(label, judged(draws, truth), f"{spent + more:.0f}"))
        print(*lines[-1], file=sys.stderr, flush=True)
    header = ["Mask", "Estimate", "Method", "Error (K)", "Standardised", "90% coverage", "Seconds"]
    return table(header, lines)


def network(rows, seed):
    """Draw sites whose density varies about fiftyfold, in a few broad patches."""
    rng, vectors = np.random.default_rng(seed), Sites(*rows[["lat", "lon"]].to_numpy().T).vectors
    waves = np.cos(
        vectors @ rng.normal(0, 1.5 / vectors.std(axis=0).max() / 2, (3, 8)) + rng.uniform(0, 7, 8)
    )
    density = softmax(2 * (waves.sum(axis=1) - waves.sum(axis=1).mean()) / waves.sum(axis=1).std())
    return rng.choice(len(rows), SITES, replace=False, p=density)


def network_errors(rows, seeds, fit):
    """Judge the mean of all of a field's sites, and those of its quarters, from each network."""
    north, east = rows["lat"] > rows["lat"].median(), rows["lon"] % 360 > 180
    masks = [north | ~north, north & east, north & ~east, ~north & east, ~north & ~east]
    regions = [field_of(rows[mask], np.ones(mask.sum())) for mask in masks]
    truth, found = np.array([rows["value"][mask].mean() for mask in masks]), []
    for seed in seeds:
        own = timed(fit, field_of(rows.iloc[network(rows, seed)]))[0]
        found.append(judged(area_draws(own, regions)[0], truth))
    return np.stack(found, axis=1)


def networks(folder, *methods):
    lines = []
    for method in methods or METHODS:
        every = []
        for k, path in enumerate(sorted(Path(folder, "panel").glob("*.csv"))):
            seeds = range(k * NETWORKS, (k + 1) * NETWORKS)
            fit = partial(ps.fit, method=method, **QUIET)
            every.append((path.stem, network_errors(pd.read_csv(path), seeds, fit)))
        every.append(("**All**", np.concatenate([found for _, found in every], axis=1)))
        for name, (_, standardised, covered) in every:
            figures = rms(standardised[:, 0]), rms(standardised[:, 1:]), rms(standardised)
            lines.append([method, name, *(f"{x:.2f}" for x in figures), f"{covered.mean():.0%}"])
            print(*lines[-1], file=sys.stderr, flush=True)
    return table(["Method", "Field", "Whole", "Quarters", "Both", "90% coverage"], lines)


def cod(folder):
    tows, grid = read(folder, "pcod_density"), read(folder, "pcod_grid")
    theirs, lines = pd.read_csv(Path(folder, "benchmarks", "pcod_index.csv")), []
    terms = ps.Matern(kappa=1, name="lasting") + ps.Matern(kappa=1, by="C(year)", name="yearly")
    model = ps.Model(terms, formula="C(year)", family="tweedie")
    with_depth = replace(model, formula="C(year) + s(depth)")
    default = partial(ps.fit, formula="C(year)", method="mle")
    cases = {
        "sdmTMB's terms": (model.fit_mle, 0),
        "The same, on knots 10 km apart": (model.fit_mle, 10),
        "sdmTMB's terms and `s(depth)`": (with_depth.fit_mle, 0),
        "sdmTMB's terms, by Laplace": (partial(model.fit, method="laplace", random_seed=1), 0),
        '`ps.fit`, "tweedie"': (partial(default, family="tweedie"), 0),
        '`ps.fit`, "hurdle_gamma"': (partial(default, family="hurdle_gamma"), 0),
        '`ps.fit`, "sqrt_normal"': (partial(default, family="sqrt_normal"), 0),
    }
    for name, (fitter, km) in cases.items():
        data, cells = (on_knots(x, km, tows) if km else x for x in (tows, grid))
        columns = {key: data[key].to_numpy() for key in ("year", "depth")}
        time = columns["year"] if "ps.fit" in name else None
        field = field_of(data, "density", time=time, covariates=columns)
        fit, spent = timed(fitter, field, progressbar=False)
        weights = field_of(cells, "area_km2", covariates={"depth": cells["depth"].to_numpy()})
        draws, more = area_draws(fit, weights, total=True, time=theirs["year"])
        ratio = (index := draws.mean(axis=0)) / theirs["est"]
        within = np.sum((theirs["lwr"] < index) & (index < theirs["upr"]))
        spread = f"{ratio.min():.2f} to {ratio.max():.2f}"
        figures = within, np.sum(abs(ratio - 1) < 0.1), spread, f"{np.log(draws).std(0).mean():.2f}"
        lines.append([name, *figures, f"{spent:.0f} + {more:.0f}"])
        print(*lines[-1], ratio.round(2).tolist(), file=sys.stderr, flush=True)
    own = np.log(theirs["upr"] / theirs["lwr"]).mean() / 3.92
    lines.append(["sdmTMB", "", "", "", f"{own:.2f}", ""])
    header = [
        "Model",
        "Years within its limits",
        "Within 10%",
        "Over its estimate",
        "sd of the log",
    ]
    return table([*header, "Seconds: fit + index"], lines)


def _fine_fields():
    winds = ps.data.winds()[:, :72]
    relief = ps.data.relief(sea_floor=True)[1::3, 1::3]
    return {
        "Wind": winds[60],
        "Wind anomaly": winds[90] - winds[6::12].mean("time"),
        "Relief": relief,
    }


def cells(_):
    lines = []
    for name, fine in _fine_fields().items():
        area, size = np.cos(np.radians(fine.lat)) + 0 * fine, len(fine.lon) // 36
        sums, areas = (x.coarsen(lat=size, lon=size).sum() for x in (fine * area, area))
        grid = sums / areas, {"lat": sums.lat.values, "lon": sums.lon.values}
        rows = fine.to_series().rename("value").reset_index()
        chances = area.values.ravel() / area.values.sum()
        rows = rows.iloc[np.random.default_rng(1).choice(len(rows), 3200, False, chances)]
        stations, test = field_of(rows[:200]), field_of(rows[200:])
        means = ps.field(grid[0].values, **grid[1], cells=True)
        for label, data in {
            "The cells, as points": ps.field(grid[0].values, **grid[1]),
            "The cells": means,
            "200 stations": stations,
            "Both": [stations, means],
        }.items():
            fit, seconds = timed(ps.fit, data, method="laplace", **QUIET)
            found = timed(ps.score, fit, test, intervals=[0.9])[0]
            figures = f"{found['mspe'].item() ** 0.5:.4g}", f"{found['crps'].item():.4g}"
            lines.append(
                [name, label, *figures, f"{found['coverage'].item():.0%}", f"{seconds:.0f}"]
            )
            print(*lines[-1], file=sys.stderr, flush=True)
    return table(["Field", "Data", "RMSE", "CRPS", "90% coverage", "Seconds"], lines)


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (ocean, networks, cod, cells)}
    print(f"{describe()}.\n\n{tasks[sys.argv[2]](sys.argv[1], *sys.argv[3:])}")
