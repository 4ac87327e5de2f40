"""Running `pm.sample` for `fit`."""

import inspect
import multiprocessing
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere._executors import check_executor
from pymc_sphere._signals import watching
from pymc_sphere._threads import available_cores, loop_threads, one_thread, sharing
from pymc_sphere.data.messages import warn
from pymc_sphere.fits.chains import sample_apart
from pymc_sphere.fits.few_draws import FewDraws
from pymc_sphere.fits.interruption import sample_keeping_draws
from pymc_sphere.inference.hyperparameters import UnsupportedModelError, interpreted
from pymc_sphere.inference.plan import Plan
from pymc_sphere.inference.steps import MarginalStep, warmed_up
from pymc_sphere.inference.sweeper import BURN_IN

_NUTS_OPTIONS = {"nuts_sampler", "nuts", "target_accept"}
#: All that `fit` takes.
KEYWORDS = {*inspect.signature(pm.sample).parameters, *_NUTS_OPTIONS, "sampler", "executor"}


def check_options(
    draws: int, tune: int, chains: int, cores: int | None, random_seed: Any, others: dict[str, Any]
) -> dict[str, Any]:
    """Return the arguments for `pm.sample`."""
    if clashing := sorted({"step", "model", "var_names", "return_inferencedata"} & set(others)):
        raise ValueError(
            f"fit sets {clashing} itself. Choose with sampler=, or call pm.sample on "
            "model.build(field)."
        )
    if unknown := sorted(set(others) - KEYWORDS):
        raise TypeError(
            f"fit has no options {unknown}. It takes draws, tune, chains, cores, random_seed, "
            "progressbar, sampler, executor and the options of pm.sample."
        )
    check_executor(others.get("executor"))
    cores = available_cores() if cores is None else _checks.integer(cores, "cores", 1)
    try:
        np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_seed must be a whole number from 0, or a NumPy Generator; got {random_seed!r}."
        ) from None
    return {
        "draws": _checks.integer(draws, "draws", 1),
        "tune": _checks.integer(tune, "tune", 0),
        "chains": _checks.integer(chains, "chains", 1),
        "cores": cores,
        "random_seed": random_seed,
        # PyMC would check thousands of coefficients. The fit checks the parameters itself.
        "compute_convergence_checks": False,
    } | others


def step_named(sampler: str, plan: Plan) -> type | None:
    """Return the step method that `sampler=` names. That of NUTS is None."""
    steps = {"collapsed": MarginalStep, **plan.own_steps, "nuts": None}
    return steps[_checks.choice(sampler, "sampler", steps)]


def prepare(
    model: pm.Model, step_class: type | None, progressbar: bool, options: dict[str, Any]
) -> dict[str, Any]:
    """Add a step method of the package to the options, or NUTS if there is none or it refuses."""
    lengths = {dim: len(labels) for dim, labels in model.coords.items()}
    variables, bulky = model.free_RVs + model.deterministics, Plan.of(model)[0].bulky
    light = [variable for variable in variables if variable.name not in bulky]
    # PyMC's trace cannot be empty.
    if thinned := bool(bulky and step_class and light):
        variables = light
    dims = [model.named_vars_to_dims.get(variable.name, ()) for variable in variables]
    floats = sum(np.prod([lengths[dim] for dim in names]) for names in dims)
    _checks.fits_in_memory(
        2 * floats * options["chains"] * (options["draws"] + options["tune"]),
        f"Keeping {floats:,.0f} numbers for every draw",
        "Use fewer replicates, levels or draws.",
    )
    options = {"model": model, "progressbar": progressbar, "quiet": not progressbar} | options
    # A daemon, such as a Dask worker, may not start processes.
    cores = 1 if multiprocessing.current_process().daemon else options["cores"]
    # Cores that no chain takes are shared out as BLAS threads.
    threads = max(1, min(cores, available_cores()) // options["chains"])
    threads = threads if options.get("executor") is None else 1
    options["cores"] = min(cores, options["chains"])
    if step_class is not None:
        if nuts := sorted(_NUTS_OPTIONS & set(options)):
            raise ValueError(f'{nuts} are options of NUTS. Pass sampler="nuts" too.')
        try:
            with interpreted(), one_thread(), sharing(min(cores, loop_threads())):
                step = warmed_up(step_class, model, options["tune"], threads, bool(progressbar))
        except UnsupportedModelError as error:
            warn(f"{error.reason} NUTS will be used instead, which is slower.")
        else:
            options["step"] = step
            # After a shared warm-up and its own burn-in, a chain idles.
            # That is skipped, unless someone watches.
            unseen = options.get("discard_tuned_samples", True)
            if step.sweeper.shared and unseen and not {"callback", "trace"} & set(options):
                options["tune"] = min(options["tune"], BURN_IN)
            options |= {"var_names": [x.name for x in variables]} if thinned else {}
    if "step" not in options:
        with one_thread():
            options = _nuts_starts(model, options) | options
    return options


def sample(prepared: dict[str, Any]) -> xr.DataTree:
    """Run the chains, here or on an executor."""
    executor = (options := dict(prepared)).pop("executor", None)
    run = partial(_run, options["chains"])
    # A signal is held from the last draw until the result has been handed back.
    with watching(keep=True):
        return run(options) if executor is None else sample_apart(run, options, executor)


def _run(chains: int, options: dict[str, Any]) -> xr.DataTree:
    """Sample some of the fit's `chains`."""
    # Chains that run side by side already fill the cores.
    with one_thread(), sharing(1):
        if "step" not in options:
            return sample_keeping_draws(options)
        with interpreted():
            if "var_names" not in options:
                return sample_keeping_draws(options)
            model = options["model"]
            few = FewDraws(model, Plan.of(model)[0].kept_apart, options["draws"], chains)
            return sample_keeping_draws(options, few)


def _nuts_starts(model: pm.Model, options: dict[str, Any]) -> dict[str, Any]:
    """Spread the chains over a rugged posterior's modes, since NUTS stays in the one it finds."""
    chosen = "initvals" in options or options.get("nuts_sampler", "pymc") != "pymc"
    if chosen or Plan.of(model)[0].rugged is None:
        return {}
    with interpreted():
        try:
            step = MarginalStep(model=model, rng=options["random_seed"])
        except UnsupportedModelError:
            return {}
        initial, rows = model.initial_point(), []
    for _ in range(options["chains"]):
        step.reset_tuning()
        rows.append(step.step(initial)[0])
    # PyMC's default would jitter them out of their modes.
    return {"initvals": rows, "init": "adapt_diag"}
