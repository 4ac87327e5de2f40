"""How often `ps.check` flags a right model, and how often a wrong one.

    python -m benchmarks.error_rates.check_rates [--share SHARE] [CASE ...]

Each run draws new data at the case's sites, fits the model, and checks it with 199 simulations at
alpha = 0.05. A case is chosen by any part of its name, and SHARE scales the numbers of runs.
"""

import argparse
import copy
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import pymc_sphere as ps
from pymc_sphere.fits.mle import Maximum
from pymc_sphere.inference.binding import bind

FRAME = ps.sphere.NeedletFrame((2, 3))
# The scales of Fan's section 4.1.
SIGMA, TAU = np.where(FRAME.level == 2, 1.25, 0.4419), 0.1
AXIAL = ps.simulate.AxialCovariance(model=1, c1=1, c2=1, a=1, u=1, p=0.5)
GAUSSIAN = ps.GaussianNeedlet(levels=(2, 3))


def scatter(count, rng, lat=(-90, 90), lon=(0, 360)):
    height = rng.uniform(*np.sin(np.radians(lat)), count)
    return {"lat": np.degrees(np.arcsin(height)), "lon": rng.uniform(*lon, count)}


def needlets(rng, *, nu=None, contrast=1, replicates=1, missing=0):
    """Choose 500 sites. The sd at the equator is `contrast` times that at the poles."""
    sites, shape = scatter(500, rng), (replicates, FRAME.size)
    profile = contrast ** np.cos(np.radians(sites["lat"])) ** 2
    matrix = SIGMA * FRAME.evaluate(**sites) * profile[:, None]
    gaps = np.where(rng.random((replicates, 500)) < missing, np.nan, 0)

    def draw(rng):
        standard = rng.standard_normal(shape) if nu is None else rng.standard_t(nu, shape)
        values = standard @ matrix.T + TAU * rng.standard_normal(gaps.shape) + gaps
        return ps.field(values if replicates > 1 else values[0], **sites)

    return draw


def dense(cov, sites):
    lat, lon = sites["lat"], sites["lon"]
    root = np.linalg.cholesky(
        cov(lat[:, None], lat, lon[:, None] - lon) + TAU**2 * np.eye(len(lat))
    )
    return lambda rng: ps.field(root @ rng.standard_normal(len(lat)), **sites)


def regional_matern(rng):
    cov = ps.simulate.IsotropicCovariance(
        family="matern", smoothness=1.5, length_scale=0.05, distance="chordal"
    )
    return dense(cov, scatter(200, rng, (35, 60), (-10, 30)))


def global_matern(rng):
    cov = ps.simulate.IsotropicCovariance(
        family="matern", smoothness=1.5, length_scale=0.1, distance="chordal"
    )
    return dense(cov, scatter(800, rng))


def axial_grid(rng):
    simulator = ps.simulate.AxialSimulator(AXIAL, lat=np.arange(-82.5, 90, 15), n_lon=24)
    return lambda rng: simulator.draw(rng=rng)[0] + TAU * rng.standard_normal((12, 24))


def axial_scattered(rng):
    return dense(AXIAL, scatter(300, rng))


def mle(model, first):
    """Refit as `MLEFit.bootstrap` does. Declaring the model costs ten times the search."""
    template = model.fit_mle(first, progressbar=False)
    search, start = template.state.search, template.state.start

    def refit(field, rng):
        fit = copy.copy(template)
        fit.field, plan = field, bind(template.model, field)
        found = search(plan.model.data.values, start)
        fit.state, fit.converged = Maximum(plan, found), bool(found["maximum/converged"])
        return fit

    return refit


def mcmc(model, first):
    options = {"draws": 200, "tune": 150, "chains": 1, "cores": 1, "progressbar": False}
    return lambda field, rng: model.fit(field, random_seed=rng, **options)


class Case(NamedTuple):
    #: Chooses the sites, and returns a function that draws data there.
    design: Callable
    model: object
    runs: int
    method: Callable = mle


SPLINE = ps.GaussianNeedlet(levels=(2, 3), profile=ps.LatitudeSpline())
HEAVY = partial(needlets, nu=2.5)
CASES = {
    "right: Gaussian needlet": Case(needlets, GAUSSIAN, 100),
    "right: latitude profile": Case(partial(needlets, contrast=3), SPLINE, 40),
    "right: replicates, gaps": Case(partial(needlets, replicates=4, missing=0.05), GAUSSIAN, 40),
    "right: regional Matern": Case(regional_matern, ps.Matern(), 100),
    "right: Axial": Case(axial_grid, ps.Axial(mean_degree=0), 240),
    "wrong: Gaussian on nu 2.5": Case(HEAVY, GAUSSIAN, 100),
    "wrong: Gaussian on nu 2.5, replicates": Case(partial(HEAVY, replicates=4), GAUSSIAN, 40),
    "wrong: constant profile, contrast 2": Case(partial(needlets, contrast=2), GAUSSIAN, 60),
    "wrong: constant profile, contrast 3": Case(partial(needlets, contrast=3), GAUSSIAN, 60),
    "wrong: Matern on an axial grid": Case(axial_grid, ps.Matern(), 40),
    "wrong: Matern on scattered axial": Case(axial_scattered, ps.Matern(), 40),
    "right: t needlet by MCMC": Case(HEAVY, ps.Needlet(levels=(2, 3), nu=2.5), 40, mcmc),
    "wrong: needlets on a Matern field": Case(global_matern, GAUSSIAN, 20),
}


def rate(flags):
    """Give a rate with its standard error, which for none or all is that of one exception."""
    count = len(flags)
    share = np.clip(np.sum(flags), 1, max(count - 1, 1)) / count
    return f"{100 * np.mean(flags):.0f} ± {100 * np.sqrt(share * (1 - share) / count):.0f}%"


def study(name, share):
    case, start, passed, tables = CASES[name], time.process_time(), [], []
    rng = np.random.default_rng(list(CASES).index(name))
    draw = case.design(rng)
    fit = case.method(case.model, draw(rng))
    for stream in rng.spawn(max(1, round(share * case.runs))):
        result = ps.check(fit(draw(stream), stream), size=199, rng=stream, progressbar=False)
        passed.append(result.passed)
        tables.append(result.summary().query("status != 'skipped'"))
    seconds = time.process_time() - start
    print(f"\n{name}: {len(passed)} runs, {seconds:.0f} CPU seconds")
    print(f"Flagged: {len(passed) - sum(passed)}, or {rate(np.logical_not(passed))}")
    status = pd.concat(tables).groupby("check", sort=False)["status"]
    columns = {
        "failed": status.agg(lambda s: rate(s == "failed")),
        "failed or doubtful": status.agg(lambda s: rate(s != "passed")),
    }
    print(pd.DataFrame(columns).to_string(), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[""])
    parser.add_argument("--share", type=float, default=1)
    arguments = parser.parse_args()
    # The chains are too short to count as converged, and the gaps are deliberate.
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    warnings.filterwarnings("ignore", "Dropped")
    for name in CASES:
        if any(part in name for part in arguments.cases):
            study(name, arguments.share)
