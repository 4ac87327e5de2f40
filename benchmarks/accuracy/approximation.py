"""The default approximation's predictions, against dense kriging at the same estimates.

Usage: python -m benchmarks.accuracy.approximation [CASE ...] [--many]

Each simulated field is fitted by `fit_mle`, with its σ and τ free. It is predicted without noise,
at 1,000 scattered sites and over an area. --many has 100,000 sites instead, and a reference with
four times the neighbourhoods.
"""

import argparse
import logging
import sys
from dataclasses import replace

import numpy as np
import xarray as xr

import pymc_sphere as ps
from benchmarks.common.machine import describe, table
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.covariances.matrices import matrix_of
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.regression import one_set
from pymc_sphere.sphere.sites import Sites

QUIET, POINTS = {"progressbar": False}, 1000
GLOBE, REGION = ((-90, 90), (0, 360)), ((30, 50), (0, 40))
# Each term's σ, length scale, κ and any length of time.
TWO, CHANGING = [(2, 0.3, 2.5), (0.5, 0.03, 1.0)], [(2, 0.15, 1.5, 3), (0.5, 0.02, 0.5, 1)]


def scatter(count, rng, box=GLOBE):
    lat = np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(box[0])), count)))
    return {"lat": lat, "lon": rng.uniform(*box[1], count)}


def gaps(count, rng):
    """Leave out the far south, and a third of the tropics."""
    sites = scatter(2 * count, rng)
    seen = (sites["lat"] > -50) & ((np.abs(sites["lat"]) > 35) | (sites["lon"] > 130))
    return {name: x[seen][:count] for name, x in sites.items()}


def clusters(count, rng):
    """Put all but 300 sites in 25 clusters, which are from 0.2° to 6° wide."""
    sites, which = scatter(count, rng), rng.integers(25, size=count - 300)
    for x in sites.values():
        x[300:] = x[which] + np.geomspace(0.2, 6, 25)[which] * rng.standard_normal(len(which))
    return sites | {"lat": sites["lat"].clip(-90, 90)}


def tracks(count, rng):
    """Follow a satellite for 14 orbits, which take three days."""
    angle = np.linspace(0, 28 * np.pi, count)
    lon = np.degrees(np.arctan2(0.436 * np.sin(angle), np.cos(angle)) - angle / 13.3)
    lat = np.degrees(np.arcsin(0.9 * np.sin(angle)))
    return {"lat": lat, "lon": lon % 360, "time": np.linspace(0, 3, count)}


def stations(count, rng):
    """Visit 400 stations every day."""
    time, station = np.divmod(np.arange(count), 400)
    return {k: x[station] for k, x in scatter(400, rng, REGION).items()} | {"time": 1.0 * time}


# The layout, the number of values, the terms and τ.
CASES = {
    "smooth": (scatter, 12_000, [(1, 0.08, 4.0)], 0.003),
    "noisy": (scatter, 20_000, [(1, 0.2, 2.5)], 1.0),
    "rough, gaps": (gaps, 10_000, [(1, 0.5, 0.5)], 0.1),
    "two scales, gaps": (gaps, 10_000, TWO, 0.3),
    "clusters": (clusters, 10_000, TWO, 0.5),
    "tracks in time": (tracks, 12_000, CHANGING, 0.3),
    "stations in time": (stations, 12_000, [*CHANGING, (1, 0.01, 0.5)], 0.3),
}
MANY = {
    "κ = 1.5, τ = 0.5": (scatter, 100_000, [(1, 0.23, 1.5)], 0.5),
    "two scales, gaps": (gaps, 100_000, TWO, 0.3),
}


def term(name, sigma, length, kappa, lasts=None):
    priors = {"sigma": sigma, "length_scale": length} | ({"along_scale": lasts} if lasts else {})
    return ps.Matern(name=name, kappa=kappa, along=["time"] * bool(lasts), priors=priors)


def fitted(layout, count, shapes, tau, rng):
    """Simulate a field, and fit it with each length known."""
    sites = layout(count, rng)
    terms = [term(f"term{k}", *shape) for k, shape in enumerate(shapes)]
    known = [replace(x, neighbors=96) for x in terms]
    truth = ps.Model(known, priors={"tau": tau, "beta": 0.0}).fit_mle(
        ps.field(rng.standard_normal(count), **sites), **QUIET
    )
    values = truth.simulate(**sites, noise=True, rng=rng, **QUIET).to_numpy()[0]
    free = [replace(x, priors={k: v for k, v in x.priors.items() if k != "sigma"}) for x in terms]
    return ps.Model(free).fit_mle(ps.field(values, **sites), **QUIET), sites


def targets(layout, sites, rng):
    """Return scattered points, of which a third are beside the data, and then an area's grid."""
    box = REGION if layout is stations else GLOBE
    new, beside = scatter(POINTS, rng, box), rng.integers(len(sites["lat"]), size=POINTS // 3)
    for name, x in new.items():
        x[: len(beside)] = sites[name][beside] + 0.01 * rng.random(len(beside)) * (name == "lon")
    axes = (np.linspace(low + (high - low) / 4, (low + high) / 2 + 5, 20) for low, high in box)
    new = {
        k: np.append(x, grid) for (k, x), grid in zip(new.items(), np.meshgrid(*axes), strict=True)
    }
    if "time" in sites:
        new["time"] = np.append(
            rng.choice(sites["time"], POINTS), np.full(400, np.median(sites["time"]))
        )
        new["time"][: len(beside)] = sites["time"][beside]
    return new


def kriged(fit, new):
    """Return the mean and the covariance of ordinary kriging, by one dense factor."""
    model, at = fit.state.model, one_set(fit.state.sets, 0)
    count, clock = len(model.rows), model.rows.clock
    times = {"time": clock.numbers(xr.DataArray(new["time"]))} if clock else {}
    both = model.rows.joined(Rows(Sites(new["lat"], new["lon"]), times, clock))
    matrix = np.zeros((len(both),) * 2)
    for kernel in model.kernels:
        matrix_of(kernel, both).add_among(at, np.ones(len(both)), matrix)
    matrix[np.diag_indices(count)] += at["tau"] ** 2
    columns = np.column_stack([model.data.values[0], np.ones(count), matrix[:count, count:]])
    white = linalg.whiten(linalg.cholesky(matrix[:count, :count].copy().T), columns)
    values, ones, cross = white[:, 0], white[:, 1], white[:, 2:]
    level, left = ones @ values / (ones @ ones), 1 - ones @ cross
    joint = matrix[count:, count:] - cross.T @ cross + np.outer(left, left) / (ones @ ones)
    return level + (values - level * ones) @ cross, joint


def errors(fit, new, mean, sd):
    found = fit.predict_summary(**new, noise=False, **QUIET)
    each = (found["mean"] - mean) / sd, found["sd"] / sd - 1
    return [float(np.sqrt(np.mean(x[:POINTS] ** 2))) for x in each]


def plain(fit):
    """Return the fit as it would predict with a number of neighbours alone."""
    fixed = {name: x.to_numpy() for name, x in fit.estimates.items() if name != "beta"}
    terms = [replace(x, refine=False) for x in fit.model.terms]
    return ps.Model(terms, priors=fixed).fit_mle(fit.field, **QUIET)


def against_dense(fit, new):
    mean, joint = kriged(fit, new)
    sd, area = joint.diagonal() ** 0.5, {k: x[POINTS:] for k, x in new.items()}
    draws = [fit.predict(**area, noise=False, rng=k, **QUIET).mean("site") for k in range(4)]
    ratio = np.std(draws) / joint[POINTS:, POINTS:].mean() ** 0.5
    own, few = errors(fit, new, mean, sd), errors(plain(fit), new, mean, sd)
    return f"{own[0]:.3f}", f"{own[1]:.1%}", f"{ratio - 1:+.1%}", f"{few[0]:.2f}", f"{few[1]:.1%}"


def against_richer(fit, new):
    """The squared error of any linear prediction exceeds kriging's by their squared difference."""
    new, measured = {k: x[: POINTS // 2] for k, x in new.items()}, fit.plan.accuracy
    fit.plan.accuracy = measured._replace(size=4 * measured.size)
    best = fit.predict_summary(**new, noise=False, **QUIET)
    fit.plan.accuracy = measured
    each = (errors(x, new, best["mean"], best["sd"])[0] for x in (fit, plain(fit)))
    return [f"{error**2:.2%}" for error in each]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--many", action="store_true")
    options, lines = parser.parse_intermixed_args(), []
    logging.disable(logging.INFO)
    cases, compare = (MANY, against_richer) if options.many else (CASES, against_dense)
    for name in options.cases or cases:
        rng, (layout, count, *_) = np.random.default_rng(1), cases[name]
        fit, sites = fitted(*cases[name], rng)
        measured, found = fit.plan.accuracy, compare(fit, targets(layout, sites, rng))
        lines.append([name, f"{count:,}", measured.size, f"{measured.mean:.3f}", *found])
        print(*lines[-1], file=sys.stderr, flush=True)
    header = ["Field", "Values", "Neighbourhood", "The fit's own measure"]
    if options.many:
        header += ["Rise in the squared error", "With 48 neighbours alone"]
    else:
        header += ["Mean", "Sd", "An area's sd", "48 neighbours alone: mean", "Sd"]
    print(f"{describe()}.\n\n{table(header, lines)}")
