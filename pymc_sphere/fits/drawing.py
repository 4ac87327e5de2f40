"""The methods that draw from a posterior, and their options."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from pymc_sphere import _checks
from pymc_sphere.fits import laplace, sampling
from pymc_sphere.fits.continuation import sample_until_converged
from pymc_sphere.inference.plan import Plan

#: Takes a plan, and whether to show progress, to its draws.
Run = Callable[[Plan, bool], xr.DataTree]


class Defaults(NamedTuple):
    """The chains' length and number, and whether they go on until they have converged."""

    draws: int
    tune: int
    chains: int
    continued: bool


MODEL_DEFAULTS, AUTOMATIC_DEFAULTS = Defaults(1000, 500, 4, False), Defaults(500, 150, 4, True)


def checked(method: str, options: dict[str, Any], defaults: Defaults) -> Run:
    """Check the options of `fit`, where None is the default, and return what they ask for."""
    _checks.choice(method, "method", ["mcmc", "laplace"])
    unset = ("draws", "tune", "chains", "executor")
    given = {k: x for k, x in options.items() if x is not None or k not in unset}
    cores, seed = given.pop("cores", None), given.pop("random_seed", None)
    sampler = given.pop("sampler", "collapsed")
    if method == "laplace":
        draws = given.pop("draws", laplace.DRAWS)
        if unused := sorted([*given, *(["sampler"] if sampler != "collapsed" else [])]):
            raise TypeError(
                f'method="laplace" has no chains, and takes no {unused}. Leave them out, or pass '
                'method="mcmc".'
            )
        own = sampling.check_options(draws, 0, 1, cores, seed, {})
        return partial(laplace.approximate, own["draws"], own["cores"], seed)
    continued = defaults.continued and "draws" not in given and sampler == "collapsed"
    sizes = [given.pop(name, getattr(defaults, name)) for name in ("draws", "tune", "chains")]
    draws, tune, chains = sizes
    own = sampling.check_options(draws, tune, chains, cores, seed, given)

    def run(plan: Plan, show: bool) -> xr.DataTree:
        step, model = sampling.step_named(sampler, plan), plan.build()
        if continued:
            return sample_until_converged(model, step, list(plan.model.layout), show, own)
        return sampling.sample(sampling.prepare(model, step, show, own))

    return run
