"""The groups that ArviZ and PyMC read, on one set of draws and with one layout of the data."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere._progress import track
from pymc_sphere._threads import one_thread
from pymc_sphere.data.messages import warn
from pymc_sphere.engine.compat import as_datatree
from pymc_sphere.fits import few_draws, hurdle
from pymc_sphere.fits.left_out import as_group
from pymc_sphere.fits.posterior import Posterior
from pymc_sphere.inference.hyperparameters import interpreted, parameter_names
from pymc_sphere.inference.plan import Plan
from pymc_sphere.solvers.regression import count_of, one_set

#: The variable that makes the sum of the group `log_likelihood` the joint log-likelihood.
DEPENDENCE = "dependence"


def thinned(whole: Posterior, draws: int) -> Posterior:
    """Keep about so many of the draws that have their latent variables, with all of those."""
    posterior = few_draws.joined(whole.idata, whole.latents)
    kept = posterior.isel(whole.conditioned.thinning(draws))
    tree = xr.DataTree.from_dict({"posterior": kept})
    return Posterior(whole.plan, tree, whole.observation_coords)


def left_out_groups(
    state: Posterior, rng: np.random.Generator, show: bool
) -> dict[str, xr.Dataset]:
    """Return the data, and each observation's density and a draw of it, given the others."""
    left_out, count = state.left_out, count_of(state.sets)
    _checks.fits_in_memory(
        6.0 * count * left_out.present.sum(), f"Leaving out with {count:,} draws", "Lower draws=."
    )
    terms = map(left_out.terms, track(range(count), "Leaving one out", show))
    densities, draws = np.array([(density, draw(rng)) for density, draw in terms]).swapaxes(0, 1)
    return {
        "observed_data": state.observed_data,
        "log_likelihood": as_group(densities, state.samples | state.observation_coords),
        "posterior_predictive": state.data_group(draws, state.samples),
    }


def all_groups(
    whole: Posterior, draws: int, rng: np.random.Generator, show: bool
) -> dict[str, xr.Dataset]:
    """Return what `Fit.to_arviz` does."""
    state = thinned(whole, draws)
    parts = state.parts
    posteriors = [_with_free_variables(part) for part in parts]
    groups = {"posterior": hurdle.one_group(posteriors)} | left_out_groups(state, rng, show)
    terms = groups["log_likelihood"]["y"]
    remainder = _joint_log_likelihood(state, show) - terms.sum(list(state.observation_coords))
    groups["log_likelihood"][DEPENDENCE] = remainder
    if "sample_stats" in whole.idata.children:
        groups["sample_stats"] = whole.idata["sample_stats"].to_dataset().reindex(state.samples)
    # Improper priors cannot be drawn from, and a file cannot hold every prior.
    try:
        with interpreted():
            models = [part.plan.build() for part in parts]
            groups["log_prior"] = hurdle.one_group(list(map(_log_prior, models, posteriors)))
            groups["prior"] = hurdle.one_group(
                [_prior(*x, rng) for x in zip(models, parts, strict=True)]
            )
        groups["prior_predictive"] = _prior_predictive(groups["prior"], state, rng, show)
    except (ValueError, NotImplementedError) as error:
        lacking = [x for x in ("log_prior", "prior", "prior_predictive") if x not in groups]
        warn(f"The groups {lacking} are left out. {str(error).splitlines()[0]}")
    return groups


def _with_free_variables(state: Posterior) -> xr.Dataset:
    """Add the standardised variables that PyMC needs, which a fit derives from what it keeps."""
    posterior = state.idata["posterior"].to_dataset()
    sets, sizes = state.full_sets, posterior.sizes
    for name, (source, standardize) in state.plan.standardizers().items():
        if name not in posterior:
            with one_thread():
                values = [standardize(one_set(sets, k)) for k in range(count_of(sets))]
            dims = "chain", "draw", *state.latents[source]
            posterior[name] = dims, np.reshape(values, [sizes[dim] for dim in dims])
    return posterior


def _joint_log_likelihood(state: Posterior, show: bool) -> xr.DataArray:
    sets = state.full_sets
    parts = [(plan.treatment.log_likelihood(), own) for plan, own in state.plan.split(sets)]
    numbers = track(range(count_of(sets)), "Computing the log-likelihood", show)
    with one_thread():
        values = np.array([sum(density(one_set(x, k)) for density, x in parts) for k in numbers])
    return as_group(values, state.samples)["y"]


def _log_prior(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """Leave out the latent variables, since power-scaling concerns the priors that were chosen."""
    if missing := [x.name for x in model.free_RVs if x.name not in posterior]:
        raise ValueError(f"The posterior lacks {missing}. Sample again, and keep them.")
    densities = pm.stats.compute_log_prior(
        {"posterior": posterior},
        var_names=parameter_names(model, Plan.of(model)[1]),
        extend_inferencedata=False,
        model=model,
        progressbar=False,
    )
    # PyMC 5 numbers the draws afresh.
    return densities.assign_coords(chain=posterior["chain"], draw=posterior["draw"])


def _prior(model: pm.Model, state: Posterior, rng: np.random.Generator) -> xr.Dataset:
    names = [
        *(state.model.layout | state.model.unlisted),
        *parameter_names(model, Plan.of(model)[1]),
    ]
    drawn = pm.sample_prior_predictive(
        count_of(state.sets), model, var_names=list(dict.fromkeys(names)), random_seed=rng
    )
    return as_datatree(drawn)["prior"].to_dataset()


def _prior_predictive(
    prior: xr.Dataset, state: Posterior, rng: np.random.Generator, show: bool
) -> xr.Dataset:
    """Simulate by the fit's own solver, which is far quicker than PyMC's graph."""
    bound, data, count = state.model, state.data, prior.sizes["draw"]
    learned = {name: prior[name].to_numpy()[0] for name in bound.layout | bound.unlisted}
    sets, simulate = bound.complete(learned, count), state.plan.observer(data.rows)
    values = []
    with one_thread(), np.errstate(over="ignore"):
        for k in track(range(count), "Simulating from the prior", show):
            drawn = simulate(one_set(sets, k), len(data.values), rng)
            values.append(drawn[~np.isnan(data.values)])
    samples = {dim: prior[dim].to_numpy() for dim in ("chain", "draw")}
    return state.data_group(np.array(values), samples)
