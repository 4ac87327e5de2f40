"""One needlet posterior, sampled in several ways and measured in one way."""

import time
import warnings
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from arviz_stats.base import array_stats
from pymc.backends import NDArray

import pymc_sphere as ps
from pymc_sphere._threads import one_thread
from pymc_sphere.sphere.basis import NeedletBasis
from pymc_sphere.sphere.sites import Sites

CHAINS, FIELD_SITES = 4, 200
PARAMETRISATIONS = "non-centred t", "non-centred scale mixture", "centred t"


def priors():
    return {
        "sigma": pm.HalfNormal.dist(5),
        "tau": pm.HalfNormal.dist(1),
        "eta": pm.Normal.dist(0, 2),
    }


def uniform_sites(count, rng):
    height, lon = rng.uniform(-1, 1, count), rng.uniform(0, 360, count)
    return {"lat": np.degrees(np.arcsin(height)), "lon": lon}


class Run(NamedTuple):
    posterior: Any
    #: The seconds spent on the draws that were kept, and in all.
    kept: float
    total: float
    work: str

    def draws(self, name):
        return self.posterior[name].to_numpy().reshape(*self.posterior["tau"].shape, -1)

    def parameters(self):
        return np.concatenate([self.draws(name) for name in ("eta", "sigma", "tau")], axis=-1)

    def field(self, model):
        """The field without noise, at new sites."""
        sites = uniform_sites(FIELD_SITES, np.random.default_rng(2))
        g = np.exp(self.draws("eta") @ model.profile.basis(lat=sites["lat"]).T)
        return g * (self.draws("c") @ ps.sphere.NeedletFrame(model.levels).evaluate(**sites).T)


def ess(draws, method="bulk"):
    options = {"prob": 0.05} if method == "tail" else {}
    return array_stats.ess(draws, chain_axis=0, draw_axis=1, method=method, **options)


def r_hat(draws):
    return array_stats.rhat(draws, chain_axis=0, draw_axis=1)


def run_fit(model, field, *, draws, tune, cores, sampler="collapsed", seed=1):
    """Time `fit` as a user calls it."""
    stamps, record = [[] for _ in range(CHAINS)], NDArray.record

    # A callback would make `fit` go through tuning draws that it otherwise skips.
    def stamped(trace, *arguments, **keywords):
        record(trace, *arguments, **keywords)
        stamps[trace.chain].append(time.perf_counter())

    began = time.perf_counter()
    with (
        warnings.catch_warnings(action="ignore", category=ps.ConvergenceWarning),
        patch.object(NDArray, "record", stamped),
    ):
        fit = model.fit(
            field,
            draws=draws,
            tune=tune,
            chains=CHAINS,
            cores=cores,
            sampler=sampler,
            random_seed=seed,
            progressbar=False,
        )
    total, stats = time.perf_counter() - began, fit.idata.sample_stats
    kept = sum(times[-1] - times[-draws - 1] for times in stamps) / cores
    work = f"{stats['n_evaluations'].mean():.1f} proposals" if sampler == "collapsed" else "1 sweep"
    return Run(fit.idata.posterior, kept, total, work)


def declare(model, field, parametrisation):
    """Declare the same posterior for NUTS. The needlet matrix is factored, as in `build`."""
    if parametrisation == "non-centred scale mixture":
        return model.build(field)
    basis, lat, lon = NeedletBasis(model.levels, None), field.lat.to_numpy(), field.lon.to_numpy()
    profile = model.profile.basis(lat=lat)
    with pm.Model() as declared:
        eta = pm.Normal("eta", 0, 2, shape=profile.shape[1])
        sigma = pm.HalfNormal("sigma", 5, shape=len(basis.levels))[basis.level_index]
        tau = pm.HalfNormal("tau", 1)
        if parametrisation == "centred t":
            c = pm.StudentT("c", nu=model.nu, sigma=sigma, shape=basis.size)
        else:
            c = pm.Deterministic("c", sigma * pm.StudentT("t", nu=model.nu, shape=basis.size))
        series = pt.zeros(basis.rank)
        for rows, columns, matrix in basis.blocks:
            series = series[rows].inc(pt.dot(matrix, c[columns]))
        mean = pt.exp(profile @ eta) * pt.dot(basis.harmonics(Sites(lat, lon)), series)
        pm.Normal("y", mean, tau, observed=field.to_numpy())
    return declared


def start_nutpie(model, field, parametrisation, seed=1, **options):
    import nutpie  # Only its own runs should pay for this.

    compiled = nutpie.compile_pymc_model(declare(model, field, parametrisation))
    return nutpie.sample(
        compiled, chains=CHAINS, seed=seed, progress_bar=False, blocking=False, **options
    )


def run_nutpie(model, field, parametrisation, **options):
    began = time.perf_counter()
    with one_thread():
        sampler = start_nutpie(model, field, parametrisation, **options)
        compiled = time.perf_counter()
        idata = sampler.wait()
    ended = time.perf_counter()
    # Nearly all of its time goes on gradients, so their count splits it between the two phases.
    kept, tuning = idata.sample_stats["n_steps"], idata.warmup_sample_stats["n_steps"]
    share = float(kept.sum() / (kept.sum() + tuning.sum()))
    work = f"{kept.mean():.0f} gradients; {idata.sample_stats['diverging'].mean():.1%} divergent"
    return Run(idata.posterior, share * (ended - compiled), ended - began, work)
